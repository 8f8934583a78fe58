"""The bias that a denoiser leaves, predicted under the noise model and averaged over inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pec_denoiser.fitting.folded import Part
from pec_denoiser.fitting.metric import dot, input_weights
from pec_denoiser.fitting.regions import REAL, WIDEST, Lattice, Region
from pec_denoiser.fitting.strings import STRINGS, taken_back
from pec_denoiser.model.paulis import PauliSum, letters_of
from pec_denoiser.tasks import run_tasks

#: How many of a part's largest error terms are kept for its overlap with other parts.
_KEPT = 2000


class Bias(NamedTuple):
    """What is known beforehand about one observable's systematic error.

    Attributes:
        typical: the root-mean-square bias over Haar-random product inputs, truncation included.
        truncation: the part of that which is due to fitting on a window.
        scale_error: the part of the bias that is proportional to the value, as a share of it.
        signal: the root-mean-square ideal value over the same inputs, constants aside.
        distance: the squared Frobenius distance of the back-propagated operators.
        unseen: the share of the operator's squared norm that reaches past what was looked at.
    """

    typical: float = 0.0
    truncation: float = 0.0
    scale_error: float = 0.0
    signal: float = 0.0
    distance: float = 0.0
    unseen: float = 0.0


class _Outcome(NamedTuple):
    """Sums for one part, and its largest error terms, each times the root of its weight."""

    square: float
    moved: float
    along: float
    signal: float
    distance: float
    unseen: float
    largest: PauliSum


def _outcome(
    error: np.ndarray, target: np.ndarray, weights: np.ndarray, wanted: PauliSum
) -> _Outcome:
    """The sums without truncation. The identity is the first string."""
    varying = target * (dot(target[1:], target[1:]) > 1e-8 * wanted.norm**2)
    varying[0] = 0
    weighted = weights * error
    square, along, signal = (
        dot(weighted, error),
        dot(weighted, varying),
        dot(weights * varying, varying),
    )
    return _Outcome(square, 0.0, along, signal, dot(error, error), 0.0, wanted.select([]))


@dataclass(frozen=True, eq=False)
class _Job:
    part: Part
    small: Region
    large: Region
    overlaps: bool

    @property
    def key(self) -> tuple[object, ...]:
        columns = list(self.large.qubits)
        terms = [PauliSum(o.letters[:, columns], o.coefficients, o.constant) for o in self.part]
        places = tuple(qubit in self.small.qubits for qubit in columns)
        regions = (self.small.key, self.large.key, self.large.exact, places, self.overlaps)
        return (*regions, *(repr(operator.to_dict()) for operator in terms))


def _error(region: Region, part: Part) -> tuple[np.ndarray, np.ndarray]:
    # A fresh copy, so that the propagators of a hundred windows are not all kept.
    region = replace(region)
    target = region.target(part.wanted)
    error = region.backward.apply(part.measured.vector(region.qubits, REAL), overwrite=True)
    error -= target
    return error, target


def _on_windows(job: _Job) -> _Outcome:
    small, large = job.small, job.large
    weights = input_weights(large.width)
    error, target = _error(large, job.part)
    found = _outcome(error, target, weights, job.part.wanted)
    if small.width < large.width:
        near = _error(small, job.part)[0]
        before = dot(input_weights(small.width) * near, near)
        # What a fit overlooked adds in squares. A small window can also overstate the bias, by
        # keeping an operator short, and then the plain drop shows how far it has to go.
        drop = math.sqrt(before) - math.sqrt(found.square)
        found = found._replace(moved=drop**2 if drop > 0 else abs(found.square - before))
        if not large.exact:
            inside = tuple(slice(None) if q in small.qubits else 0 for q in reversed(large.qubits))
            held = target.reshape((4,) * large.width)[inside]
            unseen = dot(target, target) - dot(held, held)
            found = found._replace(unseen=unseen)
    kept = min(_KEPT, len(error)) if job.overlaps else 0
    indices = np.argpartition(-weights * error**2, kept - 1)[:kept] if kept else np.zeros(0, int)
    values = error[indices] * np.sqrt(weights[indices])
    return found._replace(largest=PauliSum.collect(letters_of(indices, large.width), values))


def _by_strings(lattice: Lattice, part: Part) -> _Outcome:
    errors = []
    for most in (STRINGS, 4 * STRINGS):
        images = taken_back(lattice.blocks, part.wanted, [part.measured], most=most)
        error = images.noisy[0] - images.ideal
        errors.append(PauliSum.collect(images.letters, error * np.sqrt(images.weights)))
    few, many = errors
    change = PauliSum.total(
        [many, PauliSum(few.letters, -few.coefficients, -few.constant)], few.width
    )
    found = _outcome(error, images.ideal, images.weights, part.wanted)
    moved, unseen = _square(change), images.lost * part.wanted.norm**2
    return found._replace(square=found.square + moved, moved=moved, unseen=unseen, largest=many)


def predict(lattice: Lattice, observables: Sequence[Sequence[Part]], window: int) -> list[Bias]:
    """The bias of each observable, given as its parts.

    Where a light cone is wider than `window`, the bias is found on that window and on one two
    qubits wider. The wider one gives the bias, and the change the truncation error.
    """
    affordable = WIDEST if sum(map(len, observables)) <= WIDEST else 0
    grown = min(window + 2, WIDEST)
    rows = [_joined(parts, lattice, window) for parts in observables]
    jobs: dict[int, _Job] = {}
    for parts in rows:
        for part in parts:
            support = _support([part])
            cone = len(lattice.cone(support))
            if cone > max(affordable, grown) and lattice.escapes(part.wanted, window):
                continue
            small = lattice.region(support, window)
            wider = cone if cone <= affordable else max(grown, min(small.width + 1, WIDEST))
            large = small if small.exact else lattice.region(support, wider)
            jobs[id(part)] = _Job(part, small, large, len(parts) > 1)
    distinct = {job.key: job for job in jobs.values()}
    found = run_tasks(_on_windows, list(distinct.values()), "Predicting the bias")
    outcomes = dict(zip(distinct, found, strict=True))

    def outcome(part: Part) -> _Outcome:
        if id(part) not in jobs:
            return _by_strings(lattice, part)
        job = jobs[id(part)]
        local = outcomes[job.key]
        return local._replace(largest=local.largest.moved(job.large.qubits, part.wanted.width))

    return [_combined(parts, [outcome(part) for part in parts]) for parts in rows]


def _support(parts: Sequence[Part]) -> set[int]:
    return {qubit for part in parts for operator in part for qubit in operator.support}


def _joined(parts: Sequence[Part], lattice: Lattice, window: int) -> Sequence[Part]:
    """One part for all, if its light cone fits in the window."""
    if len(parts) < 2 or len(lattice.cone(_support(parts))) > window:
        return parts
    width = parts[0].wanted.width
    return [Part(*(PauliSum.total(side, width) for side in zip(*parts, strict=True)))]


def _square(operator: PauliSum) -> float:
    return operator.norm**2 + operator.constant**2


def _combined(parts: Sequence[Part], outcomes: Sequence[_Outcome]) -> Bias:
    """Add the parts' errors: their own squares exactly, their overlaps from the largest terms."""
    if not parts:
        return Bias()
    sums = np.sum([outcome[:-1] for outcome in outcomes], axis=0).tolist()
    square, moved, along, signal, distance, unseen = sums
    if len(parts) > 1:
        errors = [outcome.largest for outcome in outcomes]
        square += _square(PauliSum.total(errors, parts[0].wanted.width)) - sum(map(_square, errors))
    norm = sum(part.wanted.norm**2 for part in parts)
    # Single precision leaves about 1e-7 where the true bias is zero.
    typical = math.sqrt(square) if square > 1e-12 * max(signal, 1e-6 * norm) else 0.0
    scale_error = along / signal if signal else 0.0
    return Bias(
        typical, math.sqrt(moved), scale_error, math.sqrt(signal), distance, max(unseen / norm, 0)
    )
