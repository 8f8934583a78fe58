"""The bias that a denoiser leaves, predicted under the noise model and averaged over inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pec_denoiser.fitting.folded import Part
from pec_denoiser.fitting.metric import dot, input_weights
from pec_denoiser.fitting.regions import REAL, WIDEST, Lattice, Region
from pec_denoiser.model.paulis import PauliSum, letters_of
from pec_denoiser.tasks import run_tasks

#: How many of a part's largest error terms are kept for its overlap with other parts.
_KEPT = 2000


class Bias(NamedTuple):
    """What is known beforehand about one observable's systematic error.

    Attributes:
        typical: the root-mean-square bias over Haar-random product inputs, truncation included.
        truncation: how much the bias moved when the window was grown; 0 without truncation.
        scale_error: the part of the bias that is proportional to the value, as a share of it.
        signal: the root-mean-square ideal value over the same inputs, constants aside.
        distance: the squared Frobenius distance of the back-propagated operators.
    """

    typical: float = 0.0
    truncation: float = 0.0
    scale_error: float = 0.0
    signal: float = 0.0
    distance: float = 0.0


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


class _Outcome(NamedTuple):
    square: float
    moved: float
    along: float
    signal: float
    distance: float
    indices: np.ndarray
    values: np.ndarray


def _error(region: Region, part: Part) -> tuple[np.ndarray, np.ndarray]:
    target = region.target(part.wanted)
    error = region.backward.apply(part.measured.vector(region.qubits, REAL), overwrite=True)
    error -= target
    return error, target


def _evaluate(job: _Job) -> _Outcome:
    # Fresh copies, so that the propagators of a hundred windows are not all kept.
    small, large = (Region(r.qubits, r.blocks, r.exact) for r in (job.small, job.large))
    weights = input_weights(large.width)
    error, target = _error(large, job.part)
    weighted = weights * error
    square, moved = dot(weighted, error), 0.0
    if small.width < large.width:
        near = _error(small, job.part)[0]
        change = error.reshape((4,) * large.width).copy()
        inside = tuple(slice(None) if q in small.qubits else 0 for q in reversed(large.qubits))
        change[inside] -= near.reshape((4,) * small.width)
        moved = dot(weights * change.ravel(), change.ravel())
        if not large.exact:
            square = max(square, dot(input_weights(small.width) * near, near) + moved)
    target[0] = 0
    kept = min(_KEPT, len(error)) if job.overlaps else 0
    indices = np.argpartition(-weighted * error, kept - 1)[:kept] if kept else np.zeros(0, int)
    return _Outcome(
        square,
        moved,
        dot(weighted, target),
        dot(weights * target, target),
        dot(error, error),
        indices,
        error[indices] * np.sqrt(weights[indices]),
    )


def predict(lattice: Lattice, observables: Sequence[Sequence[Part]], window: int) -> list[Bias]:
    """The bias of each observable, given as its parts.

    Where a light cone is wider than `window`, the bias is found on that window and on one two
    qubits wider, and the change between them is the truncation error.
    """
    affordable = WIDEST if sum(map(len, observables)) <= WIDEST else 0
    grown = min(window + 2, WIDEST)
    jobs: list[list[_Job]] = []
    for parts in observables:
        if len(parts) > 1 and len(lattice.cone(_support(parts))) <= window:
            width = parts[0].wanted.width
            parts = [Part(*(PauliSum.total(side, width) for side in zip(*parts, strict=True)))]
        jobs.append([])
        for part in parts:
            support = _support([part])
            small = lattice.region(support, window)
            cone = len(lattice.cone(support))
            wider = cone if cone <= affordable else max(grown, min(small.width + 1, WIDEST))
            large = small if small.exact else lattice.region(support, wider)
            jobs[-1].append(_Job(part, small, large, len(parts) > 1))
    distinct = {job.key: job for row in jobs for job in row}
    found = run_tasks(_evaluate, list(distinct.values()), "Predicting the bias")
    outcomes = dict(zip(distinct, found, strict=True))
    return [_combined(row, [outcomes[job.key] for job in row]) for row in jobs]


def _support(parts: Sequence[Part]) -> set[int]:
    return {qubit for part in parts for operator in part for qubit in operator.support}


def _combined(jobs: Sequence[_Job], outcomes: Sequence[_Outcome]) -> Bias:
    """Add the parts' errors: their own squares exactly, their overlaps from the largest terms."""
    if not jobs:
        return Bias()
    square, moved, along, signal, distance = np.sum([o[:5] for o in outcomes], axis=0).tolist()
    if len(jobs) > 1:
        width = jobs[0].part.wanted.width
        errors = [
            PauliSum.collect(letters_of(o.indices, job.large.width), o.values).moved(
                job.large.qubits, width
            )
            for job, o in zip(jobs, outcomes, strict=True)
        ]
        whole = PauliSum.total(errors, width)
        square += whole.norm**2 + whole.constant**2
        square -= sum(error.norm**2 + error.constant**2 for error in errors)
    scale_error = along / signal if signal > 1e-12 else 0.0
    # Single precision leaves about 1e-7 where the true bias is zero.
    floor = 1e-12 * sum(job.part.wanted.norm**2 for job in jobs)
    typical = math.sqrt(square) if square > floor * max(signal, 1e-6) else 0.0
    return Bias(typical, math.sqrt(moved), scale_error, math.sqrt(signal), distance)
