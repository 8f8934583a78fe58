"""Fitting a sampled denoiser: which channels to try, from where, and how long."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pec_denoiser.circuits.device import Device
from pec_denoiser.denoisers.sampled.brickwall import (
    PARAMETERS,
    Ansatz,
    Bond,
    Brickwall,
    Builder,
    obstacle,
)
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.optimiser import (
    Fitted,
    Objective,
    Search,
    best_of,
    starting_point,
)
from pec_denoiser.noise.base import Noise

#: A simpler channel is taken unless a richer one lowers the loss by more than this share.
_WORTHWHILE = 0.03


@dataclass(frozen=True)
class Effort:
    """How a search is run.

    Attributes:
        quick: stop early; enough to compare methods by.
        warm: a wall to start from in place of fresh starts, if it has the same layout.
    """

    starts: int
    seed: int
    max_gamma: float | None = None
    quick: bool = False
    warm: Brickwall | None = None


def ansaetze(device: Device) -> list[Ansatz]:
    """The kinds of channel to try, the cheapest first."""
    if device.paper_model:
        return [Ansatz()]
    if device.timing is None:
        # Most hand-made noise models leave resets ideal, which would make them look too good.
        return [Ansatz(entangling=False), Ansatz()]
    kinds = [Ansatz(False, False), Ansatz(False, True), Ansatz(True, False), Ansatz(True, True)]
    possible = [kind for kind in kinds if obstacle(device, kind) is None]
    return possible or [Builder(device, Ansatz()).ansatz]


def fit_wall(
    noise: Noise,
    layers: list[list[Bond]],
    objective: Objective,
    effort: Effort,
    *,
    errors: float,
    shared: bool,
) -> Fitted:
    """The best wall on `layers`, for a circuit with about `errors` errors in a shot."""
    kinds = ansaetze(noise.device)
    if not layers:
        return Fitted(Brickwall([], np.zeros((0, PARAMETERS)), kinds[0], shared), 0.0, [])

    def search(kind: Ansatz) -> Search:
        channels = WallChannels(noise, kind, layers)
        plan = Search(channels, objective, np.zeros(0), shared, effort.max_gamma)
        if effort.quick:
            return replace(plan, iterations=150, patience=15, gain=1e-2)
        # A deep wall crosses long plateaus on its way down.
        depth = len(layers)
        return replace(plan, iterations=min(500 * depth, 2600), patience=min(25 * depth, 250))

    def starts(plan: Search, indices: Sequence[int]) -> list[np.ndarray]:
        return [
            starting_point(plan.channels, errors, k, np.random.default_rng([effort.seed, k]))
            for k in indices
        ]

    warm = effort.warm
    if warm is not None and warm.layers == layers and warm.ansatz in kinds:
        return best_of(search(warm.ansatz), [warm.parameters])

    plans = [search(kind) for kind in (kinds[:2] if effort.quick else kinds)]
    trials = [best_of(plan, starts(plan, [0])) for plan in plans]
    lowest = min(trial.loss for trial in trials)
    chosen = next(k for k, trial in enumerate(trials) if trial.loss <= lowest * (1 + _WORTHWHILE))
    results = [trials[chosen]]
    if effort.starts > 1:
        results.append(best_of(plans[chosen], starts(plans[chosen], range(1, effort.starts))))
    return min(results, key=lambda fitted: fitted.loss)
