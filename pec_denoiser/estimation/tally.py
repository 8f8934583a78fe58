"""From counts to values and standard errors.

Each shot gives one number for each observable, summed over its terms, so the covariance between
terms that share a basis is in the sample variance. Strata are independent and add up.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.experiment.settings import Experiment, Setting
from pec_denoiser.experiment.weights import Weights

#: So many rows are gathered before their products are summed, which BLAS then does at full speed.
_ROWS_KEPT = 256


def checked(
    experiment: Experiment, counts: Iterable[tuple[int, Histogram]]
) -> Iterator[tuple[int, Histogram]]:
    """`counts`, if they have each setting once and with its shots. Otherwise this raises."""
    seen = np.zeros(len(experiment.settings), bool)
    for index, histogram in counts:
        if seen[index]:
            raise InputError(f"The counts of circuit {index} were given twice.")
        seen[index], setting, shots = True, experiment.settings[index], histogram.shots
        # A fixed pattern is unbiased with any number of shots. Random draws are not: a pattern's
        # shots are what tells how often it was drawn.
        drawn = experiment.strata[setting.stratum].pattern is None
        if shots != setting.shots and (drawn or shots < 2 or setting.twirl):
            raise InputError(
                f"Circuit {index} was planned for {setting.shots:,} shots, but its counts add up "
                f"to {shots:,}. Run it for exactly the planned shots."
            )
        yield index, histogram
    if len(missing := np.flatnonzero(~seen)):
        raise InputError(
            f"Counts are missing for {len(missing)} of {len(seen)} circuits: "
            f"{', '.join(map(str, missing[:10]))}{' …' if len(missing) > 10 else ''}. Leaving "
            "them out would bias the values; run them first."
        )


class Scatter:
    """Rows of deviations, of which only the sum of their outer products matters."""

    def __init__(self, columns: int) -> None:
        self._rows, self._count = [np.zeros((0, columns))], 0
        self._squares: np.ndarray | None = None

    def add(self, rows: np.ndarray) -> None:
        self._rows.append(rows)
        self._count += len(rows)
        if self._count > max(rows.shape[1], _ROWS_KEPT):
            self._fold()

    def directions(self) -> np.ndarray:
        """Rows with that sum, and no more of them than there are columns."""
        if self._squares is None and self._count <= self._rows[0].shape[1]:
            return np.vstack(self._rows)
        # In units of each column's own size, since observables may differ by many powers of ten.
        norms = np.sqrt((squares := self._fold()).diagonal())
        units = np.where(norms > 0, norms, 1)
        sizes, axes = np.linalg.eigh(squares / units / units[:, None])
        return np.asarray((axes * np.sqrt(sizes.clip(0))).T * norms)

    def _fold(self) -> np.ndarray:
        rows = np.vstack(self._rows)
        self._squares = rows.T @ rows + (0 if self._squares is None else self._squares)
        self._rows, self._count = self._rows[:1], 0
        return self._squares


def _planned_factors(weights: Weights) -> np.ndarray:
    """For each stratum, the root of the factor that turns its sum of squares into a variance."""
    experiment = weights.experiment
    strata = [experiment.strata[k] for k in weights.strata]
    shots = np.maximum(experiment.stratum_shots()[weights.strata], 1)
    drawn = np.array([experiment.twirled or stratum.pattern is None for stratum in strata], bool)
    draws = np.maximum(shots / np.where(drawn, experiment.unit, 1) - 1, 1)
    return np.array([stratum.mass for stratum in strata]) / np.sqrt(shots * draws)


class Tally:
    """Running sums over the settings of an experiment. Its memory does not grow with the shots."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._rows = {stratum: row for row, stratum in enumerate(weights.strata)}
        shape = (len(weights.strata), len(weights.constants))
        self._shots, self._draws = np.zeros((2, shape[0]))
        self._means = np.zeros(shape)
        # Sums of squares: between settings' means, and within settings.
        self._between = np.zeros(shape)
        self._within = np.zeros(shape)
        # For the correlations, each stratum counts as its planned shots and draws have it.
        self._scatter, self._factors = Scatter(shape[1]), _planned_factors(weights)

    def add(self, setting: Setting, histogram: Histogram) -> None:
        """Count the shots of a setting, if it measures any of the operators."""
        if (where := self._rows.get(setting.stratum)) is None:
            return
        experiment, shots = self._weights.experiment, histogram.shots
        stratum = experiment.strata[setting.stratum]
        drawn = stratum.pattern is None
        values = self._weights.outcomes_in(stratum.group, setting.pattern, histogram.bits)
        mean = histogram.counts @ values / shots
        # What is independent is a draw: a twirl, a random pattern, or else a single shot.
        draws = 1 if setting.twirl else shots / experiment.unit if drawn else shots
        if draws != 1:
            # Of the scatter within merged draws, this part would show in the draws' own means.
            part = (draws - 1) / max(shots - 1, 1)
            deviations = np.sqrt(histogram.counts * part)[:, None] * (values - mean)
            self._within[where] += np.sum(deviations**2, axis=0)
            self._scatter.add(self._factors[where] * deviations)
        self._draws[where] += draws
        before, shift = self._shots[where], mean - self._means[where]
        self._shots[where] += shots
        self._means[where] += shift * shots / (before + shots)
        deviation = shift * math.sqrt(before * shots / (before + shots))
        self._between[where] += deviation**2
        self._scatter.add(self._factors[where] * deviation[None])

    def directions(self, stds: np.ndarray) -> np.ndarray:
        """D such that DᵀD is the covariance of the values, given their `stds`."""
        found = self._scatter.directions()
        norms = np.linalg.norm(found, axis=0)
        # What is below rounding, as for an outcome that never varied, has no direction.
        return np.asarray(found * stds / np.where(norms > 1e-9 * stds, norms + 1e-300, np.inf))

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard errors. Every setting must have been counted."""
        weights, experiment = self._weights, self._weights.experiment
        strata = [experiment.strata[k] for k in weights.strata]
        used = self._shots > 0
        masses = np.array([stratum.mass for stratum in strata])[used]
        drawn = np.array([stratum.pattern is None for stratum in strata], bool)[used]
        shots, draws = self._shots[used], self._draws[used]
        scatter = (self._between + self._within)[used]
        variances = scatter * (masses**2 / (shots * np.maximum(draws - 1, 1)))[:, None]
        if experiment.unit > 1 and drawn.any():
            # A handful of draws can miss every pattern of the other sign, or agree by chance. So
            # one such draw is assumed, Student's t widens the rest, and a lone draw claims nothing.
            few = draws[drawn, None]
            variances[drawn] *= (stdtrit(np.maximum(few - 1, 1), 0.975) / ndtri(0.975)) ** 2
            missed = 2 * masses[drawn, None] * self._means[used][drawn] / few
            variances[drawn] += missed**2 + (weights.half_ranges()[used][drawn] / few**2) ** 2
        total = variances.sum(axis=0)
        if experiment.noisy and (scatter.sum(axis=0) < 1e-20).any():
            # Nor does a run in which no error happened to show prove that there are none.
            total = np.maximum(
                total, (2 * weights.half_ranges().sum(axis=0) / max(shots.sum(), 1)) ** 2
            )
        return weights.constants + masses @ self._means[used], np.sqrt(total)
