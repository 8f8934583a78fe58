"""What a number of shots buys, and how many a tolerance needs."""

import math
from numbers import Real
from statistics import NormalDist

import numpy as np

from pec_denoiser.errors import InputError
from pec_denoiser.experiment.weights import Weights


def hoeffding_factor(confidence: float, observables: int = 1) -> float:
    """2·ln(2m/ω): the shots that unit range and unit tolerance need, for m values at once."""
    return 2 * math.log(2 * max(observables, 1) / (1 - confidence))


def normal_factor(confidence: float, observables: int = 1) -> float:
    """The same where errors are Gaussian, for unit variance."""
    return NormalDist().inv_cdf(1 - (1 - confidence) / (2 * max(observables, 1))) ** 2


def hoeffding_shots(gamma: float, tolerance: float, confidence: float = 0.95) -> int:
    """Shots that bring a mean of values in [−γ, γ] within `tolerance`: (2γ²/δ²)·ln(2/ω)."""
    _check(gamma, confidence, "tolerance", tolerance)
    shots = hoeffding_factor(confidence) * (gamma / tolerance) * (gamma / tolerance)
    if not math.isfinite(shots):
        raise InputError(f"γ = {gamma:g} and a tolerance of {tolerance:g} need over 1e308 shots.")
    return math.ceil(shots)


def hoeffding_tolerance(gamma: float, shots: int, confidence: float = 0.95) -> float:
    """The tolerance that `shots` guarantee; the inverse of `hoeffding_shots`."""
    _check(gamma, confidence, "number of shots", shots)
    return gamma * math.sqrt(hoeffding_factor(confidence) / shots)


def _check(gamma: float, confidence: float, name: str, amount: float) -> None:
    if not isinstance(gamma, Real) or not 1 <= gamma < math.inf:
        raise InputError(f"γ is a finite number of at least 1, but {gamma!r} was given.")
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InputError(
            f"The confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}."
        )
    if not isinstance(amount, Real) or not 0 < amount < math.inf:
        raise InputError(f"The {name} must be positive and finite, not {amount!r}.")


def spread_and_range(weights: Weights, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the given shots in each stratum: the predicted standard errors, and Hoeffding's scale.

    The second is √Σ h²/n over strata of n independent draws within ±h; times the root of
    `hoeffding_factor` it is the guaranteed tolerance.
    """
    experiment, shots = weights.experiment, shots[weights.strata]
    drawn = np.array([experiment.strata[k].pattern is None for k in weights.strata], bool)
    draws = shots / np.where(drawn | experiment.twirled, experiment.unit, 1)
    return np.sqrt((1 / shots) @ weights.variances()), np.sqrt(
        (1 / draws) @ weights.half_ranges() ** 2
    )
