"""Taking operators back through a circuit string by string, for those that no window holds.

A GHZ parity, or any observable of a nearly Clifford circuit, can cover a hundred qubits and still
be only a few Pauli strings.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.protocol import Images, Leak, Strings, Window
from pec_denoiser.operators.blocks import Block, expected_errors
from pec_denoiser.operators.paulis import PauliSum

#: How many strings are kept when deciding, and fitting; a bias is checked with four times as many.
STRINGS = 2000
_NEGLIGIBLE = 1e-12


class ListedStrings(NamedTuple):
    rows: np.ndarray

    def letters(self, rows: np.ndarray) -> np.ndarray:
        return self.rows[rows]

    def means(self, state: np.ndarray) -> np.ndarray:
        return state[np.arange(self.rows.shape[1]), self.rows].prod(axis=1)


class SparseEngine:
    """Keeps the `most` largest strings in a whole light cone."""

    fixed_strings, room = False, 32

    def __init__(self, window: Window, most: int = STRINGS) -> None:
        self.window, self.most = window, most
        self.key = window.key, most

    def backpropagate(self, wanted: PauliSum, measured: Sequence[PauliSum]) -> Images:
        return follow(self.window.blocks, wanted, measured, most=self.most)[0]

    def propagate(self, strings: Strings, values: np.ndarray) -> tuple[Strings, np.ndarray]:
        blocks = [Block(b.qubits, b.noisy.T, b.noisy.T) for b in reversed(self.window.blocks)]
        start = PauliSum.collect(strings.letters(np.arange(len(values))), values)
        return follow(blocks, start, most=self.most)[0][:2]

    def leak(self, wanted: PauliSum) -> Leak:
        """The strings that are dropped are the many long ones, which feel nearly every error."""
        lost = follow(self.window.blocks, wanted, most=self.most)[1]
        return Leak(lost, -math.expm1(-abs(expected_errors(self.window.blocks))))


def follow(
    blocks: Sequence[Block],
    wanted: PauliSum,
    measured: Sequence[PauliSum] = (),
    *,
    most: int = STRINGS,
    window: Collection[int] = (),
    give_up: float = np.inf,
) -> tuple[Images, float, float]:
    """Take `wanted` back through the ideal blocks, and each of `measured` through the noisy ones.

    All share one list of `most` strings, or of as many as they start with, so that truncation does
    not show as a difference between them. The work stops early once more than `give_up` is lost.
    Also returns the share of ‖wanted‖² that was lost, and the most that was outside `window`.
    """
    operators = [wanted, *measured]
    width = max([wanted.width, *(max(block.qubits) + 1 for block in blocks)])
    count = 1 + sum(map(len, operators))
    most = max(most, count)
    # A gate makes up to 16 strings of one, and sorting them takes about three copies.
    require_memory(48 * most * (8 * len(operators) + 40), f"Following {most:,} Pauli strings")
    letters = np.concatenate(
        [np.zeros((1, width), np.uint8), *(o.on(range(width)).letters for o in operators)]
    )
    values = np.zeros((len(letters), len(operators)))
    owners = np.repeat(np.arange(len(operators)), [len(operator) for operator in operators])
    values[np.arange(1, len(letters)), owners] = np.concatenate([o.coefficients for o in operators])
    values[0] = [operator.constant for operator in operators]
    # Strings are told apart by a sum of random 64-bit codes, one for each qubit's letter.
    codes = np.random.default_rng(0).integers(0, 2**64, (width, 4), dtype=np.uint64)
    codes[:, 0] = 0
    rows, names, values = _merged(codes[np.arange(width), letters].sum(axis=1), values)
    letters = letters[rows]

    beyond = np.setdiff1d(np.arange(width), list(window))
    active, scale = letters.any(axis=0), wanted.norm**2
    lost = outside = 0.0
    for block in reversed(blocks):
        qubits = list(block.qubits)
        if not active[qubits].any():
            continue
        shifts = 2 * np.arange(len(qubits))
        before = (letters[:, qubits].astype(int) << shifts).sum(axis=1)
        reach = np.abs(block.ideal) + (np.abs(block.noisy) if measured else 0) > _NEGLIGIBLE
        source, after = np.nonzero(reach[before])
        grown = values[source]
        grown[:, 0] *= block.ideal[before[source], after]
        grown[:, 1:] *= block.noisy[before[source], after, None]
        turned = after[:, None] >> shifts & 3
        changes = (
            codes[qubits, turned].sum(axis=1)
            - codes[qubits, letters[:, qubits]].sum(axis=1)[source]
        )
        rows, names, values = _merged(names[source] + changes, grown)

        sizes = np.square(values).sum(axis=1)
        sizes[0] = np.inf
        keep = sizes > _NEGLIGIBLE * scale
        if keep.sum() > most:
            keep[np.argpartition(-sizes, most)[most:]] = False
        lost += float(np.sum(values[~keep, 0] ** 2)) / scale
        rows, names, values = rows[keep], names[keep], values[keep]
        letters = letters[source[rows]]
        letters[:, qubits] = turned[rows]
        active[qubits] = letters[:, qubits].any(axis=0)
        if window:
            away = letters[:, beyond[active[beyond]]].any(axis=1)
            outside = max(outside, float(np.sum(values[away, 0] ** 2)) / scale)
        if lost > give_up:
            break
    return Images(ListedStrings(letters), values[:, 0], values[:, 1:].T), lost, outside


def _merged(names: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row of each distinct name, the names in order, and the sums of their values."""
    distinct, rows, where = np.unique(names, return_index=True, return_inverse=True)
    sums = np.stack([np.bincount(where, column, len(rows)) for column in values.T], axis=1)
    return rows, distinct, sums
