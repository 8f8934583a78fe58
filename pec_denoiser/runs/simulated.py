"""Runs that get their shots from a simulator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pec_denoiser._util.tasks import using
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.execution.simulators.routes import simulate
from pec_denoiser.execution.simulators.tensor import Truncation
from pec_denoiser.experiment.shots import with_shots
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.plan import Plan
from pec_denoiser.result import Result
from pec_denoiser.runs.stored import StoredRun

#: Shots are added if this many times the planned ones are needed: an error bar 10% too wide.
_SHORTFALL = 1.2


class SimulatedRunner:
    """Simulates in this process, or on the job's cluster. It has the methods of `RemoteRunner`."""

    def __init__(self, stored: StoredRun) -> None:
        self.stored, self.directory = stored, stored.directory

    def send(self, confirm: Confirm, *, confirmed: bool = False) -> None:
        estimation = self.stored.planned
        if todo := np.flatnonzero(self.directory.shots_done(estimation.experiment) == 0).tolist():
            candidates, truncation = self._candidates(), Truncation()
            self.directory.cancelled = False
            with using(candidates[0].problem.options.cluster):
                self.directory.save_stream(_counts(candidates, estimation, truncation, todo))
            if truncation.can_show(estimation.experiment.shots):
                result = estimation.estimate(self.stored.counts())
                notes = truncation.warnings(result, estimation.readings)
                self._keep(estimation, [note for note in notes if note not in estimation.warnings])

    def _keep(self, estimation: Estimation, notes: list[str]) -> None:
        """Make warnings part of the run, so that every result from its counts has them."""
        if notes:
            warnings = (*estimation.warnings, *notes)
            self.stored.replace_estimation(replace(estimation, warnings=warnings))
            warn(notes)

    def finish(self, confirm: Confirm, *, wait: bool) -> None:
        if wait:
            self.send(confirm)

    def add_circuits(self, estimation: Estimation, confirm: Confirm) -> None:
        """Nothing is stored. A run whose circuits cannot be built again is refused."""
        self._candidates()

    def cancel(self) -> None:
        self.directory.cancelled = True

    def progress(self) -> tuple[str, list[dict[str, Any]]]:
        if self.directory.cancelled:
            return "cancelled", []
        return "running" if self.directory.busy else "interrupted", []

    def _candidates(self) -> list[Candidate]:
        if defect := self.stored.defect:
            raise InputError(f"No shots can be added to those of this run. {defect}")
        return self.stored.candidates()


class MemoryRun:
    """A simulation without a directory. Its counts are kept in memory only."""

    def __init__(self, plan: Plan) -> None:
        self._candidates = [choice.chosen for choice in plan.choices]
        self._estimation, self._options = plan.estimation, plan.problem.options
        warn(plan.estimation.warnings)

    def collect(self, *, confirm: Confirm = None) -> Result:
        truncation = Truncation()
        with using(self._options.cluster):
            result = self._simulated(truncation)
        notes = truncation.warnings(result, self._estimation.readings)
        result = replace(result, warnings=(*result.warnings, *notes))
        warn(result.warnings[len(self._estimation.warnings) :])
        return result

    def _simulated(self, truncation: Truncation) -> Result:
        """Correlated terms can miss a precision that was planned. Shots are then added."""
        estimation, options = self._estimation, self._options
        planned = _counts(self._candidates, estimation, truncation)
        if options.precision is None:
            return estimation.estimate(planned)
        first = list(planned)
        result = estimation.estimate(first)
        needed = min(result.shots * (result.stds.max() / options.precision) ** 2, options.max_shots)
        if needed <= _SHORTFALL * result.shots:
            return result
        more = with_shots(estimation.experiment, round(needed) - result.shots, estimation.seed)
        estimation = replace(estimation, experiment=more)
        added = range(len(first), len(more.settings))
        return estimation.estimate(
            [*first, *_counts(self._candidates, estimation, truncation, added)]
        )


def _counts(
    candidates: Sequence[Candidate],
    estimation: Estimation,
    truncation: Truncation,
    indices: Sequence[int] | None = None,
) -> Iterator[tuple[int, Histogram]]:
    workload = estimation.workload([candidate.denoised for candidate in candidates])
    noise, route = candidates[0].problem.compiled.noise, candidates[0].problem.options.route
    return simulate(
        workload, noise, estimation.seed, route=route, indices=indices, truncation=truncation
    )
