"""Fitting a sampled denoiser: which channels to try, from where, and how long."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pec_denoiser.circuits.device import Device
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.optimiser import (
    Fitted,
    Objective,
    Search,
    best_of,
    starting_point,
)
from pec_denoiser.denoisers.walls.brickwall import (
    PARAMETERS,
    Ansatz,
    Bond,
    Brickwall,
    obstacle,
)
from pec_denoiser.noise.base import Noise

#: A channel with fewer instructions is chosen unless another lowers the loss by more than this
#: share. That is 1.5% of the error, too little to pay for more gates of uncertain noise.
_LEAST_GAIN = 0.03


@dataclass(frozen=True)
class Effort:
    """How a search is run.

    Attributes:
        starts: how many starting points to try. On the ring of 6 qubits in `search_for`, four
            starts at depth 1 end within 0.2% of each other, so one is enough to compare methods.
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
    if device.local_walls and device.timing is None:
        return [Ansatz(entangling=False)]
    if device.timing is None:
        # Most hand-made noise models leave resets ideal, so a fit would wrongly prefer them.
        return [Ansatz(entangling=False), Ansatz()]
    kinds = [Ansatz(False, False), Ansatz(False, True), Ansatz(True, False), Ansatz(True, True)]
    possible = [
        kind for kind in kinds[: 2 if device.local_walls else 4] if obstacle(device, kind) is None
    ]
    return possible or [Ansatz()]


def why_not_sampled(device: Device) -> str | None:
    """Why the device runs no kind of channel, or None if it runs one."""
    return obstacle(device, ansaetze(device)[0])


def search_for(
    channels: WallChannels, objective: Objective, effort: Effort, shared: bool
) -> Search:
    """A local search of the length that `effort` asks for, still without its start."""
    local = Search(channels, objective, np.zeros(0), shared, effort.max_gamma)
    # Measured on a Heisenberg ring of 6 qubits (t = 1, 8 steps, p = 0.01), as the loss above
    # that of a converged search. A quick one ends up to 1.2% above at depth 1 and 12% at
    # depth 3, after 40 to 75 iterations.
    if effort.quick:
        return replace(local, iterations=150, patience=15, gain=1e-2)
    # Deep walls have long plateaus, so patience grows with the half layers. At depth 1, 50
    # iterations of patience converge. At depth 3, 50 end 9% above, and 150 end 4% above.
    count = len(channels.layers)
    return replace(local, iterations=min(500 * count, 2600), patience=min(25 * count, 250))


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
        return search_for(WallChannels(noise, kind, layers), objective, effort, shared)

    def starts(local: Search, indices: Sequence[int]) -> list[np.ndarray]:
        return [
            starting_point(local.channels, errors, k, np.random.default_rng([effort.seed, k]))
            for k in indices
        ]

    warm = effort.warm
    if warm is not None and warm.layers == layers and warm.ansatz in kinds:
        return best_of(search(warm.ansatz), [warm.parameters])

    searches = [search(kind) for kind in (kinds[:2] if effort.quick else kinds)]
    trials = [best_of(local, starts(local, [0])) for local in searches]
    lowest = min(trial.loss for trial in trials)
    chosen = next(k for k, trial in enumerate(trials) if trial.loss <= lowest * (1 + _LEAST_GAIN))
    results = [trials[chosen]]
    if effort.starts > 1:
        results.append(best_of(searches[chosen], starts(searches[chosen], range(1, effort.starts))))
    return min(results, key=lambda fitted: fitted.loss)
