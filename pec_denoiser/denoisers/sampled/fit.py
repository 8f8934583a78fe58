"""The sampled denoiser, and fitting it to a problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser.denoisers.base import Denoiser, SampledDenoiser, summary, thinned
from pec_denoiser.denoisers.bias import biases_under
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.provenance import provenance
from pec_denoiser.denoisers.sampled import conserved
from pec_denoiser.denoisers.sampled.channels import WallChannels
from pec_denoiser.denoisers.sampled.epsilon import Epsilon
from pec_denoiser.denoisers.sampled.growth import grow_wall
from pec_denoiser.denoisers.sampled.observables_loss import ObservablesLoss
from pec_denoiser.denoisers.sampled.optimiser import Fitted, Objective, log_gammas
from pec_denoiser.denoisers.sampled.regressed import best_regression
from pec_denoiser.denoisers.sampled.search import Effort, ansaetze, fit_wall, why_not_sampled
from pec_denoiser.denoisers.walls.bonds import half_layers, is_uniform
from pec_denoiser.denoisers.walls.brickwall import ETA, Bond, Brickwall, CompiledWall
from pec_denoiser.errors import InputError
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, expected_errors

#: A sampled denoiser stays the paper's plain brickwall unless a factor on each observable leaves
#: less than this share of the squared error, which halves the error.
_RESCALING_GAIN = 0.25


def frobenius_denoiser(
    compiled: NoisyCircuit,
    walls: list[Brickwall],
    distance: Callable[[list[Block]], tuple[float, float, float | None]],
    history: Sequence[float] = (),
) -> Denoiser:
    """The denoiser with these walls, and its ε by `distance`."""
    stages = [CompiledWall(wall, compiled.noise) for wall in walls]
    epsilon, error, discarded = distance(DenoisedCircuit(compiled, stages).blocks())
    return SampledDenoiser(
        objective="frobenius",
        gamma=min(math.prod(wall.gamma for wall in walls), 1e300),
        epsilon_before=distance(compiled.blocks())[0],
        epsilon=epsilon,
        epsilon_error=error,
        discarded_weight=discarded,
        fitted_for=provenance(compiled),
        walls=walls,
        history=thinned(history),
    )


def fit_sampled(
    problem: Problem,
    shots: int,
    depth: int,
    *,
    quick: bool = False,
    seed: int = 0,
    warm: Brickwall | None = None,
) -> Denoiser:
    """Fit a sampled denoiser, to the observables if there are any and the options allow."""
    options = problem.options
    kinds = tuple(ansaetze(problem.compiled.device))
    if reason := why_not_sampled(problem.compiled.device):
        raise InputError(reason)
    if options.objective == "observables" and not problem.observables:
        raise InputError("The observables objective needs observables. Give them, or leave it out.")
    observed = (
        problem.varying > 0
        and options.objective != "frobenius"
        and not options.conserved
        and len(problem.compiled.segments) == 1
    )
    # A large fit is slow, and `Effort.starts` shows that further starts add little.
    large = len(problem.observables) > 16 or depth > 2 or problem.compiled.width > 9
    starts = options.starts or (1 if quick else 2 if large else 4)
    effort = Effort(starts, seed, options.max_gamma, quick, warm)

    # A quick fit is a rival to the folded denoiser, which has done that regression without a wall.
    regressing = observed and not (quick or options.plain_table) and options.max_gamma is None

    def compute() -> Denoiser:
        return (
            _observed(problem, shots, depth, effort, regressing)
            if observed
            else _frobenius(problem, depth, effort)
        )

    if warm is not None:
        return compute()
    asked = (kinds, options.shared, options.bond_dimension, regressing, options.max_bases)
    return remembered((problem.digest, observed and shots, depth, effort, *asked), compute)


def _observed(
    problem: Problem, shots: int, depth: int, effort: Effort, regressing: bool
) -> Denoiser:
    compiled, blocks = problem.compiled, problem.compiled.blocks()
    layers = half_layers(blocks, compiled.width) * depth
    objective = ObservablesLoss(
        blocks, compiled.readout, layers, problem.operators, shots=shots, window=problem.window
    )
    fitted = fit_wall(
        compiled.noise,
        layers,
        objective,
        effort,
        errors=expected_errors(blocks),
        shared=bool(problem.options.shared),
    )
    if not fitted.wall.shared:
        fitted.wall.parameters[objective.unfelt, ETA] = 0
    parts, rescaled, reached = problem.plain_parts, [], fitted.loss
    if layers and problem.options.max_gamma is None:
        wall = fitted.wall
        matrices = WallChannels(compiled.noise, wall.ansatz, layers).matrices(wall.parameters)
        factors, loss = objective.factors(matrices, log_gammas(wall.parameters[:, ETA])[0])
        if loss < _RESCALING_GAIN * fitted.loss:
            each, reached = iter(factors), loss
            parts = [[Part(w, w.scaled(next(each))) for w, *_ in row] for row in parts]
            rescaled = list(zip(problem.labels, parts, strict=True))
    if regressing and layers and (found := best_regression(problem, fitted.wall, shots, reached)):
        names = ("gamma", "epsilon", "epsilon_before", "fitted_for", "history")
        facts = {name: getattr(found, name) for name in names}
        return SampledDenoiser(walls=[fitted.wall], fitted=rescaled, regressed=found, **facts)
    denoised = DenoisedCircuit(compiled, [CompiledWall(fitted.wall, compiled.noise)])
    biases = biases_under(CircuitModel.of(problem, denoised), parts)
    facts = summary(problem, biases, fitted.history, shots)
    return SampledDenoiser(gamma=fitted.wall.gamma, walls=[fitted.wall], fitted=rescaled, **facts)


def _frobenius(problem: Problem, depth: int, effort: Effort) -> Denoiser:
    compiled, width = problem.compiled, problem.compiled.width
    if effort.max_gamma is not None:
        effort = replace(effort, max_gamma=effort.max_gamma ** (1 / len(compiled.segments)))
    whole = Epsilon(
        width, np.random.default_rng([effort.seed, 0xF]), problem.options.bond_dimension
    )
    found: dict[str, Fitted] = {}
    for index, segment in enumerate(compiled.segments):
        if segment.fingerprint in found:
            continue
        blocks = compiled.blocks(index)
        colours = half_layers(blocks, width)
        shared = problem.options.shared
        found[segment.fingerprint] = grow_wall(
            compiled.noise,
            blocks,
            colours,
            depth,
            whole.objective,
            effort,
            last=_conserving(problem, index, colours * depth, effort.seed),
            shared=is_uniform(compiled.segment_blocks[index], colours, width)
            if shared is None
            else shared,
        )
    fits = [found[segment.fingerprint] for segment in compiled.segments]
    return frobenius_denoiser(compiled, [fit.wall for fit in fits], whole.distance, fits[0].history)


def _conserving(
    problem: Problem, index: int, layers: list[list[Bond]], seed: int
) -> Callable[[Objective], Objective] | None:
    """What adds the conserved quantities of a segment to its objective, if it is to keep any."""
    compiled, asked = problem.compiled, problem.options.conserved
    blocks, width, several = compiled.blocks(index), compiled.width, len(compiled.segments) > 1
    if asked and (reason := conserved.obstacle(blocks, width)):
        raise InputError(f"No quantities can be kept conserved: {reason}.")
    if asked == "auto" or (asked is None and several):
        quantities = conserved.find_conserved(blocks, width)
    else:
        name = f"segment {index + 1}" if several else "the circuit"
        name += ", in which routing moves qubits," * (compiled.starts != compiled.ends)
        quantities = conserved.check_conserved(problem.conserved, blocks, width, name)
    if not len(quantities.coefficients):
        return None
    bonds, rng = [bond for layer in layers for bond in layer], np.random.default_rng([seed, 0xC])
    return lambda goal: conserved.Conserving(goal, quantities, blocks, bonds, width, rng)
