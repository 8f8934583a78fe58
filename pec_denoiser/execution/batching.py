"""Circuits with any numbers of shots, split into jobs that have one shot count each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.errors import InputError
from pec_denoiser.execution.limits import Limits

#: No circuit takes more than this part of all shots in a row, so that drift averages out.
_LONGEST_STRETCH = 1 / 32
#: This many shots in a row are always allowed: they take less time than loading a circuit.
_SHORT_STRETCH = 100
#: In choosing a shot count, one more job is taken to cost as much as this many more rows.
_ROWS_A_JOB = 300
#: The shot counts that are tried divide one of this many of the commonest numbers of shots.
_COMMONEST = 8


class Chunk(NamedTuple):
    """The content of one job: each of `rows` is a circuit's index, and runs `shots` times.

    `seconds` is the estimated QPU time, or 0 for a device that does not charge by time.
    """

    shots: int
    rows: list[int]
    seconds: int = 0

    @property
    def total(self) -> int:
        return self.shots * len(self.rows)


class JobRow(NamedTuple):
    """One row of a job. If it is `boxed`, its angles have no twirl, and the provider draws one."""

    template: QuantumCircuit
    angles: np.ndarray
    boxed: bool = False


@dataclass(frozen=True, eq=False)
class Packing:
    """The jobs for a workload's circuits from index `first` on.

    Attributes:
        circuits: the distinct circuits or templates, where a provider has them checked.
    """

    first: int
    chunks: list[Chunk]
    circuits: list[QuantumCircuit]

    @property
    def seconds(self) -> int:
        return sum(chunk.seconds for chunk in self.chunks)

    def rows(self, workload: Workload) -> tuple[list[JobRow], list[int]]:
        """The distinct rows, and for each circuit from `first` on the place of its row."""
        rows = [JobRow(*row) for row in workload.rows(self.first)]
        return rows, list(range(len(rows)))


def interleaved(repeats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Index k, `repeats[k]` times at even distances, so that drift hits all alike."""
    circuits = np.flatnonzero(repeats)
    times = np.concatenate([(np.arange(n) + rng.random()) / n for n in repeats[circuits]])
    return np.repeat(circuits, repeats[circuits])[np.argsort(times, kind="stable")]


def batched(
    shots: Sequence[int] | np.ndarray, limits: Limits, *, ordered: bool = False
) -> list[Chunk]:
    """Few jobs that give circuit k exactly `shots[k]` shots, spread evenly over the run.

    Args:
        ordered: the circuits are twirls that are shuffled already, and keep their order.
    """
    left = np.array(shots, np.int64)
    most = limits.shots
    if np.count_nonzero(left) > 1:
        stretch = int(left.sum() * _LONGEST_STRETCH)
        most = min(most, max(stretch, _SHORT_STRETCH, 2 * limits.least_shots))
    # The order is arbitrary but fixed, so that a plan and its run have the same jobs.
    rng = np.random.default_rng(0)
    timed: list[tuple[float, Chunk]] = []
    while left.any():
        size = _shot_count(left[left > 0], limits._replace(shots=most))
        repeats, left = np.divmod(left, size)
        rows = np.repeat(np.arange(len(left)), repeats) if ordered else interleaved(repeats, rng)
        jobs = np.array_split(rows, math.ceil(len(rows) / limits.circuits))
        timed += [((k + 0.5) / len(jobs), Chunk(size, job.tolist())) for k, job in enumerate(jobs)]
    return [chunk for _, chunk in sorted(timed, key=lambda pair: pair[0])]


def _shot_count(wanted: np.ndarray, limits: Limits) -> int:
    """The shot count that needs the fewest jobs, if each distinct remainder gets its own."""
    values, numbers = np.unique(wanted, return_counts=True)
    if values[0] < limits.least_shots:
        raise InputError(
            f"A circuit would run for {values[0]:,} shots, and the device takes no fewer than "
            f"{limits.least_shots:,}. Ask for a round number of shots that is a thousand times "
            "that, or set shots_per_draw to a multiple of it."
        )
    sizes = {min(limits.shots, int(values[-1]))}
    for value in values[np.argsort(-numbers, kind="stable")[:_COMMONEST]].tolist():
        trials = np.arange(1, min(math.isqrt(value), limits.shots) + 1)
        divisors = trials[value % trials == 0]
        sizes.update(divisors.tolist(), (value // divisors).tolist())

    def cost(size: int) -> tuple[bool, float, int]:
        rows, rest = int(values // size @ numbers), values % size
        remainders, which = np.unique(rest[rest > 0], return_inverse=True)
        later = np.bincount(which, numbers[rest > 0])
        jobs = math.ceil(rows / limits.circuits) + np.ceil(later / limits.circuits).sum()
        too_few = bool((remainders < limits.least_shots).any())
        return too_few, jobs + (rows + later.sum()) / _ROWS_A_JOB, -size

    return min((size for size in sizes if limits.least_shots <= size <= limits.shots), key=cost)
