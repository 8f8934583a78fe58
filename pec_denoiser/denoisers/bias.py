"""The bias that a denoiser leaves under the noise model: over all inputs, and on the user's."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import Part, input_weights
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.engine.dense.engine import WIDEST
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.protocol import Engine, Strings, ask_once
from pec_denoiser.operators.paulis import PauliSum, dot

#: How many of a part's largest error terms are kept for its overlap with other parts.
_KEPT = 2000
#: Single precision leaves errors of about this size, relative to an observable's norm.
_ROUNDING = 1e-6
#: About how many operators on a window are in memory while its bias is found.
_OPERATORS_HELD = 16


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
        doubt: the relative error of the value that an uncertain strength of the noise causes.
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
    doubt: float = 0.0

    def escaped(self, measured: float = 0.0) -> float:
        """The error from the unseen share. `measured` is the size of the value, once known."""
        return self.escape * max(self.signal, self.size, measured)

    def stated(self, measured: float = 0.0) -> float:
        """The bias that is reported."""
        doubted = self.doubt * max(self.signal, self.size, measured)
        return math.hypot(max(self.typical, self.own), self.escaped(measured), self.model, doubted)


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


def escape_error(lost: float, destroyed: float) -> float:
    """The relative error of a value whose operator was not followed in full.

    If the share L of its squared norm was lost, and noise destroys the share d of it, the error is
    about d·L/(1 + 2L): what leaves first adds up coherently, and what leaves later scrambles. The
    form is fitted to Ising and Heisenberg circuits on 12-qubit grids, rings and trees, from bit
    strings, on windows of 6 and 8 qubits. There the true bias was at most 1.4 times the stated one.
    """
    return min(abs(destroyed), 1) * lost / (1 + 2 * lost)


def _errors(engine: Engine, part: Part) -> tuple[Strings, np.ndarray, np.ndarray, np.ndarray]:
    """The strings, the ideal operator T, the error Δ, and the weight of each string."""
    wanted, measured = (side.on(engine.window.qubits) for side in part[:2])
    strings, target, (noisy,) = engine.backpropagate(wanted, [measured])
    return strings, target, noisy - target, input_weights(strings, wanted.width)


def _predicted(
    part: Part,
    small: Engine,
    large: Engine,
    variants: list[Engine],
    overlaps: bool,
    states: list[np.ndarray],
) -> _Outcome:
    """A part's errors by the engine of its fit, a better one, and the first under variants."""
    qubits = list(large.window.qubits)
    strings, target, error, weights = found = _errors(large, part)
    weighted, signal = weights * error, dot(weights * target, target)
    sums = _Sums(dot(weighted, error), 0.0, dot(weighted, target), signal, dot(error, error))
    own = np.array([[dot(m, target), dot(m, error)] for m in (strings.means(s) for s in states)])
    inside = [qubits.index(qubit) for qubit in small.window.qubits]
    near = found if small.key == large.key else _errors(small, part)
    before = dot(near[3] * near[2], near[2])
    # What the better engine adds is independent of the rest, so it is the gain in ⟨Δ²⟩. Where
    # the bias falls instead, its fall is the measure of how far from converged it is.
    drop = math.sqrt(before) - math.sqrt(sums.square)
    sums = sums._replace(moved=drop**2 if drop > 0 else sums.square - before)
    for variant in variants:
        other = _errors(variant, part)
        shifts = [
            dot(other[0].means(s[inside]), other[2]) - dot(near[0].means(s[inside]), near[2])
            for s in states
        ]
        own = np.column_stack([own, shifts])
        if small.fixed_strings:
            apart = dot(near[3], (other[2] - near[2]) ** 2)
        else:
            apart = _square(
                PauliSum.total([_largest(*other), _largest(*near).scaled(-1)], len(inside))
            )
        sums = sums._replace(doubt=sums.doubt + apart / len(variants))
    leak, square = large.leak(part.wanted.on(qubits)), part.wanted.norm**2
    if leak.share > 10 * _ROUNDING:
        sums = sums._replace(unseen=leak.share * square, escape=escape_error(*leak) * square)
    return _Outcome(sums, _largest(*found, _KEPT * overlaps), own)


def _largest(
    strings: Strings, _: np.ndarray, error: np.ndarray, weights: np.ndarray, count: int = _KEPT
) -> PauliSum:
    """The terms of Δ that count most, each times the root of its weight."""
    sizes, count = error * np.sqrt(weights), min(count, len(error))
    rows = np.argpartition(-np.abs(sizes), count - 1)[:count] if count else np.zeros(0, int)
    return PauliSum.collect(strings.letters(rows), sizes[rows])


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
    # A whole light cone of 12 qubits takes a second, which a dozen parts can afford.
    whole = WIDEST if sum(map(len, observables)) <= WIDEST else 0
    state, width = light_cones.wires.state(start), light_cones.wires.width
    rows = [_joined(parts, light_cones, window) for parts in observables]
    jobs, keys = [], []
    states: dict[Hashable, list[np.ndarray]] = {}
    for parts in rows:
        for part in parts:
            how = (part.wanted, _support([part]), window, whole)
            small, large = light_cones.engines(*how)
            others = [variant.engines(*how)[0] for variant in variants]
            qubits = large.window.qubits
            places = tuple(qubit in small.window.qubits for qubit in qubits)
            terms = ((side.on(qubits).key, side.constant) for side in part[:2])
            keys.append(
                (*(each.key for each in (small, large, *others)), places, len(parts) > 1, *terms)
            )
            states.setdefault(keys[-1], []).append(state[list(qubits)])
            jobs.append((part, small, large, others, len(parts) > 1, states[keys[-1]]))
    outcomes, turn = [], Counter[Hashable]()
    numbers = _OPERATORS_HELD * max((job[2].size for job in jobs), default=0)
    answers = ask_once(_predicted, jobs, keys, "Predicting the bias", numbers=numbers)
    for key, job, found in zip(keys, jobs, answers, strict=True):
        largest = found.largest.moved(job[2].window.qubits, width)
        outcomes.append(_Outcome(found.sums, largest, found.own[turn[key], None]))
        turn[key] += 1
    each = iter(outcomes)
    return [_combined(parts, [next(each) for _ in parts]) for parts in rows]


def _support(parts: Sequence[Part]) -> set[int]:
    return {qubit for part in parts for operator in part[:2] for qubit in operator.support}


def _joined(parts: Sequence[Part], light_cones: LightCones, window: int) -> Sequence[Part]:
    """One part for all, if its light cone fits in the window."""
    if len(parts) < 2 or len(light_cones.cone(_support(parts))) > window:
        return parts
    width = parts[0].wanted.width
    wanted, measured = (
        PauliSum.total(sides, width) for sides in zip(*(p[:2] for p in parts), strict=True)
    )
    return [Part(wanted, measured)]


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
    terms = [[(side.key, side.constant) for part in row for side in part[:2]] for row in parts]

    compiled = problem.compiled

    def compute() -> list[Bias]:
        readout = compiled.readout.blocks(corrected=corrected)
        light_cones, *variants = (
            LightCones(
                [*replace(denoised, compiled=each).blocks(), *readout],
                compiled.width,
                problem.options.max_strings,
            )
            for each in (compiled, *(compiled.variants if corrected else ()))
        )
        return predict(light_cones, parts, problem.window, compiled.input_state, variants)

    start = compiled.input_state.tobytes()
    return remembered((problem.digest, corrected, start, digest(repr((walls, terms)))), compute)
