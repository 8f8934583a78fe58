"""What a method is predicted to give at a number of shots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pec_denoiser.error_budget import ErrorBudget, joined
from pec_denoiser.planning.budget import hoeffding_factor, normal_factor
from pec_denoiser.planning.problems import PlanProblem


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one method is predicted to give. Arrays have one entry for each observable.

    Attributes:
        method: "sampled", "folded", "none" or "gate-wise PEC".
        description: the method with its size, in words.
        shots: the shots that the other figures are for.
        circuits: about how many distinct circuits run.
        gammas: the factor by which mitigation raises the standard error.
        error_budget: the named parts of the errors.
        tolerances: what Hoeffding's bound guarantees at `shots`, for all observables together.
        guaranteed_shots: the shots for which it guarantees the plan's tolerance.
        expected_shots: the smaller number that the variance suggests for the same.
    """

    method: str
    description: str
    shots: int
    circuits: int
    gammas: np.ndarray
    error_budget: ErrorBudget
    tolerances: np.ndarray
    guaranteed_shots: np.ndarray
    expected_shots: np.ndarray

    @property
    def stds(self) -> np.ndarray:
        """The standard errors, if the terms of an observable were uncorrelated."""
        return self.error_budget.stds

    @property
    def biases(self) -> np.ndarray:
        """The systematic errors, which no shots remove."""
        return self.error_budget.biases

    @property
    def truncations(self) -> np.ndarray:
        """The part of those which comes from fitting on a window."""
        return self.error_budget.truncation

    def errors(self, shots: float | None = None) -> np.ndarray:
        """Bias and standard error together, at the forecast's own or another number of shots."""
        return np.hypot(self.biases, self.stds * math.sqrt(self.shots / shots if shots else 1))


def forecast_of(
    problem: PlanProblem,
    shots: int,
    budget: ErrorBudget,
    scales: np.ndarray,
    tolerance: float,
    **rest: Any,
) -> Forecast:
    """Complete a forecast from the errors and Hoeffding's scales at `shots`."""
    confidence, count, stds = problem.options.confidence, problem.simultaneous, budget.stds
    tolerances = scales * math.sqrt(hoeffding_factor(confidence, count))
    guaranteed = np.ceil(shots * (tolerances / (tolerance or 1)) ** 2 - 1e-6)
    expected = np.ceil(shots * normal_factor(confidence, count) * (stds / (tolerance or 1)) ** 2)
    return Forecast(
        shots=shots,
        error_budget=budget,
        tolerances=tolerances,
        guaranteed_shots=np.abs(guaranteed),
        expected_shots=np.minimum(expected, np.abs(guaranteed)),
        **rest,
    )


def joint_forecast(forecasts: Sequence[Forecast], shape: tuple[int, ...], lead: int) -> Forecast:
    """One for the observables of several circuits, which is named after that at `lead`."""
    names = ("gammas", "tolerances", "guaranteed_shots", "expected_shots")
    arrays: Any = {
        name: np.hstack([getattr(each, name) for each in forecasts]).reshape(shape)
        for name in names
    }
    return replace(
        forecasts[lead],
        shots=sum(each.shots for each in forecasts),
        circuits=sum(each.circuits for each in forecasts),
        error_budget=joined([each.error_budget for each in forecasts]).reshaped(shape),
        **arrays,
    )
