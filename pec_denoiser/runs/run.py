"""Runs that live in a directory: started in one process, and finished in any other."""

from __future__ import annotations

import os
import pickle
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TypedDict

from pec_denoiser._util.pickling import ShallowCopies
from pec_denoiser.aliases import BackendLike, Observables, PathLike
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.execution.imperfect.device import require_rehearsable
from pec_denoiser.experiment.shots import with_shots
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.result import Result
from pec_denoiser.runs.directory import NOISE_FILE, Busy, RunDirectory, Unwritable
from pec_denoiser.runs.display import run_html
from pec_denoiser.runs.new_observables import estimation_for
from pec_denoiser.runs.remote import RemoteRunner, RunMemory, approve_plan, check_options
from pec_denoiser.runs.simulated import SimulatedRunner
from pec_denoiser.runs.stored import StoredRun


class RunStatus(TypedDict):
    """What `Run.status` returns. Each job has its `chunk`, `shots`, `state`, `id` and `reason`."""

    state: str
    backend: str
    shots: int
    shots_collected: int
    jobs: list[dict[str, int | str | None]]


class Run(ShallowCopies):
    """A run directory. `submit` makes one, and `Run(directory)` opens it in any process.

    A copy is the same run: it has the same directory and the same device.

    Args:
        directory: where `submit`, `mitigate` or the command `run` has put the run.
        backend: the run's own, where the directory cannot hold it: a device that is not IBM's, or
            an `AerSimulator`. A finished run is read without it.

    Raises:
        InputError: if the directory holds no run, or `backend` is not the run's.

    Example:
        >>> from pec_denoiser import Run, depolarizing, submit, trotter_circuit
        >>> submit(trotter_circuit(2, 0.3, 1), "Z0", depolarizing(0.01), "pair", shots=1000)
        Run('pair')
        >>> Run("pair").collect().shots
        1000
    """

    def __init__(self, directory: PathLike, backend: BackendLike | None = None) -> None:
        self._open(StoredRun(RunDirectory(directory)))
        if backend is not None:
            given, name = Backend.of(backend), self._stored.header.backend["name"]
            if given.name != name or given.remote != self._stored.remote:
                raise InputError(
                    f"The run in {self._stored.directory} is on {name}, and the backend given is "
                    f"another ({given.name}). Give the one that the run was started with."
                )
            self._stored.backend = given

    def _open(self, stored_run: StoredRun, memory: RunMemory | None = None) -> Run:
        self._stored, self._memory = stored_run, memory or RunMemory()
        return self

    def _runner(self) -> RemoteRunner | SimulatedRunner:
        """It serves one call. For all but `progress` and `cancel`, make it under the lock."""
        self._memory.shots = self._stored.planned.experiment.shots
        if self._stored.remote:
            return RemoteRunner(self._stored, self._memory)
        return SimulatedRunner(self._stored)

    def __getstate__(self) -> tuple[Path, bytes | None]:
        """The directory, and the job if it can be pickled; never IBM's backend with its token."""
        if self._stored.header.backend["kind"] != "ibm":
            with suppress(Exception):
                return self.directory, pickle.dumps((self._stored.arguments, self._stored.backend))
        return self.directory, None

    def __setstate__(self, state: tuple[Path, bytes | None]) -> None:
        directory, job = state
        self._open(StoredRun(RunDirectory(directory)))
        if job is not None:
            self._stored.arguments, self._stored.backend = pickle.loads(job)

    def __repr__(self) -> str:
        return f"Run({str(self._stored.directory)!r})"

    def _repr_html_(self) -> str:
        return run_html(self._stored)

    @property
    def directory(self) -> Path:
        """Where the run's files are, as an absolute path."""
        return self._stored.directory.path

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that the run uses. Pass it to `mitigate` to skip the fit."""
        return self._stored.denoiser

    @property
    def calibration(self) -> Calibration | None:
        """The noise that the run reuses, or has measured once it has all its shots; else None."""
        planned = self._stored.planned
        if not planned.measures_noise:
            return planned.refit.design.calibration if planned.refit else None
        if self._lacks_shots():
            return None
        if self._stored.directory.has("result.json"):
            # The file only saves time. If it is damaged, the counts give the same.
            with suppress(InputError):
                return Calibration.load(self.directory / NOISE_FILE)
        return planned.estimate(self._stored.counts()).calibration

    def status(self) -> RunStatus:
        """How far the run is. A device is asked, and nothing is changed.

        Returns:
            What `pec-denoiser status --json` prints: the `state`, the `backend`, the planned
            `shots`, the `shots_collected`, and the state of each of a device's `jobs`.

        Raises:
            ExecutionError: if IBM cannot be reached.
            InputError: if one of the run's files is damaged.

        Example:
            >>> from pec_denoiser import depolarizing, submit, trotter_circuit
            >>> circuit, noise = trotter_circuit(2, 0.3, 1), depolarizing(0.01)
            >>> run = submit(circuit, "Z0", noise, "watched", shots=1000)
            >>> run.status()["state"], run.status()["shots_collected"]
            ('finished', 1000)
        """
        experiment = self._stored.planned.experiment
        done = int(self._stored.directory.shots_done(experiment).sum())
        state, jobs = self._runner().progress()
        return {
            "state": "finished" if done == experiment.shots else state,
            "backend": self._stored.header.backend["name"],
            "shots": experiment.shots,
            "shots_collected": done,
            "jobs": jobs,
        }

    def collect(self, wait: bool = True, *, confirm: Confirm = None) -> Result:
        """Get the counts that are still missing, and return the result.

        Args:
            wait: wait for a device's jobs, or simulate what an interrupted run left out.
            confirm: as for `submit`. It allows jobs that failed, were cancelled or were never sent
                to be sent. For a job that cannot be found, and may have been charged, True counts
                only after a call has told of that job.

        Returns:
            The values from all shots. They are also written to result.json.

        Raises:
            ExecutionError: if any shot is still missing. The message names the jobs.
            InputError: if another process works on the run, or one of its files is damaged.

        Example:
            >>> from pec_denoiser import depolarizing, submit, trotter_circuit
            >>> circuit, noise = trotter_circuit(2, 0.3, 1), depolarizing(0.01)
            >>> run = submit(circuit, "Z0", noise, "collected", shots=1000)
            >>> result = run.collect()
            >>> result.labels, result.shots
            (('Z0',), 1000)
        """
        directory = self._stored.directory
        # A finished run can be read where it cannot be written, as in an archive.
        if not directory.has("result.json") or os.access(directory.path, os.W_OK):
            try:
                with directory.locked():
                    self._runner().finish(confirm, wait=wait)
                    result = self._estimated(self._stored.estimation)
                    self._save(result)
                    return result
            except Busy:
                if self._lacks_shots():
                    raise
        return self._estimated(self._stored.estimation)

    def cancel(self) -> None:
        """Stop the run, from any process. Shots that are taken are kept, and `collect` goes on.

        Raises:
            ExecutionError: if IBM cannot be reached. No further job is sent even then.

        Example:
            >>> from pec_denoiser import depolarizing, submit, trotter_circuit
            >>> circuit, noise = trotter_circuit(2, 0.3, 1), depolarizing(0.01)
            >>> run = submit(circuit, "Z0", noise, "stopped", shots=1000)
            >>> run.cancel()
            >>> run.status()["shots_collected"]
            1000
        """
        self._runner().cancel()

    def add_shots(self, shots: int, *, confirm: Confirm = None) -> None:
        """Start more shots with the same denoiser. `collect` then counts old and new.

        Args:
            shots: how many to add.
            confirm: as for `submit`. Without it, nothing is sent to a real device.

        Raises:
            InputError: if the run is not collected yet, or the shots are over `max_shots` or are
                not confirmed.
            ExecutionError: if the device does not take the jobs.

        Example:
            >>> from pec_denoiser import depolarizing, submit, trotter_circuit
            >>> circuit, noise = trotter_circuit(2, 0.3, 1), depolarizing(0.01)
            >>> run = submit(circuit, "Z0", noise, "longer", shots=1000)
            >>> run.add_shots(500)
            >>> run.collect().shots
            1500
        """
        stored_run, directory = self._stored, self._stored.directory
        if isinstance(shots, bool) or not isinstance(shots, Real) or shots % 1 or shots < 1:
            raise InputError(f"The shots to add must be a whole number above 0, not {shots!r}.")
        with directory.locked():
            stored_run.require_whole()
            estimation = stored_run.planned
            if not (planned := estimation.experiment.shots):
                raise InputError("The run's observables are constants, so shots add nothing.")
            if self._lacks_shots():
                raise InputError(
                    f"The run in {directory} has not got all of its {planned:,} shots yet. "
                    "Collect it before adding more."
                )
            given = stored_run.arguments and stored_run.arguments.options.max_shots
            most = given or stored_run.header.options.get("max_shots")
            Options.read({"shots": planned + shots, "max_shots": most})
            experiment = with_shots(estimation.experiment, int(shots), estimation.seed)
            estimation = replace(estimation, experiment=experiment)
            if estimation.refit and not estimation.measures_noise:
                # The calibration has aged since the first shots, and all count as taken now.
                (design := stored_run.present_design()).require_current()
                estimation = replace(estimation, refit=replace(estimation.refit, design=design))
            self._runner().add_circuits(estimation, confirm)
            stored_run.replace_estimation(estimation)
            self._runner().send(confirm, confirmed=True)

    def estimate(self, observables: Observables, *, names: Sequence[str] | None = None) -> Result:
        """Further observables from the counts of a collected run. No shot is run.

        Args:
            observables: as for `mitigate`.
            names: a label for each.

        Returns:
            Their values, from the shots that the run has.

        Raises:
            InputError: for a term whose qubit or basis was not measured.
            ExecutionError: if the run still lacks shots.

        Example:
            >>> from pec_denoiser import depolarizing, submit, trotter_circuit
            >>> circuit, noise = trotter_circuit(2, 0.3, 1), depolarizing(0.01)
            >>> run = submit(circuit, "Z0 Z1", noise, "reused", shots=1000)
            >>> run.estimate("Z1").labels
            ('Z1',)
        """
        return self._estimated(estimation_for(self._stored, observables, names))

    def _save(self, result: Result) -> None:
        """The counts give these files again, so a full disk does not withhold the result."""
        directory = self._stored.directory
        try:
            with directory.writing():
                if result.calibration is not None:
                    result.calibration.save(directory.path / NOISE_FILE)
                directory.write("result.json", result.to_dict(), indent=1)
        except Unwritable as error:
            warn([f"The counts are kept, but the result is not. {error}"])

    def _lacks_shots(self) -> bool:
        experiment = self._stored.planned.experiment
        return self._stored.directory.shots_done(experiment).sum() < experiment.shots

    def _estimated(self, estimation: Estimation) -> Result:
        """The result. Only its new warnings are given: those of the plan came at the start."""
        result = estimation.estimate(self._stored.directory.counts(estimation.experiment))
        warn(result.warnings[len(self._stored.planned.warnings) :])
        return result


def start(
    arguments: Arguments,
    path: PathLike | None,
    confirm: Confirm,
    job_text: str | None = None,
    *,
    send_missing: bool = True,
    planner: Callable[[Arguments], Plan] = make_plan,
    memory: RunMemory | None = None,
) -> Run:
    """Plan a run, have it confirmed, write it down and send it; or resume the one at `path`.

    Args:
        send_missing: False if the caller collects at once. The missing shots of a resumed run are
            then left to `collect`.
    """
    backend = arguments.backend
    fresh = f"{backend.name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    directory, plan = RunDirectory(Path("runs", fresh) if path is None else path), None
    check_options(arguments.options, backend)
    if not directory.holds_run:
        # Nothing is written until the run is confirmed, so a refused job can be changed.
        directory.require_room()
        circuits = [problem.compiled for problem in arguments.problems]
        arguments.compilation.for_each(partial(require_rehearsable, backend.source), circuits)
        plan = planner(arguments)
        warn(plan.estimation.warnings)
        approve_plan(plan, confirm)
    run = Run.__new__(Run)
    with directory.locked():
        if plan is None or directory.holds_run:
            run._open(_resumed(directory, arguments), memory)
            if send_missing:
                run._runner().send(confirm)
        else:
            with directory.starting():
                run._open(StoredRun.create(directory, plan, arguments, job_text), memory)
            if path is None:
                # Said at once even where warnings are collected: the process may be killed.
                note = f"The run is kept in {directory}. If this stops, collect it from there."
                Context().run(warn, [note])
            run._runner().send(confirm, confirmed=True)
    if send_missing and isinstance(runner := run._runner(), RemoteRunner):
        runner.warn_if_left()
    return run


def _resumed(directory: RunDirectory, arguments: Arguments) -> StoredRun:
    found = StoredRun(directory, arguments)
    header = found.header
    found.require_same(arguments)
    if arguments.backend.remote != found.remote:
        raise InputError(
            f"{directory} holds a different job: of its backend and the one given, one is "
            "a device and the other a simulator. Give another directory."
        )
    # A device's noise may change under a run. Any other change makes it another job.
    if not found.remote or header.backend.get("learned"):
        found.candidates()
    found.update_ibm_options(arguments.options)
    warn(found.planned.warnings)
    return found


def stored(run: Run | PathLike) -> StoredRun:
    """What stands behind a run, for use inside the package.

    It has `estimation`, `counts()`, `plan`, `job_text`, `example_circuit`, `versions` and `seed`.
    """
    return (run if isinstance(run, Run) else Run(run))._stored
