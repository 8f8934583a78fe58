"""A cheap estimate of where an operator spends its time on its way back through a circuit."""

from collections.abc import Collection, Sequence

import numpy as np

from pec_denoiser._util.jit import compiled
from pec_denoiser.operators.channels import Channel


class Exposure:
    """Treats the squared transfer matrices as chances of hopping, and the qubits as independent.

    That ignores interference, but knows which Paulis a gate leaves alone. A staircase of commuting
    ZZ gates therefore carries nothing along it, although its light cone is as long as the stairs.
    """

    def __init__(self, channels: Sequence[Channel], width: int) -> None:
        self._width = width
        self._qubits = np.array([(q[0], q[-1]) for q, _ in channels], np.int64).reshape(-1, 2)
        # A deep circuit repeats a few matrices, so each channel has a row in a table of those.
        distinct = {id(matrix): matrix for _, matrix in channels}
        places = {key: place for place, key in enumerate(distinct)}
        self._rows = np.array([places[id(matrix)] for _, matrix in channels], np.int64)
        self._chances = np.zeros((len(distinct), 16, 16), np.float32)
        for chances, matrix in zip(self._chances, distinct.values(), strict=True):
            chances[: len(matrix), : len(matrix)] = matrix**2

    def of(self, support: Collection[int]) -> np.ndarray:
        """For each qubit, how many of its two-qubit gates find an operator on `support` there."""
        letters = np.tile([1.0, 0, 0, 0], (self._width, 1))
        letters[list(support)] = [0, 1 / 3, 1 / 3, 1 / 3]
        return np.asarray(_spread(self._qubits, self._rows, self._chances, letters))


@compiled
def _spread(
    qubits: np.ndarray, rows: np.ndarray, chances: np.ndarray, letters: np.ndarray
) -> np.ndarray:
    exposure = np.zeros(len(letters))
    for index in range(len(qubits) - 1, -1, -1):
        low, high = qubits[index]
        if letters[low, 1:].sum() + letters[high, 1:].sum() == 0:
            continue
        size, moved = (4 if low == high else 16), np.zeros((2, 4))
        for after in range(size):
            chance = letters[low, after % 4] * (1.0 if low == high else letters[high, after // 4])
            for before in range(size):
                moved[0, before % 4] += chance * chances[rows[index], after, before]
                moved[1, before // 4] += chance * chances[rows[index], after, before]
        letters[high] = moved[1] / moved[1].sum()
        letters[low] = moved[0] / moved[0].sum()
        if low != high:
            exposure[low] += letters[low, 1:].sum()
            exposure[high] += letters[high, 1:].sum()
    return exposure
