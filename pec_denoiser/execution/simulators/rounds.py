"""The noisy one-qubit gates of a twirl, which are all that the twirls of a template differ in.

As a series in the gates' angles they come from a few array operations, and no circuit is written.
"""

from functools import reduce
from itertools import product

import numpy as np

from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, ideal_matrix
from pec_denoiser.noise.base import Noise

#: A gate's channel holds harmonics of each angle up to the second, so five values determine it.
_NODES = 2 * np.pi * np.arange(5) / 5


def _harmonics(angles: np.ndarray) -> np.ndarray:
    """1, cos, sin, cos 2· and sin 2· of each angle."""
    return np.cos(angles[..., None] * [0, 1, 1, 2, 2] - np.pi / 2 * np.array([0, 0, 1, 0, 1]))


class Rounds:
    """The noisy channels of a template's rounds, as functions of its parameters.

    A round runs the same gates on every qubit, as `Template` writes them.
    """

    def __init__(self, device: Device, noise: Noise) -> None:
        rotation, self.width = device.gates.rotation, device.width
        # For each gate: how many angles are free, its series in them, and each qubit's error.
        self._gates: list[tuple[int, np.ndarray, np.ndarray]] = []
        for one, other in zip(rotation((0, 0, 0), 0), rotation((0.1, 0.3, 0.7), 0), strict=True):
            gate = one.operation
            pairs = list(zip(gate.params, other.operation.params, strict=True))
            grid = product(*([a] if a == b else _NODES for a, b in pairs))
            steps = [Step(gate.base_class(*at) if at else gate, (0,)) for at in grid]
            free = sum(bool(a != b) for a, b in pairs)
            factors: list[np.ndarray] = [np.eye(1), *[np.linalg.inv(_harmonics(_NODES))] * free]
            fit = reduce(np.kron, factors)
            series = fit @ np.reshape(list(map(ideal_matrix, steps)), (-1, 16))
            noisy = [noise.matrix(steps[0]._replace(qubits=(q,))) for q in range(self.width)]
            self._gates.append((free, series, np.array(noisy) @ ideal_matrix(steps[0]).T))

    def channels(self, angles: np.ndarray) -> np.ndarray:
        """A 4 × 4 matrix for each round and qubit."""
        each = sum(free for free, _, _ in self._gates)
        harmonics = iter(_harmonics(angles.reshape(-1, each).T))
        total = np.eye(4)
        for free, series, errors in self._gates:
            terms = np.ones((len(angles) // each, 1))
            for _ in range(free):
                terms = (terms[:, :, None] * next(harmonics)[:, None]).reshape(len(terms), -1)
            total = errors @ (terms @ series).reshape(-1, self.width, 4, 4) @ total
        return total
