"""What a method is predicted to give at a number of shots."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.planning.budget import hoeffding_factor, normal_factor


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one method is predicted to give. Arrays have one entry for each observable.

    Attributes:
        method: "sampled", "folded", "none" or "gate-wise PEC".
        description: the method with its size, in words.
        shots: the shots that the other figures are for.
        circuits: about how many distinct circuits run.
        gammas: the factor by which mitigation raises the standard error.
        biases: the systematic errors, which no shots remove.
        truncations: the part of that which comes from fitting on a window.
        stds: the standard errors, if the terms of an observable were uncorrelated.
        tolerances: what Hoeffding's bound guarantees at `shots`, for all observables together.
        guaranteed_shots: the shots for which it guarantees the plan's tolerance.
        expected_shots: the smaller number that the variance suggests for the same.
    """

    method: str
    description: str
    shots: int
    circuits: int
    gammas: np.ndarray
    biases: np.ndarray
    truncations: np.ndarray
    stds: np.ndarray
    tolerances: np.ndarray
    guaranteed_shots: np.ndarray
    expected_shots: np.ndarray

    def errors(self, shots: float | None = None) -> np.ndarray:
        """Bias and standard error together, at the forecast's own or another number of shots."""
        return np.hypot(self.biases, self.stds * math.sqrt(self.shots / shots if shots else 1))


def forecast_of(
    problem: Problem,
    shots: int,
    stds: np.ndarray,
    scales: np.ndarray,
    tolerance: float,
    **rest: Any,
) -> Forecast:
    """Complete a forecast from the standard errors and Hoeffding's scales at `shots`."""
    confidence, count = problem.options.confidence, problem.varying
    tolerances = scales * math.sqrt(hoeffding_factor(confidence, count))
    guaranteed = np.ceil(shots * (tolerances / (tolerance or 1)) ** 2 - 1e-6)
    expected = np.ceil(shots * normal_factor(confidence, count) * (stds / (tolerance or 1)) ** 2)
    return Forecast(
        shots=shots,
        stds=stds,
        tolerances=tolerances,
        guaranteed_shots=np.abs(guaranteed),
        expected_shots=np.minimum(expected, np.abs(guaranteed)),
        **rest,
    )
