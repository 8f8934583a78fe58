"""Reaching a hard Frobenius fit through easier ones: weaker noise first, and then more depth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.optimiser import Fitted, Objective, Search, best_of
from pec_denoiser.denoisers.sampled.search import Effort, ansaetze, fit_wall, search_for
from pec_denoiser.denoisers.walls.brickwall import ALPHA, ETA, PARAMETERS, ROTATIONS, Bond
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.blocks import Block, expected_errors

Layers = list[list[Bond]]
#: The objective for a circuit's blocks, and a wall on these bonds.
Objectives = Callable[[Sequence[Block], Sequence[Bond]], Objective]

#: A fresh start is trusted up to this many errors a shot for each bond. Beyond, long strings have
#: decayed so far that ε is flat around it.
_FRESH_ERRORS = 0.7
#: Each step of the continuation raises the noise by at most this factor.
_NOISE_STEP = 1.3
#: With more errors a bond the continuation stops: undoing them takes η₁ ≈ 1 − e³, out of bounds.
_MOST_ERRORS = 3.0
#: The angles α that new layers are tried with. The best deep walls are nested: each turns by ZZ
#: rotations, holds a shallower wall, and turns back. The innermost α is near π/8, and its sign is
#: that of the circuit's couplings.
_TURNS = (np.pi / 8, -np.pi / 8, 0.0)
#: Each angle is followed for this many iterations. After half as many, the one that ends lowest on
#: the Heisenberg ring does not always lead yet.
_TRIAL_ITERATIONS = 120
#: A search from a fitted wall ends once this many iterations gain under 0.3%.
_PATIENCE, _GAIN = 75, 3e-3
#: An iteration with conserved quantities costs several plain ones. After so many the quantities
#: are kept, and more only creep down in ε.
_REFINING_ITERATIONS = 300


def grow_wall(
    noise: Noise,
    blocks: Sequence[Block],
    colours: Layers,
    depth: int,
    objectives: Objectives,
    effort: Effort,
    *,
    shared: bool,
    last: Callable[[Objective], Objective] | None = None,
) -> Fitted:
    """The best wall for `blocks` with `depth` repeats of the half layers `colours`.

    Depth 1 or 2 is fitted from fresh starts, for weakened noise if need be, and followed to the
    full noise. Then the wall gains two layers at a time.

    Args:
        last: turns the objective into another, on which the finished wall is refined.
    """
    errors, layers, warm = expected_errors(blocks), colours * depth, effort.warm
    # These come first, so that a fit which is too large is refused before any search.
    whole = objectives(blocks, [bond for layer in layers for bond in layer])
    refined = last(whole) if last and layers else whole
    if not layers or (warm and warm.layers == layers and warm.ansatz in ansaetze(noise.device)):
        return fit_wall(noise, layers, refined, effort, errors=errors, shared=shared)

    def objective(layers: Layers, strength: float = 1.0) -> Objective:
        if strength == 1 and len(layers) == len(colours) * depth:
            return whole
        weakened = [_weakened(block, strength) for block in blocks]
        return objectives(weakened, [bond for layer in layers for bond in layer])

    def search(layers: Layers, goal: Objective) -> Search:
        local = search_for(WallChannels(noise, fitted.wall.ansatz, layers), goal, effort, shared)
        return local if effort.quick else replace(local, patience=_PATIENCE, gain=_GAIN)

    layers = colours * (2 - depth % 2)
    strength, *stronger = _strengths(errors / sum(map(len, colours)))
    goal = objective(layers, strength)
    fitted = fit_wall(noise, layers, goal, effort, errors=errors * strength, shared=shared)
    for following in stronger:
        goal, start = objective(layers, following), fitted.wall.parameters.copy()
        start[:, ETA] = _boosted(start[:, ETA], following / strength)
        fitted, strength = best_of(search(layers, goal), [start]), following

    while len(layers) < len(colours) * depth:
        layers = layers + 2 * colours
        goal = objective(layers)
        local, rng = search(layers, goal), np.random.default_rng([effort.seed, len(layers), 0xD])
        starts = [
            _deepened(fitted.wall.parameters, local.channels, len(colours), turn, rng)
            for turn in np.resize(_TURNS, len(_TURNS) - 1 + effort.starts)
        ]
        trial = best_of(replace(local, iterations=_TRIAL_ITERATIONS), starts)
        fitted = best_of(local, [trial.wall.parameters])
        fitted = fitted._replace(history=trial.history + fitted.history)
    if last is None:
        return fitted
    local = search(layers, refined)
    brief = replace(local, iterations=min(local.iterations, _REFINING_ITERATIONS))
    return best_of(brief, [fitted.wall.parameters])


def _strengths(errors: float) -> list[float]:
    """The rising shares of the noise to fit for, given its errors for each bond. The last is 1."""
    if not _FRESH_ERRORS < errors <= _MOST_ERRORS:
        return [1.0]
    steps = math.ceil(math.log(errors / _FRESH_ERRORS, _NOISE_STEP))
    return np.geomspace(_FRESH_ERRORS / errors, 1, steps + 1).tolist()


def _weakened(block: Block, strength: float) -> Block:
    """A block whose errors happen `strength` times as often."""
    return block._replace(noisy=block.ideal + strength * (block.noisy - block.ideal))


def _boosted(eta: np.ndarray, power: float) -> np.ndarray:
    """The η₁ that undo `power` times as many errors: a channel boosts strings by η₀ = 1 − η₁."""
    return 1 - (1 - eta) ** power


def _deepened(
    rows: np.ndarray, channels: WallChannels, colours: int, turn: float, rng: np.random.Generator
) -> np.ndarray:
    """`rows` with two more layers in their middle, whose unitary branches cancel.

    The first layer turns every bond by −`turn` about a random axis, and the second turns it back.
    Each half layer measures along an axis of its own and prepares what it found. Old and new
    channels share the boost that the old ones gave.
    """
    sizes = [len(layer) for layer in channels.layers]
    middle = (len(sizes) - 2 * colours) // 2
    new = rng.normal(scale=0.02, size=(2 * colours, PARAMETERS))
    angles = dict(zip(ROTATIONS, np.split(new[:, 2:], len(ROTATIONS), axis=1), strict=True))

    def conjugate(first: str, second: str, count: int) -> None:
        polar = np.arccos(rng.uniform(-1, 1, count))
        axes = np.column_stack([polar, rng.uniform(-np.pi, np.pi, (count, 2))])
        angles[first] += axes
        angles[second] -= axes[:, [0, 2, 1]]  # U(θ, φ, λ)⁻¹ = U(−θ, −λ, −φ).

    conjugate("basis", "prepare", len(new))
    angles["flip"][:, 0] += np.pi
    if channels.ansatz.entangling:
        conjugate("before", "after", 1)
        # A device's own ZZ gate turns one way only.
        new[:, ALPHA] += 0 if channels.fractional else np.repeat([-turn, turn], colours)
    new[:, ETA] = rows[:, ETA].mean()
    added = np.repeat(new, sizes[middle : middle + len(new)], axis=0)
    grown = np.insert(rows, sum(sizes[:middle]), added, axis=0)
    grown[:, ETA] = _boosted(grown[:, ETA], len(rows) / len(grown))
    return grown
