"""Minimising an objective over a brickwall's parameters, from several starts."""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import OptimizeResult, brentq, minimize

from pec_denoiser._util import progress
from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.walls.brickwall import ALPHA, ETA, PARAMETERS, Brickwall

#: The angles of the measuring branch: three each for its basis, its flip and its preparation.
_MEASURING = slice(8, PARAMETERS)
#: The width over which the corners of |η| are rounded, since L-BFGS needs a smooth loss.
_SMOOTHING = 1e-4
#: A cap on γ adds this times (log γ − log cap)² to the log loss: 0.5 for a γ that is 10% over.
_CAP_PENALTY = 50


class Objective(Protocol):
    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """A positive loss, and its gradients in the channels' matrices and in their log γ."""


class Fitted(NamedTuple):
    """A brickwall, the loss that it reached, and the loss along the way."""

    wall: Brickwall
    loss: float
    history: list[float]


@dataclass(frozen=True, eq=False)
class Search:
    """One local search.

    Attributes:
        max_gamma: a cap on the product of the channels' γ.
        shared: whether the channels of a half layer have the same parameters.
        patience: the search ends once this many iterations gain less than `gain` in log loss.
    """

    channels: WallChannels
    objective: Objective
    start: np.ndarray
    shared: bool
    max_gamma: float | None = None
    iterations: int = 1500
    patience: int = 50
    gain: float = 1e-3


def log_gammas(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(|1 − η₁| + |η₁|) with its corners rounded off, and its derivative."""
    first, second = np.hypot(1 - eta, _SMOOTHING), np.hypot(eta, _SMOOTHING)
    return np.log(first + second), ((eta - 1) / first + eta / second) / (first + second)


def starting_point(
    channels: WallChannels, errors: float, index: int, rng: np.random.Generator
) -> np.ndarray:
    """Near the identity, with η₁ negative enough to undo about `errors` errors in all.

    Cancelling x errors takes γ = 1 + 2|η₁| ≈ exp(2x), so η₁ = −(exp(2x) − 1)/2 for a channel's
    share x, kept within about [−1, 0). The angles get a little scatter to break symmetries.
    Starts differ in the measuring branch, and are the same along each half layer.
    """
    rows = rng.normal(scale=0.02, size=(len(channels.layers), PARAMETERS))
    rows[:, ETA] = -min(0.5 * math.expm1(min(2 * errors / len(channels.bonds), 2.0)), 1.0) - 1e-3
    rows[:, ALPHA] = np.abs(rows[:, ALPHA])
    flip, prepare = 11, 14  # The polar angles of these two rotations.
    if index in (0, 2):
        # Measure Z and prepare the state that was found or, as start 2, its opposite.
        rows[:, flip] += np.pi
        rows[:, prepare] += np.pi * (index == 2)
    else:
        rows[:, _MEASURING] = rng.uniform(-np.pi, np.pi, rows[:, _MEASURING].shape)
    return np.repeat(rows, [len(layer) for layer in channels.layers], axis=0)


def descend(search: Search) -> Fitted:
    """Run L-BFGS on the logarithm of the loss."""
    channels, objective = copy.copy(search.channels), search.objective
    sizes = [len(layer) for layer in channels.layers] if search.shared else [1] * len(search.start)
    firsts = np.cumsum([0, *sizes[:-1]])
    cap = math.inf if search.max_gamma is None else math.log(search.max_gamma)
    history: list[float] = []

    # L-BFGS works on parameter / scale, in which the loss should curve about equally. The measuring
    # branch enters with the small weight η₁, so the scale of its angles grows as 1/|η₁|.
    scales = np.full(PARAMETERS, 0.1)
    scales[ETA] = 0.05
    scales[_MEASURING] = 0.1 / max(np.abs(search.start[:, ETA]).mean(), 0.03)

    def rows_of(flat: np.ndarray) -> np.ndarray:
        return np.repeat(flat.reshape(-1, PARAMETERS) * scales, sizes, axis=0)

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        rows = rows_of(flat)
        logs, slopes = log_gammas(rows[:, ETA])
        loss, environments, by_log = objective(channels.matrices(rows), logs)
        loss += 1e-14  # A perfect fit has no logarithm.
        excess = max(logs.sum() - cap, 0.0)
        gradient = channels.gradient(environments) / loss
        gradient[:, ETA] += (by_log / loss + 2 * _CAP_PENALTY * excess) * slopes
        return math.log(loss) + _CAP_PENALTY * excess**2, np.add.reduceat(
            gradient * scales, firsts
        ).ravel()

    def watch(intermediate_result: OptimizeResult) -> None:
        history.append(float(intermediate_result.fun))
        progress.report("Optimising", len(history), search.iterations)
        if len(history) > search.patience and history[-search.patience] - history[-1] < search.gain:
            raise StopIteration

    # η₁ = −10 is γ = 21 for one channel, beyond any use. A device's RZZ takes 2α in (0, π/2].
    bounds = np.tile([-np.inf, np.inf], (len(sizes), PARAMETERS, 1))
    bounds[:, ETA] = -10.0, 1.0
    if channels.fractional:
        bounds[:, ALPHA] = 1e-3, np.pi / 4
    # The matrices are tiny: BLAS threads would only spin against the engine's.
    with one_blas_thread():
        found = minimize(
            evaluate,
            (_capped(search.start, cap)[firsts] / scales).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=(bounds / scales[:, None]).reshape(-1, 2),
            callback=watch,
            options={"maxiter": search.iterations, "maxcor": 60, "ftol": 1e-12, "gtol": 1e-8},
        )
    progress.report("Optimising", search.iterations, search.iterations)
    rows = _capped(rows_of(found.x), cap)
    loss = objective(channels.matrices(rows), log_gammas(rows[:, ETA])[0])[0]
    wall = Brickwall(channels.layers, rows, channels.ansatz, search.shared)
    return Fitted(wall, loss, np.exp(history).tolist())


def _capped(rows: np.ndarray, cap: float) -> np.ndarray:
    """Scale all negative η₁ by one factor until log γ = Σ log(1 + 2|η₁|) is within `cap`."""
    negative = np.maximum(-rows[:, ETA], 0)

    def excess(scale: float) -> float:
        return float(np.log1p(2 * scale * negative).sum()) - cap

    if excess(1) <= 0:
        return rows
    shrunk = rows.copy()
    shrunk[:, ETA] += negative * (1 - brentq(excess, 0, 1) * (1 - 1e-9))
    return shrunk


def best_of(search: Search, starts: list[np.ndarray]) -> Fitted:
    """The best result of `search` from each of `starts`."""
    searches = [replace(search, start=start) for start in starts]
    return min(run_tasks(descend, searches, "Fitting"), key=lambda fitted: fitted.loss)
