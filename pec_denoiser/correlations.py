"""How the errors of a result's values go together.

Every error is a sum of independent causes, each of which moves the values along some direction. A
matrix D with a row for each cause has the covariance DᵀD. The whole covariance is never kept: each
circuit's shots have a block of their own, and the calibration acts through few rates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

Directions: TypeAlias = np.ndarray | scipy.sparse.sparray


class Errors(NamedTuple):
    """Independent causes of some values' standard errors, and of their biases."""

    statistical: list[Directions]
    systematic: list[Directions]


class SharedRates(NamedTuple):
    """Values that were corrected with the same measured rates.

    Attributes:
        slopes: ∂value/∂rate, with a row for each rate and a column for each value of the result.
        directions: gives the statistical and the systematic D for columns of slopes.
    """

    slopes: scipy.sparse.csc_array
    directions: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Correlations:
    """The causes that move several values at once. What they leave of an error is its own.

    Attributes:
        shots: D of the shots and twirls, which has a block for each circuit.
        common: D of the biases with a known sign, such as an error in the noise's strength.
        rates: the calibration, if there is one.
    """

    shots: scipy.sparse.csc_array
    common: scipy.sparse.csc_array
    rates: Sequence[SharedRates] = ()

    @classmethod
    def none(cls, values: int) -> Correlations:
        nothing = scipy.sparse.csc_array((0, values))
        return cls(nothing, nothing)

    def errors(self, stds: np.ndarray, biases: np.ndarray, chosen: np.ndarray) -> Errors:
        """Those of the `chosen` values, which have just these `stds` and `biases`."""
        found = Errors([self.shots[:, chosen]], [self.common[:, chosen]])
        for slopes, directions in self.rates:
            for causes, more in zip(found, directions(slopes[:, chosen].toarray()), strict=True):
                causes.append(more)
        for causes, sizes in zip(found, (stds[chosen], biases[chosen]), strict=True):
            rest = sizes**2 - sum((each * each).sum(axis=0) for each in causes)
            causes.append(scipy.sparse.diags_array(np.sqrt(np.maximum(rest, 0)), format="csr"))
        return found

    def covariance(self, stds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """That of the `chosen` values, which are distinct."""
        found = covariance_of(self.errors(stds, np.zeros_like(stds), chosen).statistical)
        np.fill_diagonal(found, stds[chosen] ** 2)
        return found


def covariance_of(causes: Sequence[Directions]) -> np.ndarray:
    """Σ DᵀD."""
    total = np.zeros((causes[0].shape[1],) * 2)
    for each in causes:
        if isinstance(each, np.ndarray):
            total += each.T @ each
        else:
            entries = (each.T @ each).tocoo()
            total[entries.row, entries.col] += entries.data
    return total


def drawn(causes: Sequence[Directions], count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` Gaussian errors of the values, one in each row."""
    return np.sum([(each.T @ rng.normal(size=(each.shape[0], count))).T for each in causes], axis=0)
