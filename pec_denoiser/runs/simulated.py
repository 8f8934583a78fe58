"""Runs that get their shots from a simulator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pec_denoiser._util.tasks import using
from pec_denoiser.errors import warn
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.readings import Estimation
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.execution.simulators.routes import simulate
from pec_denoiser.experiment.shots import with_shots
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.plan import Plan
from pec_denoiser.result import Result
from pec_denoiser.runs.stored import StoredRun


class SimulatedRunner:
    """Simulates in this process. `send`, `finish` and `extend` need the directory's lock."""

    def __init__(self, record: StoredRun) -> None:
        self.record = record

    def send(self, confirm: Confirm) -> None:
        record, estimation = self.record, self.record.planned
        todo = np.flatnonzero(record.directory.shots_done(estimation.experiment) == 0).tolist()
        if todo:
            problem = record.candidate().problem
            record.directory.cancelled = False
            with using(problem.options.cluster):
                record.directory.save_stream(_counts(record.candidate(), estimation, todo))

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        if wait:
            self.send(confirm)

    def extend(self, estimation: Estimation, confirm: Confirm) -> None:
        # A run whose circuits cannot be had must stay as it is, finished.
        self.record.candidate()
        self.record.replace_estimation(estimation)
        self.send(confirm)

    def cancel(self) -> None:
        self.record.directory.cancelled = True

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        """The state of a run that lacks shots, and that of its jobs."""
        directory = self.record.directory
        if directory.cancelled:
            return "cancelled", []
        return "running" if directory.busy else "interrupted", []


class MemoryRun:
    """A simulation that nobody asked to keep."""

    def __init__(self, plan: Plan) -> None:
        self._candidate, self._estimation = plan.candidate, plan.estimation
        warn(plan.estimation.warnings)

    def collect(self, *, confirm: Confirm = None) -> Result:
        with using(self._candidate.problem.options.cluster):
            result = self._simulated()
        warn(result.warnings[len(self._estimation.warnings) :])
        return result

    def _simulated(self) -> Result:
        """Correlated terms can miss a precision that was planned. Shots are then added."""
        estimation, options = self._estimation, self._candidate.problem.options
        planned = _counts(self._candidate, estimation)
        if options.precision is None:
            return estimation.estimate(planned)
        taken = list(planned)
        result = estimation.estimate(taken)
        needed = min(result.shots * (result.stds.max() / options.precision) ** 2, options.max_shots)
        if needed <= 1.2 * result.shots:
            return result
        more = with_shots(estimation.experiment, round(needed) - result.shots, estimation.seed)
        estimation, added = (
            replace(estimation, experiment=more),
            range(len(taken), len(more.settings)),
        )
        return estimation.estimate([*taken, *_counts(self._candidate, estimation, added)])


def _counts(
    candidate: Candidate, estimation: Estimation, indices: Sequence[int] | None = None
) -> Iterator[tuple[int, Histogram]]:
    problem, workload = candidate.problem, estimation.experiment.workload(candidate.denoised)
    return simulate(
        workload,
        problem.compiled.noise,
        estimation.seed,
        route=problem.options.route,
        indices=indices,
    )
