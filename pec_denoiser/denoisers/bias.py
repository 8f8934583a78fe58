"""The bias that a denoiser leaves under the noise model: over all inputs, and on the user's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import Part, dot, input_weights
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.engine.light_cones import REAL, WIDEST, LightCones, Window
from pec_denoiser.engine.sparse.strings import STRINGS, Images, backpropagate
from pec_denoiser.operators.blocks import expected_errors
from pec_denoiser.operators.paulis import PauliSum, letters_of

#: How many of a part's largest error terms are kept for its overlap with other parts.
_KEPT = 2000
#: Single precision leaves errors of about this size, relative to an observable's norm.
_ROUNDING = 1e-6


class Bias(NamedTuple):
    """What is known beforehand about one observable's systematic error.

    Attributes:
        typical: the root-mean-square bias over Haar-random product inputs, truncation included.
        truncation: the part of that which is due to fitting on a window.
        scale_error: the part of the bias that is proportional to the value, as a share of it.
        signal: the root-mean-square ideal value over the same inputs, constants aside.
        distance: the squared Frobenius distance of the back-propagated operators.
        unseen: the share of the operator's squared norm that leaves what was looked at.
        own: the size of the bias on the user's own input. It may be stated, but choose nothing.
        size: the size of the ideal value on that input, as far as it could be followed.
        escape: the relative error that the unseen share can cause.
        model: how far the value moves between noise models that the data cannot tell apart.
    """

    typical: float = 0.0
    truncation: float = 0.0
    scale_error: float = 0.0
    signal: float = 0.0
    distance: float = 0.0
    unseen: float = 0.0
    own: float = 0.0
    size: float = 0.0
    escape: float = 0.0
    model: float = 0.0

    def escaped(self, measured: float = 0.0) -> float:
        """The error from the unseen share. `measured` is the size of the value, once known."""
        return self.escape * max(self.signal, self.size, measured)

    def stated(self, measured: float = 0.0) -> float:
        """The bias that is reported."""
        return math.hypot(max(self.typical, self.own), self.escaped(measured), self.model)


class _Sums(NamedTuple):
    """One part's share of an observable's bias. Those of several parts add up.

    With Δ the error of the back-propagated operator T, and ⟨·⟩ the mean over random inputs:

    Attributes:
        square: ⟨Δ²⟩.
        moved: the part of that which a smaller window does not show.
        along: ⟨Δ·T⟩.
        signal: ⟨T²⟩.
        distance: ‖Δ‖².
        unseen: the squared norm of what leaves the window.
        escape: the relative error that this causes, times the part's squared norm.
        doubt: ⟨Δ²⟩ between the noise model and its variants.
    """

    square: float
    moved: float
    along: float
    signal: float
    distance: float
    unseen: float = 0.0
    escape: float = 0.0
    doubt: float = 0.0


class _Outcome(NamedTuple):
    """A part's sums, and its largest error terms, each times the root of its weight.

    `own` has a row for each input: the ideal value, the error, and the shift under each variant.
    """

    sums: _Sums
    largest: PauliSum
    own: np.ndarray


def _escape(lost: float, destroyed: float) -> float:
    """The relative error of a value whose operator was not followed in full.

    If the share L of its squared norm was lost, and noise destroys the share d of it, the error is
    about d·L/(1 + 2L): what leaves first adds up coherently, and what leaves later scrambles. The
    form is fitted to Ising and Heisenberg circuits on 12-qubit grids, rings and trees, from bit
    strings, on windows of 6 and 8 qubits. There the true bias was at most 1.4 times the stated one.
    """
    return min(abs(destroyed), 1) * lost / (1 + 2 * lost)


def _sums(error: np.ndarray, target: np.ndarray, weights: np.ndarray) -> _Sums:
    weighted = weights * error
    signal = dot(weights * target, target)
    return _Sums(dot(weighted, error), 0.0, dot(weighted, target), signal, dot(error, error))


@dataclass(frozen=True, eq=False)
class _Job:
    """A part on the window of its fit, on a wider one, and on the first under each variant."""

    part: Part
    small: Window
    large: Window
    variants: list[Window]
    overlaps: bool
    states: Sequence[np.ndarray] = ()

    @property
    def key(self) -> tuple[object, ...]:
        columns = self.large.qubits
        terms = [PauliSum(o.columns(columns), o.coefficients, o.constant) for o in self.part]
        places = tuple(qubit in self.small.qubits for qubit in columns)
        regions = (region.key for region in (self.small, self.large, *self.variants))
        operators = (repr(operator.to_dict()) for operator in terms)
        return (*regions, self.large.exact, places, self.overlaps, *operators)


def _image(region: Window, operator: PauliSum) -> np.ndarray:
    # A fresh copy, so that the propagators of a hundred windows are not all kept.
    return replace(region).backward.apply(operator.vector(region.qubits, REAL), overwrite=True)


def _mean(operator: np.ndarray, state: np.ndarray) -> float:
    """The mean of 4^n Pauli coefficients in a product state."""
    for bloch in state[::-1].astype(operator.dtype):
        operator = bloch @ operator.reshape(4, -1)
    return float(operator[0])


def _on_windows(job: _Job) -> _Outcome:
    small, large, (wanted, measured) = job.small, job.large, job.part
    weights, target = input_weights(large.width), large.target(wanted)
    error = _image(large, measured)
    near = _image(small, measured) if small.width < large.width else error.copy()
    error -= target
    sums = _sums(error, target, weights)
    own = [[_mean(vector, state) for state in job.states] for vector in (target, error)]

    inside = [large.qubits.index(qubit) for qubit in small.qubits]
    for variant in job.variants:
        shift = _image(variant, measured) - near
        own.append([_mean(shift, state[inside]) for state in job.states])
        doubt = dot(input_weights(small.width) * shift, shift) / len(job.variants)
        sums = sums._replace(doubt=sums.doubt + doubt)
    if small.width < large.width:
        near -= small.target(wanted)
        before = dot(input_weights(small.width) * near, near)
        # What the wider window adds is independent of the rest, so it is the gain in ⟨Δ²⟩. Where
        # the bias falls instead, its fall is the measure of how far from converged it is.
        drop = math.sqrt(before) - math.sqrt(sums.square)
        sums = sums._replace(moved=drop**2 if drop > 0 else sums.square - before)
    if (leak := large.leak(wanted)) > 10 * _ROUNDING:
        survives = dot(_image(large, wanted), target) / wanted.norm**2
        escape = _escape(leak, 1 - survives)
        sums = sums._replace(unseen=leak * wanted.norm**2, escape=escape * wanted.norm**2)

    kept = min(_KEPT, len(error)) if job.overlaps else 0
    indices = np.argpartition(-weights * error**2, kept - 1)[:kept] if kept else np.zeros(0, int)
    values = error[indices] * np.sqrt(weights[indices])
    largest = PauliSum.collect(letters_of(indices, large.width), values)
    return _Outcome(sums, largest, np.transpose(own))


def _by_strings(
    light_cones: LightCones, variants: Sequence[LightCones], part: Part, state: np.ndarray
) -> _Outcome:
    """The same for an operator that is followed string by string, with few strings and more."""

    def followed(circuit: LightCones, most: int) -> tuple[Images, np.ndarray, PauliSum]:
        images = backpropagate(circuit.blocks, part.wanted, [part.measured], most=most)
        error = images.noisy[0] - images.ideal
        return images, error, PauliSum.collect(images.letters, error * np.sqrt(images.weights))

    def apart(first: PauliSum, second: PauliSum) -> float:
        opposite = PauliSum(second.letters, -second.coefficients, -second.constant)
        return _square(PauliSum.total([first, opposite], first.width))

    most = max(STRINGS, 2 * len(part.measured))
    coarse, coarse_error, few = followed(light_cones, most)
    images, error, many = followed(light_cones, 4 * most)
    means = images.means(state)
    own, doubt = [images.ideal @ means, error @ means], 0.0
    for variant in variants:
        other, other_error, weighted = followed(variant, most)
        own.append(other_error @ other.means(state) - coarse_error @ coarse.means(state))
        doubt += apart(weighted, few) / len(variants)

    sums, moved = _sums(error, images.ideal, images.weights), apart(many, few)
    unseen = images.lost * part.wanted.norm**2
    # The strings that were dropped are the many long ones, which feel nearly every error.
    cone = set(light_cones.cone(part.wanted.support))
    errors = expected_errors(b for b in light_cones.blocks if cone.issuperset(b.qubits))
    escape = _escape(images.lost, math.expm1(-abs(errors))) * part.wanted.norm**2
    sums = sums._replace(
        square=sums.square + moved, moved=moved, unseen=unseen, escape=escape, doubt=doubt
    )
    return _Outcome(sums, many, np.array([own]))


def predict(
    light_cones: LightCones,
    observables: Sequence[Sequence[Part]],
    window: int,
    start: np.ndarray,
    variants: Sequence[LightCones] = (),
) -> list[Bias]:
    """The bias of each observable, given as its parts.

    Where a light cone is wider than `window`, the bias is found on that window and on one two
    qubits wider. The wider one gives the bias, and the change the truncation error.

    Args:
        start: the user's input, as one Pauli vector a qubit.
        variants: the circuit under other noise that is as likely as the model's.
    """
    affordable = WIDEST if sum(map(len, observables)) <= WIDEST else 0
    grown, state = min(window + 2, WIDEST), light_cones.wires.state(start)
    rows = [_joined(parts, light_cones, window) for parts in observables]
    alike: dict[object, list[_Job]] = {}
    outcomes: dict[int, _Outcome] = {}
    for parts in rows:
        for part in parts:
            support = _support([part])
            cone = len(light_cones.cone(support))
            wide = len(support) > WIDEST or cone > max(affordable, grown)
            if len(support) > WIDEST or (wide and light_cones.escapes(part.wanted, window)):
                outcomes[id(part)] = _by_strings(light_cones, variants, part, state)
                continue
            small = light_cones.region(support, window)
            wider = cone if cone <= affordable else max(grown, min(small.width + 1, WIDEST))
            large = small if small.exact else light_cones.region(support, wider)
            others = [variant.region(support, window) for variant in variants]
            job = _Job(part, small, large, others, len(parts) > 1)
            alike.setdefault(job.key, []).append(job)

    groups = list(alike.values())
    tasks = [
        replace(jobs[0], states=[state[list(job.large.qubits)] for job in jobs]) for jobs in groups
    ]
    for jobs, found in zip(
        groups, run_tasks(_on_windows, tasks, "Predicting the bias"), strict=True
    ):
        for job, own in zip(jobs, found.own, strict=True):
            largest = found.largest.moved(job.large.qubits, light_cones.wires.width)
            outcomes[id(job.part)] = _Outcome(found.sums, largest, own[None])
    return [_combined(parts, [outcomes[id(part)] for part in parts]) for parts in rows]


def _support(parts: Sequence[Part]) -> set[int]:
    return {qubit for part in parts for operator in part for qubit in operator.support}


def _joined(parts: Sequence[Part], light_cones: LightCones, window: int) -> Sequence[Part]:
    """One part for all, if its light cone fits in the window."""
    if len(parts) < 2 or len(light_cones.cone(_support(parts))) > window:
        return parts
    width = parts[0].wanted.width
    return [Part(*(PauliSum.total(side, width) for side in zip(*parts, strict=True)))]


def _square(operator: PauliSum) -> float:
    return operator.norm**2 + operator.constant**2


def _combined(parts: Sequence[Part], outcomes: Sequence[_Outcome]) -> Bias:
    """Add the parts' errors: their own squares exactly, their overlaps from the largest terms."""
    if not parts:
        return Bias()
    sums = _Sums(*np.sum([outcome.sums for outcome in outcomes], axis=0).tolist())
    value, error, *shifts = np.sum([outcome.own[0] for outcome in outcomes], axis=0).tolist()
    square, norm = sums.square, sum(part.wanted.norm**2 for part in parts)
    if len(parts) > 1:
        errors = [outcome.largest for outcome in outcomes]
        square += _square(PauliSum.total(errors, errors[0].width)) - sum(map(_square, errors))
    resolved = square > _ROUNDING**2 * max(sums.signal, _ROUNDING * norm)
    return Bias(
        typical=math.sqrt(square) if resolved else 0.0,
        truncation=math.sqrt(sums.moved),
        scale_error=sums.along / sums.signal if sums.signal else 0.0,
        signal=math.sqrt(sums.signal),
        distance=sums.distance,
        unseen=sums.unseen / norm,
        own=abs(error) if abs(error) > _ROUNDING * math.sqrt(norm) else 0.0,
        size=abs(value),
        escape=sums.escape / norm,
        model=math.sqrt(max(sums.doubt, float(np.mean(np.square(shifts or [0]))))),
    )


def biases_of(
    problem: Problem,
    denoised: DenoisedCircuit,
    parts: Sequence[Sequence[Part]],
    *,
    corrected: bool = True,
) -> list[Bias]:
    """The predicted bias of measuring `parts` after `denoised`, on the problem's own noise."""
    walls = [(s.wall.layers, s.wall.ansatz, s.wall.parameters.tobytes()) for s in denoised.stages]
    terms = [[[operator.to_dict() for operator in part] for part in row] for row in parts]

    compiled = problem.compiled

    def compute() -> list[Bias]:
        readout = compiled.readout.blocks(corrected=corrected)
        light_cones, *variants = (
            LightCones([*replace(denoised, compiled=each).blocks(), *readout], compiled.width)
            for each in (compiled, *(compiled.variants if corrected else ()))
        )
        return predict(light_cones, parts, problem.window, compiled.input_state, variants)

    start = compiled.input_state.tobytes()
    return remembered((problem.digest, corrected, start, hash(repr((walls, terms)))), compute)
