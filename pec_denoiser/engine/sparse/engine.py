"""The engine for light cones of any width.

The ideal and the noisy operators share one list of strings and are truncated together, so that
truncation does not show as a difference between them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pec_denoiser.engine.protocol import Images, Leak, Strings, Unseen, Window
from pec_denoiser.engine.sparse.propagation import Propagated, propagate
from pec_denoiser.operators.blocks import expected_errors
from pec_denoiser.operators.paulis import PauliSum, single_strings

#: The strings that a fit keeps. A bias is checked with more.
STRINGS = 4000
#: Coefficients below this share of an operator's norm are dropped even where there is room. All
#: that a million such strings hold is 1e-4 of its squared norm.
_THRESHOLD = 1e-5

#: Each letter of a string counts against it by this factor, as long strings move a value less.
_LENGTH_PENALTY = 0.75

#: An operator that never has more strings than this is a short sum.
_SHORT = 500
#: Dropping strings of weight w with the squared norm d moves a value by a mean square of about
#: this times d·2^(−w). On four 12-qubit circuits, at 300 to 60,000 strings and from bit strings,
#: the factor was between 0.1 and 1.
_RETURNING = 0.4


class SparseEngine:
    """Keeps the `most` largest strings in a whole light cone."""

    fixed_strings = False
    #: Each measured operator is a column beside every string, and costs as much as the strings.
    room = 48

    def __init__(self, window: Window, most: int = STRINGS) -> None:
        self.window, self.most = window, most

    @property
    def key(self) -> Hashable:
        return self.window.key, self.most

    @property
    def size(self) -> int:
        return self.most

    @cached_property
    def _errors_ahead(self) -> np.ndarray:
        """For each block on the way back, the mean number of errors from there to the start."""
        return np.cumsum([abs(block.infidelity) for block in self.window.blocks])[::-1]

    def backpropagate(self, wanted: PauliSum, measured: Sequence[PauliSum]) -> Images:
        return self.compare(wanted, [(self.window, operator) for operator in measured])[0]

    def compare(
        self, wanted: PauliSum, measured: Sequence[tuple[Window, PauliSum]]
    ) -> tuple[Images, Unseen]:
        windows = {window.key: window for window, _ in measured}
        gates, stacks = [], dict[tuple[int, ...], np.ndarray]()
        for block, *noisy in zip(
            self.window.blocks, *(w.blocks for w in windows.values()), strict=True
        ):
            if any(other.qubits != block.qubits for other in noisy):
                raise ValueError("the versions of a window must have the same blocks")
            matrices = [block.ideal, *(other.noisy for other in noisy)]
            if (key := tuple(map(id, matrices))) not in stacks:
                stacks[key] = np.array(matrices).mT
            gates.append((block.qubits, stacks[key]))
        operators = [wanted, *(operator for _, operator in measured)]
        letters = np.vstack(
            [np.zeros((1, wanted.width), np.uint8), *(o.letters for o in operators)]
        )
        values = np.zeros((len(letters), len(operators)))
        owners = np.repeat(np.arange(len(operators)), list(map(len, operators)))
        values[np.arange(1, len(letters)), owners] = np.concatenate(
            [o.coefficients for o in operators]
        )
        values[0] = [operator.constant for operator in operators]
        # Half of the say in what is kept goes to the ideal operator, whatever the others' sizes.
        importance = np.array([1 / (o.norm or 1) ** 2 / max(len(measured), 1) for o in operators])
        importance[0] = wanted.norm**-2
        # A short sum is kept whole however long its strings grow, as in a Clifford circuit.
        limits: dict[str, Any] = {
            "threshold": _THRESHOLD * wanted.norm,
            "max_strings": min(self.most, _SHORT),
        }
        short = not propagate(
            gates[::-1], wanted.letters, wanted.coefficients[:, None], kinds=[0], **limits
        ).capped
        penalty = 1.0 if short else _LENGTH_PENALTY
        found = propagate(
            gates[::-1],
            letters,
            values,
            kinds=[0, *(1 + list(windows).index(window.key) for window, _ in measured)],
            threshold=_THRESHOLD * penalty ** np.count_nonzero(wanted.letters, axis=1).max(),
            max_strings=max(self.most, 2 * len(np.unique(letters, axis=0))),
            importance=importance,
            length_penalty=penalty,
        )
        lost = found.dropped / wanted.norm**2
        squares = np.maximum(lost[:, 0, 0], 1e-300)
        felt = _RETURNING * 0.5 ** (found.dropped_weight / wanted.norm**2 / squares)
        overlaps, norms = np.einsum("g,gki->ik", felt, lost)
        errors = self._errors_ahead
        ahead = float((felt * squares) @ errors / max(norms[0] * errors.max(initial=0), 1e-300))
        images = Images(found, found.values[:, 0], found.values[:, 1:].T)
        return images, Unseen(
            min(float(squares.sum()), 1.0),
            float(norms[0]),
            overlaps[1:],
            norms[1:],
            min(ahead, 1.0),
        )

    def backpropagate_strings(self, wanted: PauliSum, letters: np.ndarray) -> Images:
        return self.backpropagate(wanted, single_strings(letters))

    def propagate(self, strings: Strings, values: np.ndarray) -> tuple[Strings, np.ndarray]:
        assert isinstance(strings, Propagated)
        gates = [(block.qubits, block.noisy[None]) for block in self.window.blocks]
        smallest = _THRESHOLD * float(np.linalg.norm(values))
        found = propagate(
            gates, strings, values[:, None], kinds=[0], threshold=smallest, max_strings=self.most
        )
        return found, found.values[:, 0]

    def leak(self, wanted: PauliSum) -> Leak:
        """The strings that are dropped are the many long ones, which feel nearly every error."""
        lost = self.compare(wanted, [])[1].share
        return Leak(lost, -math.expm1(-abs(expected_errors(self.window.blocks))))
