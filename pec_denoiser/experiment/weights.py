"""The signed weight with which each Pauli term's outcome counts in each circuit.

A term is weighted by the channels of its own light cone only, so one set of shots serves all.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.variance import FixedBases
from pec_denoiser.errors import InputError
from pec_denoiser.experiment.settings import Experiment, Group, Scoring, digits
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Measurements, covers
from pec_denoiser.operators.paulis import PauliSum, common_strings, sparse_label

#: On up to so many qubits, a table of all outcomes costs about as much as a few twirls.
_TABULATED = 8
#: The most numbers, 16 MiB, that all circuits together keep in tables of one kind and gain.
_KEPT = 2**21
#: The range of an operator on up to so many qubits is found from all of its outcomes.
_ENUMERATED = 10


class Terms(NamedTuple):
    """The terms that one group measures.

    Attributes:
        letters: the strings.
        table: the coefficients of all groups' strings in each observable. Groups share it.
        rows: where these strings stand in `table`.
        parts: the group's part in each term.
        ratios: for each term, digit and branch, η over the chance of drawing that branch.
    """

    letters: np.ndarray
    table: np.ndarray | scipy.sparse.csr_array
    rows: np.ndarray
    parts: np.ndarray
    ratios: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        """A row for each term and a column for each observable, times the group's part."""
        chosen = self.table[self.rows]
        dense = chosen if isinstance(chosen, np.ndarray) else chosen.toarray()
        return np.asarray(dense * self.parts[:, None])

    def weights(self, pattern: str) -> np.ndarray:
        return self.ratios[:, np.arange(len(pattern)), digits(pattern)].prod(axis=1)


class Weights:
    """How the outcomes of one of an experiment's circuits add up to the given operators.

    Args:
        raw: read the circuit without a denoiser, and take its bits at face value.
        gain: read it with its noise amplified by this.

    Attributes:
        terms: for each group that contributes, what it does.
        strata: the numbers of those groups' strata. Tables have a row for each.
    """

    def __init__(
        self,
        experiment: Experiment,
        operators: Sequence[PauliSum],
        *,
        raw: bool,
        gain: float = 1,
        circuit: int = 0,
    ) -> None:
        self.experiment, scoring = experiment, experiment.scoring[circuit]
        self.constants = np.array([operator.constant for operator in operators])
        self.scores = face_values(experiment.width) if raw else scoring.scores

        letters, rows_of = common_strings(operators)
        table, groups = rows_of.T.tocsr(), _measuring(experiment, circuit, raw=raw, gain=gain)
        self._room = _KEPT // len(experiment.scoring)
        table = table.toarray() if len(letters) * len(operators) <= self._room else table
        columns = len(groups) + 3 * len(scoring.etas)
        require_memory(8 * len(letters) * columns, f"Weighting {len(letters):,} Pauli terms")
        usable, cones = _usable([*groups.values()], letters, scoring), (letters > 0) @ scoring.cones
        coverage = np.array([group.share for group in groups.values()]) @ usable
        if not coverage.all():
            raise InputError(
                f"The term {sparse_label(letters[np.argmin(coverage)])} cannot be estimated from "
                "these circuits: its basis was not measured, or the branches in its light cone "
                "were not drawn apart. It needs a run of its own."
            )
        self.terms: dict[int, Terms] = {}
        self._tables: dict[int, np.ndarray] = {}
        for row, (number, group) in zip(usable, groups.items(), strict=True):
            if len(rows := np.flatnonzero(row)):
                what = f"Weighting {len(rows):,} Pauli terms"
                require_memory(16 * len(rows) * len(operators), what)
                parts = group.share / coverage[rows]
                ratios = _ratios(group, cones[rows], scoring.etas)
                self.terms[number] = Terms(letters[rows], table, rows, parts, ratios)
        self.strata = [k for k, each in enumerate(experiment.strata) if each.group in self.terms]

    def outcomes_in(self, group: int, pattern: str, bits: np.ndarray) -> np.ndarray:
        """`outcomes` for a group's terms. On a few qubits, its many twirls share one table."""
        terms, width = self.terms[group], self.experiment.width
        fits = (
            width <= _TABULATED and 2**width * len(self.constants) * len(self.terms) <= self._room
        )
        if pattern or not self.experiment.twirled or not fits:
            return self.outcomes(terms, pattern, bits)
        if group not in self._tables:
            every = np.arange(2**width)[:, None] >> np.arange(width) & 1
            self._tables[group] = self.outcomes(terms, pattern, every)
        return np.asarray(self._tables[group][bits @ 2 ** np.arange(width)])

    def outcomes(self, terms: Terms, pattern: str, bits: np.ndarray) -> np.ndarray:
        """What each row of measured bits adds to each operator, before the stratum's mass."""
        weighted = terms.coefficients * terms.weights(pattern)[:, None]
        return self._scored(terms.letters, weighted, bits)

    def _scored(self, strings: np.ndarray, weighted: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The score of each of `strings` for each row of bits, times the matrix `weighted`."""
        chunk = max(1, 2**21 // len(weighted))
        qubits, pieces = np.flatnonzero(strings.any(axis=0)), []
        letters, used = strings.max(axis=0)[qubits], (strings[:, qubits] > 0).T * 1.0
        for rows in np.split(bits, range(chunk, len(bits), chunk)):
            # A product of scores is the exponential of a sum, with the parity of their signs.
            scores = self.scores[qubits, letters, rows[:, qubits]]
            signs = 1 - 2 * ((scores < 0) @ used % 2)
            pieces.append(signs * np.exp(np.log(np.abs(scores) + 1e-300) @ used) @ weighted)
        return np.concatenate(pieces)

    def variances(self) -> np.ndarray:
        """Each stratum's variance for one shot in each operator, if all bits were random."""
        strata, groups = [self.experiment.strata[k] for k in self.strata], self.experiment.groups
        out = np.zeros((len(strata), len(self.constants)))
        unclaimed: dict[int, np.ndarray] = {}
        for index, stratum in enumerate(strata):
            terms, chances = self.terms[stratum.group], groups[stratum.group].chances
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
        out = np.zeros((len(self.strata), len(self.constants)))
        for row, index in zip(out, self.strata, strict=True):
            stratum = self.experiment.strata[index]
            terms = self.terms[stratum.group]
            peaks = np.abs(self.scores).max(axis=2)[np.arange(width), terms.letters].prod(axis=1)
            if stratum.pattern is None:
                peaks *= np.abs(terms.ratios).max(axis=2).prod(axis=1)
                row[:] = stratum.mass * peaks @ np.abs(terms.coefficients)
                continue
            weighted = terms.coefficients * terms.weights(stratum.pattern)[:, None]
            row[:] = peaks @ np.abs(weighted)
            # A sum of terms need not reach the sum of their peaks.
            for qubits, columns in _narrow_sums(terms.letters, weighted != 0).items():
                bits = np.zeros((2 ** len(qubits), width), np.uint8)
                bits[:, qubits] = np.arange(len(bits))[:, None] >> np.arange(len(qubits)) & 1
                on = np.flatnonzero(weighted[:, columns].any(axis=1))
                outcomes = self._scored(terms.letters[on], weighted[on][:, columns], bits)
                row[columns] = np.ptp(outcomes, axis=0) / 2
            row *= stratum.mass
        return out


def _narrow_sums(letters: np.ndarray, used: np.ndarray) -> dict[tuple[int, ...], list[int]]:
    """The columns that use several strings on few qubits, by qubits that hold those strings."""
    sums, found = np.flatnonzero(used.sum(axis=0) > 1), defaultdict(list)
    supports = used[:, sums].T @ (letters > 0)
    if supports.any(axis=0).sum() <= _TABULATED:
        supports[:] = supports.any(axis=0)
    for column, support in zip(sums.tolist(), supports, strict=True):
        if len(qubits := support.nonzero()[0].tolist()) <= _ENUMERATED:
            found[tuple(qubits)].append(column)
    return found


def face_values(width: int) -> np.ndarray:
    """The scores that take a recorded bit for +1 or −1."""
    return np.tile([[1.0, 1.0], *[[1.0, -1.0]] * 3], (width, 1, 1))


def fixed_bases(experiment: Experiment, circuit: int) -> FixedBases:
    """What the drawn settings of an experiment measure of one circuit."""
    scoring, shares = experiment.scoring[circuit], experiment.group_shots() / experiment.shots
    logs = np.log(np.abs(scoring.etas).sum(axis=1))
    at = {
        g: _measuring(experiment, circuit, raw=False, gain=g) for g in experiment.gains_of(circuit)
    }

    def coverage(letters: np.ndarray, gain: float) -> np.ndarray:
        measuring = shares[[*at[gain]]] @ _usable([*at[gain].values()], letters, scoring)
        return np.asarray(measuring * np.exp(-2 * ((letters > 0) @ scoring.cones) @ logs))

    rows = [(g.basis, shares[k], g.gain) for groups in at.values() for k, g in groups.items()]
    return FixedBases(Measurements(*map(np.array, zip(*rows, strict=True))), coverage)


def _measuring(experiment: Experiment, circuit: int, *, raw: bool, gain: float) -> dict[int, Group]:
    """The groups, by number, that run a circuit at a gain: with its walls if any, unless `raw`."""
    groups = enumerate(experiment.groups)
    found = {k: g for k, g in groups if (g.circuit, g.gain, g.calibrates) == (circuit, gain, False)}
    bare = raw or all(group.colours is None for group in found.values())
    return {k: group for k, group in found.items() if (group.colours is None) == bare}


def _usable(groups: Sequence[Group], letters: np.ndarray, scoring: Scoring) -> np.ndarray:
    """Whether each group (rows) gives an estimate of each Pauli string."""
    bases = np.reshape([group.basis for group in groups], (len(groups), letters.shape[1]))
    usable, cones = covers(bases, letters), (letters > 0) @ scoring.cones
    for row, group in zip(usable, groups, strict=True):
        if group.colours is not None:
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
