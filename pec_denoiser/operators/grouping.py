"""Choosing measurement bases and their shares of the shots for low variance.

A basis gives a sample of every Pauli string that it covers. With N_P samples of each string P,
the variance of Σ c_P P is about Σ c_P² / N_P.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.operators.paulis import PauliSum, Z

#: Measurement bases, one row of letters each, and their shares of the shots.
Bases = tuple[np.ndarray, np.ndarray]


class Measurements(NamedTuple):
    """Bases with their shares of the shots, and the gain of the noise at which each is measured."""

    bases: np.ndarray
    shares: np.ndarray
    gains: np.ndarray

    @classmethod
    def plain(cls, bases: np.ndarray, shares: np.ndarray) -> Measurements:
        return cls(bases, shares, np.ones(len(shares)))

    @property
    def levels(self) -> list[float]:
        """The distinct gains, from 1 up."""
        return sorted({1.0, *self.gains.tolist()})

    def coverage(self, letters: np.ndarray, gain: float = 1) -> np.ndarray:
        """The share of all shots that measures each string at `gain`."""
        return np.asarray(self.shares * (self.gains == gain) @ covers(self.bases, letters))


#: A covered string keeps this much of its weight, so later bases favour others but may repeat it.
_COVERED_WEIGHT = 0.3
#: No basis gets less than this fraction of an even share, so that every term is measured.
_LEAST_SHARE = 0.01
#: Each round of `balanced` lowers the variance, which is flat near its minimum.
_ROUNDS = 30


def covers(bases: np.ndarray, letters: np.ndarray) -> np.ndarray:
    """Whether each basis (rows) measures each string (columns)."""
    what = f"Grouping {len(letters):,} Pauli terms into {len(bases):,} bases"
    require_memory(12 * len(bases) * len(letters) + 8 * letters.size, what)
    matches = sum(
        (bases == k).astype(np.float32) @ (letters == k).T.astype(np.float32) for k in (1, 2, 3)
    )
    return np.asarray(matches == np.count_nonzero(letters, axis=1))


def covering_bases(letters: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Few bases that measure all the strings, by first fit from the largest term down."""
    bases = np.zeros((0, letters.shape[1]), np.uint8)
    for row in letters[np.lexsort((-np.abs(sizes), -np.count_nonzero(letters, axis=1)))]:
        fits = np.flatnonzero(((bases == row) | (bases == 0) | (row == 0)).all(axis=1))
        if len(fits):
            bases[fits[0]] |= row
        else:
            bases = np.vstack([bases, row])
    return np.where(bases == 0, Z, bases).astype(np.uint8)


def optimised_shares(
    shares: np.ndarray, covered: np.ndarray, squares: np.ndarray, rounds: int
) -> np.ndarray:
    """Move shares towards the minimum of Σ squares_P / N_P, which is a convex problem.

    A round multiplies the share of each basis by √(Σ squares_P / N_P²) over the strings that it
    covers. At the minimum that factor is the same for all bases in use.
    """
    table = covered.astype(float)
    for _ in range(rounds):
        samples = np.maximum(shares @ table, 1e-12)
        shares = shares * np.sqrt(table @ (squares / samples**2) + 1e-300)
        shares /= shares.sum()
    return shares


class BasisSearch:
    """A greedy search for bases that measure Pauli strings of a large total weight."""

    def __init__(self, letters: np.ndarray, rng: np.random.Generator) -> None:
        self._letters = letters
        self._rng = rng
        self._on = [np.flatnonzero(column) for column in letters.T]

    def propose(self, weights: np.ndarray, count: int) -> np.ndarray:
        """`count` bases, each favouring the strings that those before it do not measure."""
        weights, found = weights.copy(), []
        for _ in range(count):
            basis, covered = self._best_basis(weights)
            found.append(basis)
            weights[covered] *= _COVERED_WEIGHT
        return np.array(found)

    def _best_basis(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis and the strings that it covers. Each letter is chosen, then revised once."""
        letters, width = self._letters, self._letters.shape[1]
        basis = np.zeros(width, np.uint8)
        # A string's chance of being covered: each letter not yet chosen counts a third.
        chance = weights * 3.0 ** -np.count_nonzero(letters, axis=1)
        misses = np.zeros(len(letters), np.int32)
        for sweep in range(2):
            for qubit in self._rng.permutation(width):
                rows = self._on[qubit]
                wanted = letters[rows, qubit]
                if sweep:
                    misses[rows] -= wanted != basis[qubit]
                reachable = (weights if sweep else chance)[rows] * (misses[rows] == 0)
                scores = np.bincount(wanted, reachable, 4)[:0:-1]
                basis[qubit] = Z - np.argmax(scores)
                misses[rows] += wanted != basis[qubit]
                chance[rows] *= 3
        return basis, misses == 0


def grouped(letters: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bases for terms of the given sizes, their shares, and the share that measures each term."""
    bases = covering_bases(letters, sizes)
    covered = covers(bases, letters)
    shares = optimised_shares(np.full(len(bases), 1 / len(bases)), covered, sizes**2, _ROUNDS)
    shares = np.maximum(shares, _LEAST_SHARE / len(bases))
    shares /= shares.sum()
    return bases, shares, shares @ covered


def term_bases(observables: Sequence[PauliSum]) -> tuple[np.ndarray, np.ndarray]:
    """Bases that measure the observables' terms as they are, and their shares of the shots."""
    letters = np.concatenate([o.letters for o in observables])
    if not len(letters):
        return letters, np.zeros(0)
    sizes = np.concatenate([o.coefficients / (o.norm or 1) for o in observables])
    return grouped(letters, sizes)[:2]
