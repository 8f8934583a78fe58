"""From a problem to a denoiser's table, by each method."""

from __future__ import annotations

import math
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pec_denoiser.api.problem import Problem
from pec_denoiser.denoiser.ansatz import ETA, Brickwall, Stage
from pec_denoiser.denoiser.layout import half_layers, is_uniform
from pec_denoiser.denoiser.provenance import provenance
from pec_denoiser.denoiser.table import (
    Denoiser,
    FoldedObservable,
    FoldedRecord,
    PartRecord,
    Table,
    WallRecord,
)
from pec_denoiser.errors import InputError
from pec_denoiser.fitting.bases import covers
from pec_denoiser.fitting.bias import Bias, predict
from pec_denoiser.fitting.channels import WallChannels
from pec_denoiser.fitting.folded import Part, fit_folded
from pec_denoiser.fitting.observed import Observed
from pec_denoiser.fitting.optimiser import Fitted, log_gammas
from pec_denoiser.fitting.regions import Lattice, split
from pec_denoiser.fitting.sampled import Effort, ansaetze, fit_wall
from pec_denoiser.fitting.whole import Whole
from pec_denoiser.model.blocks import expected_errors, unwanted
from pec_denoiser.model.paulis import PauliSum, dense_label
from pec_denoiser.model.readout import spreads
from pec_denoiser.sampling.design import own_bases
from pec_denoiser.sampling.program import Program

T = TypeVar("T")
#: A sampled denoiser stays the paper's plain brickwall unless a factor on each observable leaves
#: less than this share of the squared error, which halves the error.
_RESCALING_GAIN = 0.25
_REMEMBERED = 64
_memory: OrderedDict[object, Any] = OrderedDict()
_memory_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock while another thread of its parent holds it.
    os.register_at_fork(
        before=_memory_lock.acquire,
        after_in_parent=_memory_lock.release,
        after_in_child=_memory_lock.release,
    )


def remembered(key: object, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave last time. Fits are deterministic, so this changes no result."""
    with _memory_lock:
        if key in _memory:
            _memory.move_to_end(key)
            return _memory[key]
    value = compute()
    with _memory_lock:
        _memory[key] = value
        while len(_memory) > _REMEMBERED:
            _memory.popitem(last=False)
    return value


def plain_parts(problem: Problem) -> list[list[Part]]:
    """Each observable as parts that are measured as they are."""
    return [
        [Part(part, part) for part in split(operator, problem.lattice, problem.window)]
        for operator in problem.operators
    ]


def biases_of(
    problem: Problem, program: Program, parts: Sequence[Sequence[Part]], *, corrected: bool = True
) -> list[Bias]:
    """The predicted bias of measuring `parts` after `program`, on the problem's own noise."""
    walls = [(s.wall.layers, s.wall.ansatz, s.wall.parameters.tobytes()) for s in program.stages]
    terms = [[[operator.to_dict() for operator in part] for part in row] for row in parts]

    compiled = problem.compiled

    def compute() -> list[Bias]:
        readout = compiled.readout.blocks(corrected=corrected)
        lattice, *variants = (
            Lattice([*replace(program, compiled=each).blocks(), *readout], compiled.width)
            for each in (compiled, *(compiled.variants if corrected else ()))
        )
        return predict(lattice, parts, problem.window, compiled.input_state, variants)

    start = compiled.input_state.tobytes()
    return remembered((problem.digest, corrected, start, hash(repr((walls, terms)))), compute)


def _observed_distances(problem: Problem, after: Sequence[Bias] | None) -> dict[str, float]:
    """ε restricted to the observables, without and with the denoiser."""
    before = biases_of(problem, Program(problem.compiled), plain_parts(problem), corrected=False)
    norms = np.array([operator.norm**2 for operator in problem.operators])

    def mean(biases: Sequence[Bias]) -> float:
        distances = np.array([bias.distance for bias in biases])
        return float(np.mean(distances[norms > 0] / norms[norms > 0])) if norms.any() else 0.0

    return {"epsilon_before": mean(before), "epsilon": mean(after or before), "epsilon_error": 0.0}


def _thinned(history: Sequence[float]) -> list[float]:
    return [float(f"{value:.6g}") for value in history[:: max(1, math.ceil(len(history) / 200))]]


def unmitigated(problem: Problem) -> Denoiser:
    """The denoiser that does nothing."""
    fitted_for = provenance(problem.compiled, observables=problem.labels, window=problem.window)
    fields: dict[str, Any] = _observed_distances(problem, None)
    return Denoiser(
        Table(method="none", objective="observables", gamma=1.0, fitted_for=fitted_for, **fields)
    )


def folded(
    problem: Problem, shots: int, measured: tuple[np.ndarray, np.ndarray] | None = None
) -> Denoiser:
    """Fit a folded denoiser. `measured` gives bases and shares whose shots are already taken."""
    if not problem.observables:
        raise InputError(
            'A folded denoiser is fitted to observables. Give them, or use method="sampled".'
        )
    whole = problem.compiled.width <= problem.window + 2
    most = problem.options.max_bases or (
        min(48 + 16 * len(problem.observables), 128) if whole else 24
    )
    if measured is not None:
        return _folded(problem, shots, most, measured)
    key = (problem.digest, shots, most, problem.options.max_gamma)
    return remembered(key, lambda: _folded(problem, shots, most, None))


def _folded(
    problem: Problem, shots: int, most: int, measured: tuple[np.ndarray, np.ndarray] | None
) -> Denoiser:
    compiled, operators = problem.compiled, problem.operators
    cap = problem.options.max_gamma
    fit = fit_folded(
        compiled,
        operators,
        shots=shots,
        window=problem.window,
        max_bases=most,
        measured=measured,
        variance_caps=[] if cap is None else [cap**2 * v for v in _plain_variances(problem)],
    )
    record = FoldedRecord(
        bases={
            dense_label(basis): float(share)
            for basis, share in zip(fit.bases, fit.shares, strict=True)
        },
        observables=_recorded(problem, fit.parts),
    )
    sums = [PauliSum.total([part.measured for part in row], compiled.width) for row in fit.parts]
    fields: dict[str, Any] = _observed_distances(
        problem, biases_of(problem, Program(compiled), fit.parts)
    )
    table = Table(
        method="folded",
        objective="observables",
        gamma=float(folded_gammas(problem, sums, fit.bases, fit.shares).max()),
        fitted_for=provenance(
            compiled, observables=problem.labels, shots=shots, window=problem.window
        ),
        folded=record,
        history=_thinned(fit.history),
        **fields,
    )
    return Denoiser(table)


def _recorded(problem: Problem, parts: Sequence[Sequence[Part]]) -> list[FoldedObservable]:
    return [
        FoldedObservable(
            label=label,
            parts=[PartRecord(wanted=w.to_dict(), measured=m.to_dict()) for w, m in row],
        )
        for label, row in zip(problem.labels, parts, strict=True)
    ]


def folded_gammas(
    problem: Problem, measured: Sequence[PauliSum], bases: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The factor by which folding raises each observable's standard error at equal shots."""
    scores = problem.compiled.readout.scores
    gammas = np.ones(len(measured))
    for index, (before, found) in enumerate(zip(_plain_variances(problem), measured, strict=True)):
        if before:
            after = found.coefficients**2 * spreads(scores, found.letters)
            after /= shares @ covers(bases, found.letters)
            gammas[index] = math.sqrt(after.sum() / before)
    return gammas


def _plain_variances(problem: Problem) -> list[float]:
    """Each observable's variance for one shot without mitigation, if all bits were random."""
    bases, shares = own_bases(problem.operators)
    return [
        float(np.sum(o.coefficients**2 / (shares @ covers(bases, o.letters))))
        for o in problem.operators
    ]


def sampled(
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
    ansaetze(problem.compiled.device)
    if options.objective == "observables" and not problem.observables:
        raise InputError("The observables objective needs observables. Give them, or leave it out.")
    varying = any(len(operator) for operator in problem.operators)
    observed = varying and options.objective != "frobenius" and len(problem.compiled.segments) == 1
    large = len(problem.observables) > 16 or depth > 2 or problem.compiled.width > 9
    starts = options.starts or (1 if quick else 2 if large else 4)
    effort = Effort(starts, seed, options.max_gamma, quick, warm)

    def compute() -> Denoiser:
        return (
            _observed(problem, shots, depth, effort)
            if observed
            else _frobenius(problem, depth, effort)
        )

    if warm is not None:
        return compute()
    return remembered(
        (problem.digest, observed and shots, depth, effort, options.shared, options.bond_dimension),
        compute,
    )


def _observed(problem: Problem, shots: int, depth: int, effort: Effort) -> Denoiser:
    compiled, blocks = problem.compiled, problem.compiled.blocks()
    layers = half_layers(blocks, compiled.width) * depth
    objective = Observed(compiled, layers, problem.operators, shots=shots, window=problem.window)
    fitted = fit_wall(
        compiled.device,
        layers,
        objective,
        effort,
        errors=expected_errors(blocks),
        shared=bool(problem.options.shared),
    )
    if not fitted.wall.shared:
        fitted.wall.parameters[objective.unfelt, ETA] = 0
    parts, rescaled = plain_parts(problem), None
    if layers and problem.options.max_gamma is None:
        wall = fitted.wall
        matrices = WallChannels(compiled.device, wall.ansatz, layers).matrices(wall.parameters)
        factors, loss = objective.factors(matrices, log_gammas(wall.parameters[:, ETA])[0])
        if loss < _RESCALING_GAIN * fitted.loss:
            each = iter(factors)
            parts = [
                [Part(w, PauliSum(w.letters, next(each) * w.coefficients)) for w, _ in row]
                for row in parts
            ]
            rescaled = _recorded(problem, parts)
    program = Program(compiled, [Stage(fitted.wall, compiled.device)])
    fields: dict[str, Any] = _observed_distances(problem, biases_of(problem, program, parts))
    table = Table(
        method="sampled",
        objective="observables",
        gamma=fitted.wall.gamma,
        fitted_for=provenance(
            compiled, observables=problem.labels, shots=shots, window=problem.window
        ),
        walls=[WallRecord.of(fitted.wall)],
        rescaled=rescaled,
        version=2 if rescaled else 1,
        history=_thinned(fitted.history),
        **fields,
    )
    return Denoiser(table)


def _frobenius(problem: Problem, depth: int, effort: Effort) -> Denoiser:
    compiled, width = problem.compiled, problem.compiled.width
    if effort.max_gamma is not None:
        effort = replace(effort, max_gamma=effort.max_gamma ** (1 / len(compiled.segments)))
    whole = Whole(width, np.random.default_rng([effort.seed, 0xF]), problem.options.bond_dimension)
    found: dict[str, Fitted] = {}
    for index, segment in enumerate(compiled.segments):
        if segment.fingerprint in found:
            continue
        blocks = compiled.blocks(index)
        colours = half_layers(blocks, width)
        shared = problem.options.shared
        found[segment.fingerprint] = fit_wall(
            compiled.device,
            colours * depth,
            whole.objective(blocks, [bond for layer in colours * depth for bond in layer]),
            effort,
            errors=expected_errors(blocks),
            shared=is_uniform(segment.blocks, colours, width) if shared is None else shared,
        )
    fits = [found[segment.fingerprint] for segment in compiled.segments]
    after = []
    for index, fitted in enumerate(fits):
        after += [
            *compiled.blocks(index),
            *unwanted(Stage(fitted.wall, compiled.device).channels()),
        ]
    epsilon, error, discarded = whole.distance(after)
    table = Table(
        method="sampled",
        objective="frobenius",
        gamma=min(math.prod(fitted.wall.gamma for fitted in fits), 1e300),
        epsilon_before=whole.distance(compiled.blocks())[0],
        epsilon=epsilon,
        epsilon_error=error,
        discarded_weight=discarded,
        fitted_for=provenance(compiled),
        walls=[WallRecord.of(fitted.wall) for fitted in fits],
        history=_thinned(fits[0].history),
    )
    return Denoiser(table)
