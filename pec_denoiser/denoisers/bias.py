"""The bias that a denoiser leaves under the noise model: over all inputs, and on the user's."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.loss import Part, input_weights
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.engine.dense.engine import WIDEST
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.protocol import Engine, Strings, ask_once
from pec_denoiser.operators.paulis import PauliSum, dot

#: How many of a part's largest error terms are kept for its overlap with other parts. The
#: overlaps only correct the sum of squares, which is exact.
_KEPT = 2000
#: Single precision leaves errors of about this size, relative to an observable's norm.
_ROUNDING = 1e-6
#: About how many operators on a window are in memory while its bias is found.
_OPERATORS_HELD = 16


@dataclass(frozen=True)
class Bias:
    """What a noise model predicts of one observable's systematic error.

    `estimation/reading.py` turns this into the parts of an `ErrorBudget`.

    Attributes:
        typical: the root-mean-square bias over Haar-random product inputs, truncation included.
        truncation: the part of that which is due to fitting on a window.
        scale_error: the part of the bias that is proportional to the value, as a share of it.
        signal: the root-mean-square ideal value over the same inputs, constants aside.
        distance: the squared Frobenius distance of the back-propagated operators.
        lost: the share of the operator's squared norm that the engine lost.
        on_input: the bias on the user's input, with its sign. It may be stated, but choose nothing.
        input_value: the size of the ideal value on that input, as far as the engine kept it.
        lost_error: the relative error that the lost share can cause.
        ambiguity: how far the value moves between noise models that the data cannot tell apart.
        strength_error: the relative error that an uncertain strength of the noise causes.
    """

    typical: float = 0.0
    truncation: float = 0.0
    scale_error: float = 0.0
    signal: float = 0.0
    distance: float = 0.0
    lost: float = 0.0
    on_input: float = 0.0
    input_value: float = 0.0
    lost_error: float = 0.0
    ambiguity: float = 0.0
    strength_error: float = 0.0


class _Sums(NamedTuple):
    """One part's share of an observable's bias. Those of several parts add up.

    With Δ the error of the back-propagated operator T, and ⟨·⟩ the mean over random inputs:

    Attributes:
        square: ⟨Δ²⟩.
        moved: the part of that which a smaller window does not show.
        along: ⟨Δ·T⟩.
        signal: ⟨T²⟩.
        distance: ‖Δ‖².
        lost: the squared norm of what leaves the window.
        lost_error: the relative error that this causes, times the part's squared norm.
        ambiguity: ⟨Δ²⟩ between the noise model and its variants.
    """

    square: float
    moved: float
    along: float
    signal: float
    distance: float
    lost: float = 0.0
    lost_error: float = 0.0
    ambiguity: float = 0.0


class _PartBias(NamedTuple):
    """A part's sums, and its largest error terms, each times the root of its weight.

    `on_inputs` has a row for each input: the ideal value, the error, and the shift under each
    variant.
    """

    sums: _Sums
    largest: PauliSum
    on_inputs: np.ndarray


def escape_error(lost: float, destroyed: float) -> float:
    """The relative error of a value whose operator the engine did not keep in full.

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
) -> _PartBias:
    """A part's errors by the engine of its fit, a better one, and the first under variants."""
    qubits = list(large.window.qubits)
    strings, target, error, weights = found = _errors(large, part)
    weighted, signal = weights * error, dot(weights * target, target)
    sums = _Sums(dot(weighted, error), 0.0, dot(weighted, target), signal, dot(error, error))
    on_inputs = np.array(
        [[dot(m, target), dot(m, error)] for m in (strings.means(s) for s in states)]
    )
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
        on_inputs = np.column_stack([on_inputs, shifts])
        if small.fixed_strings:
            apart = dot(near[3], (other[2] - near[2]) ** 2)
        else:
            apart = _square(
                PauliSum.total([_largest(*other), _largest(*near).scaled(-1)], len(inside))
            )
        sums = sums._replace(ambiguity=sums.ambiguity + apart / len(variants))
    leak, square = large.leak(part.wanted.on(qubits)), part.wanted.norm**2
    if leak.share > 10 * _ROUNDING:
        sums = sums._replace(lost=leak.share * square, lost_error=escape_error(*leak) * square)
    return _PartBias(sums, _largest(*found, _KEPT * overlaps), on_inputs)


def _largest(
    strings: Strings, _: np.ndarray, error: np.ndarray, weights: np.ndarray, count: int = _KEPT
) -> PauliSum:
    """The terms of Δ that count most, each times the root of its weight."""
    sizes, count = error * np.sqrt(weights), min(count, len(error))
    rows = np.argpartition(-np.abs(sizes), count - 1)[:count] if count else np.zeros(0, int)
    return PauliSum.collect(strings.letters(rows), sizes[rows])


def _biases(model: CircuitModel, observables: Sequence[Sequence[Part]]) -> list[Bias]:
    light_cones, window = model.light_cones, model.window
    variants = [LightCones(blocks, model.width, model.max_strings) for blocks in model.variants]
    # A whole light cone of 12 qubits takes a second, which a dozen parts can afford.
    whole = WIDEST if sum(map(len, observables)) <= WIDEST else 0
    state, width = light_cones.wires.state(model.state), light_cones.wires.width
    rows = [_joined(parts, light_cones, window) for parts in observables]
    tasks, keys = [], []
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
            tasks.append((part, small, large, others, len(parts) > 1, states[keys[-1]]))
    part_biases, turn = [], Counter[Hashable]()
    numbers = _OPERATORS_HELD * max((task[2].size for task in tasks), default=0)
    answers = ask_once(_predicted, tasks, keys, "Predicting the bias", numbers=numbers)
    for key, task, found in zip(keys, tasks, answers, strict=True):
        largest = found.largest.moved(task[2].window.qubits, width)
        part_biases.append(_PartBias(found.sums, largest, found.on_inputs[turn[key], None]))
        turn[key] += 1
    each = iter(part_biases)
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


def _combined(parts: Sequence[Part], part_biases: Sequence[_PartBias]) -> Bias:
    """Add the parts' errors: their own squares exactly, their overlaps from the largest terms."""
    if not parts:
        return Bias()
    sums = _Sums(*np.sum([each.sums for each in part_biases], axis=0).tolist())
    value, error, *shifts = np.sum([each.on_inputs[0] for each in part_biases], axis=0).tolist()
    square, norm = sums.square, sum(part.wanted.norm**2 for part in parts)
    if len(parts) > 1:
        errors = [each.largest for each in part_biases]
        square += _square(PauliSum.total(errors, errors[0].width)) - sum(map(_square, errors))
    resolved = square > _ROUNDING**2 * max(sums.signal, _ROUNDING * norm)
    return Bias(
        typical=math.sqrt(square) if resolved else 0.0,
        truncation=math.sqrt(sums.moved),
        scale_error=sums.along / sums.signal if sums.signal else 0.0,
        signal=math.sqrt(sums.signal),
        distance=sums.distance,
        lost=sums.lost / norm,
        on_input=error if abs(error) > _ROUNDING * math.sqrt(norm) else 0.0,
        input_value=abs(value),
        lost_error=sums.lost_error / norm,
        ambiguity=math.sqrt(max(sums.ambiguity, float(np.mean(np.square(shifts or [0]))))),
    )


def biases_under(model: CircuitModel, observables: Sequence[Sequence[Part]]) -> list[Bias]:
    """The bias of each observable, given as its parts.

    Where a light cone is wider than the window, the bias is found on that window and on one two
    qubits wider. The wider one gives the bias, and the change the truncation error.
    """
    return remembered((model.key(), key_of(observables)), lambda: _biases(model, observables))


def key_of(observables: Sequence[Sequence[Part]]) -> str:
    """Equal for the same parts, with the same operators measured at every gain."""
    sides = [[(*part[:2], *(part.amplified or ())) for part in parts] for parts in observables]
    return digest(repr([[[(o.key, o.constant) for o in part] for part in row] for row in sides]))
