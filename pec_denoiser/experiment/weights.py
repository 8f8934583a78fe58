"""The signed weight with which each Pauli term's outcome counts in each circuit.

A term is weighted by the channels of its own light cone only, so one set of shots serves all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.errors import InputError
from pec_denoiser.experiment.settings import Experiment, Group, digits
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import covers
from pec_denoiser.operators.paulis import PauliSum, common_strings, sparse_label

#: The most entries in a table of all outcomes. It then costs about as much as a few twirls.
_TABLE = 1024


class Terms(NamedTuple):
    """The terms that one group measures.

    Attributes:
        letters: the strings.
        coefficients: their coefficients in each observable, times the group's part in each term.
        ratios: for each term, digit and branch, η over the chance of drawing that branch.
    """

    letters: np.ndarray
    coefficients: np.ndarray
    ratios: np.ndarray

    def weights(self, pattern: str) -> np.ndarray:
        return self.ratios[:, np.arange(len(pattern)), digits(pattern)].prod(axis=1)


class Weights:
    """How the outcomes of an experiment add up to the given operators.

    Args:
        raw: read the circuits without a denoiser, and take their bits at face value.
        gain: read the circuits whose noise is amplified by this.

    Attributes:
        terms: for each group, what it contributes; None if nothing.
    """

    def __init__(
        self, experiment: Experiment, operators: Sequence[PauliSum], *, raw: bool, gain: float = 1
    ) -> None:
        self.experiment = experiment
        self.constants = np.array([operator.constant for operator in operators])
        self.scores = experiment.scores
        if raw:
            self.scores = np.broadcast_to([1.0, -1.0], self.scores.shape).copy()
            self.scores[:, 0] = 1
        letters, rows_of = common_strings(operators)
        table = rows_of.T.tocsr()
        groups = experiment.groups
        columns = len(groups) + 3 * len(experiment.etas)
        require_memory(8 * len(letters) * columns, f"Weighting {len(letters):,} Pauli terms")
        usable, cones = (
            usable_in(experiment, letters, raw=raw, gain=gain),
            (letters > 0) @ experiment.cones,
        )
        coverage = np.array([group.share for group in groups]) @ usable
        if not coverage.all():
            raise InputError(
                f"The term {sparse_label(letters[np.argmin(coverage)])} cannot be estimated from "
                "these circuits: its basis was not measured, or the branches in its light cone "
                "were not drawn apart. It needs a run of its own."
            )
        self.terms: list[Terms | None] = []
        self._tables: dict[int, np.ndarray] = {}
        for row, group in zip(usable, groups, strict=True):
            rows = np.flatnonzero(row)
            require_memory(16 * len(rows) * len(operators), f"Weighting {len(rows):,} Pauli terms")
            scaled = table[rows].toarray() * (group.share / coverage[rows, None])
            ratios = _ratios(group, cones[rows], experiment.etas)
            self.terms.append(Terms(letters[rows], scaled, ratios) if len(rows) else None)

    def outcomes_in(self, group: int, pattern: str, bits: np.ndarray) -> np.ndarray:
        """`outcomes` for a group's terms. On a few qubits, its many twirls share one table."""
        terms, width = self.terms[group], self.experiment.width
        assert terms is not None
        if pattern or not self.experiment.twirled or 2**width * len(self.constants) > _TABLE:
            return self.outcomes(terms, pattern, bits)
        if group not in self._tables:
            every = np.arange(2**width)[:, None] >> np.arange(width) & 1
            self._tables[group] = self.outcomes(terms, pattern, every)
        return np.asarray(self._tables[group][bits @ 2 ** np.arange(width)])

    def outcomes(self, terms: Terms, pattern: str, bits: np.ndarray) -> np.ndarray:
        """What each row of measured bits adds to each operator, before the stratum's mass."""
        weighted = terms.coefficients * terms.weights(pattern)[:, None]
        chunk = max(1, 2**21 // len(weighted))
        qubits, pieces = np.flatnonzero(terms.letters.any(axis=0)), []
        letters, used = terms.letters.max(axis=0)[qubits], (terms.letters[:, qubits] > 0).T * 1.0
        for rows in np.split(bits, range(chunk, len(bits), chunk)):
            # A product of scores is the exponential of a sum, with the parity of their signs.
            scores = self.scores[qubits, letters, rows[:, qubits]]
            signs = 1 - 2 * ((scores < 0) @ used % 2)
            pieces.append(signs * np.exp(np.log(np.abs(scores) + 1e-300) @ used) @ weighted)
        return np.concatenate(pieces)

    def variances(self) -> np.ndarray:
        """Each stratum's variance for one shot in each operator, if all bits were random."""
        strata, groups = self.experiment.strata, self.experiment.groups
        out = np.zeros((len(strata), len(self.constants)))
        unclaimed: dict[int, np.ndarray] = {}
        for index, stratum in enumerate(strata):
            terms, chances = self.terms[stratum.group], groups[stratum.group].chances
            if terms is None:
                continue
            if stratum.group not in unclaimed:
                odds = np.stack([1 - chances, chances], axis=1)
                unclaimed[stratum.group] = (terms.ratios**2 * odds).sum(axis=2).prod(axis=1)
            # The random stratum of a group comes after those of its fixed patterns.
            squares = np.maximum(unclaimed[stratum.group], 0)
            if stratum.pattern is not None:
                squares = stratum.mass * terms.weights(stratum.pattern) ** 2
                unclaimed[stratum.group] -= squares
            spread = spreads(self.scores, terms.letters)
            out[index] = stratum.mass * (squares * spread) @ terms.coefficients**2
        return out

    def half_ranges(self) -> np.ndarray:
        """Half the width of the interval that holds one shot's part in each operator."""
        width = self.experiment.width
        out = np.zeros((len(self.experiment.strata), len(self.constants)))
        for row, stratum in zip(out, self.experiment.strata, strict=True):
            terms = self.terms[stratum.group]
            if terms is None:
                continue
            peaks = np.abs(self.scores).max(axis=2)[np.arange(width), terms.letters].prod(axis=1)
            if stratum.pattern is None:
                peaks *= np.abs(terms.ratios).max(axis=2).prod(axis=1)
            else:
                peaks *= np.abs(terms.weights(stratum.pattern))
            row[:] = peaks @ np.abs(terms.coefficients)
            for column in np.flatnonzero(row) if stratum.pattern is not None else ():
                on = np.flatnonzero(terms.coefficients[:, column])
                qubits = np.flatnonzero(terms.letters[on].any(axis=0))
                if len(on) > 1 and len(qubits) <= 10:
                    bits = np.zeros((2 ** len(qubits), width), np.uint8)
                    bits[:, qubits] = np.arange(len(bits))[:, None] >> np.arange(len(qubits)) & 1
                    own = Terms(
                        terms.letters[on], terms.coefficients[on, column, None], terms.ratios[on]
                    )
                    row[column] = np.ptp(self.outcomes(own, stratum.pattern or "", bits)) / 2
            row *= stratum.mass
        return out


def usable_in(
    experiment: Experiment, letters: np.ndarray, *, raw: bool = False, gain: float = 1
) -> np.ndarray:
    """Whether each group (rows) gives an estimate of each Pauli string."""
    groups = experiment.groups
    bare = raw or all(group.colours is None for group in groups)
    usable = covers(
        np.reshape([group.basis for group in groups], (len(groups), experiment.width)), letters
    )
    cones = (letters > 0) @ experiment.cones
    for row, group in zip(usable, groups, strict=True):
        if (group.colours is None) != bare or group.calibrates is not None or group.gain != gain:
            row[:] = False
        elif not bare:
            row[row] = _separates(group, cones[row])
    return usable


def _separates(group: Group, cones: np.ndarray) -> np.ndarray:
    """Whether each cone's channels all have digits, and different ones."""
    assert group.colours is not None
    uses = cones.astype(int) @ (group.colours[:, None] == np.arange(len(group.chances)))
    return np.asarray((uses <= 1).all(axis=1) & (uses.sum(axis=1) == cones.sum(axis=1)))


def _ratios(group: Group, cones: np.ndarray, etas: np.ndarray) -> np.ndarray:
    ratios = np.ones((len(cones), len(group.chances), 2))
    if group.colours is not None:
        rows, channels = np.nonzero(cones)
        chances = group.chances[group.colours[channels]]
        ratios[rows, group.colours[channels]] = etas[channels] / np.stack([1 - chances, chances], 1)
    return ratios
