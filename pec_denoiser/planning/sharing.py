"""Sharing a total of shots among the circuits of a series and their one calibration.

A value of circuit k has the squared error V/nₖ + C + b²: nₖ shots measure it, C comes from the
calibration, and b is the fit's bias. The largest is least when all circuits' largest are equal.
Errors are relative to each observable's norm.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from pec_denoiser.errors import InputError
from pec_denoiser.planning.calibrating import CalibrationShare, shared_calibration
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.choice import Choice

#: Every circuit gets at least this part of an even share. Its standard error is then at most twice
#: that of an even split, however little the forecast thinks that it needs.
_LEAST = 0.25
#: A series has up to this many times the twirls of one circuit. Each circuit needs hundreds to
#: average its coherent errors, and beyond 16,000 in all they take longer to send than to run.
_TWIRL_FACTOR = 4


def share_shots(choices: Sequence[Choice], total: int) -> list[Choice]:
    """The choices, which were fitted for even shares, with their parts of `total`."""
    candidates, even = [choice.chosen for choice in choices], choices[0].shots
    if not even:
        return list(choices)  # The observables are constants.
    layouts = [each.layout(even) for each in candidates]
    variances = [each.variances(layout) for each, layout in zip(candidates, layouts, strict=True)]
    squares = np.array([[o.norm**2 or 1 for o in each.problem.operators] for each in candidates])
    relative = np.array(variances) / squares
    # A circuit with a larger bias needs a smaller variance for the same error. A bias beyond the
    # standard error counts no further, or it would draw all shots to where they help least.
    biases = np.array([[bias.typical**2 for bias in each.biases] for each in candidates])
    biases = np.minimum(biases / squares, relative / even)
    parts = _equalising(relative, biases, total)
    calibrations = [CalibrationShare.none(squares.shape[1])] * len(choices)
    # The calibration's split depends on the circuits' and theirs on it. Two rounds settle both.
    for _ in range(2 * candidates[0].calibrates):
        costs = [each.calibration_cost for each in candidates]
        # At the optimum nₖ ∝ √(wₖ·Vₖ), where wₖ is the circuit's weight in the worst variance.
        weights = parts**2 / relative.max(axis=1)
        calibrations = shared_calibration(costs, variances, weights / weights.sum(), parts, total)
        left = biases + np.square([each.stds for each in calibrations]) / squares
        parts = _equalising(relative, left, total * (1 - calibrations[0].sequences.sum()))

    sequences = total * calibrations[0].sequences
    strata = [len(a.strata) + len(b.probes) for a, b in zip(layouts, calibrations, strict=True)]
    if total < (least := 2 * (sum(strata) + len(sequences))):
        raise InputError(
            f"{total:,} shots are too few for {len(choices):,} circuits with these observables, "
            f"which need at least {least:,}. `shots` is the total of all circuits: ask for more."
        )
    unit = _unit(candidates[0], total, sum(strata) + len(sequences), len(choices))
    sequences = np.maximum(sequences, 2 * unit)
    measuring = np.maximum(parts * (total - sequences.sum()), 2 * unit * np.array(strata))
    # In whole shots, which add up to the total, with two for each stratum at least.
    spare = np.diff(np.rint((total - 2 * sum(strata)) * np.cumsum([0, *parts])))
    whole, found = (spare.astype(int) + 2 * np.array(strata)).tolist(), []
    for k, choice in enumerate(choices):
        # Each circuit is laid out with the whole calibration beside it, which then runs once.
        shots = int(np.ceil(measuring[k] + sequences.sum()))
        probes = calibrations[k].probes * measuring[k] / shots
        calibration = calibrations[k]._replace(sequences=sequences / shots, probes=probes)
        allocation = choice.chosen.allocated(layouts[k], shots, calibration, unit)
        found.append(choice._replace(shots=whole[k], shared=allocation))
    return found


def _equalising(variances: np.ndarray, fixed: np.ndarray, shots: float) -> np.ndarray:
    """The parts of `shots` at which each row's largest variances/n + fixed is the same."""
    least, floor = _LEAST / len(variances), fixed.max()

    def parts(excess: float) -> np.ndarray:
        return np.maximum((variances / shots / (excess + floor - fixed)).max(axis=1), least)

    # With this much room above the floor, even shares would do for all.
    most = 2 * len(variances) * variances.max() / shots
    if parts(1e-9 * most).sum() > 1:
        most = brentq(lambda excess: parts(excess).sum() - 1, 1e-9 * most, most, xtol=1e-12 * most)
    return np.asarray(parts(most) / parts(most).sum())


def _unit(first: Candidate, total: int, strata: int, circuits: int) -> int:
    """The shots of one draw in all circuits, such that every stratum can have two."""
    factor = min(circuits, _TWIRL_FACTOR)
    return max(min(first.unit(total // factor, strata // factor), total // (2 * strata) - 1), 1)
