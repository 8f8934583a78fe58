"""Runs that live in a directory: started in one process, and finished in any other."""

from __future__ import annotations

import os
import pickle
import secrets
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, MitigationWarning, warn
from pec_denoiser.estimation.readings import Estimation
from pec_denoiser.execution.confirmation import Confirm, Delivery, confirm_batches
from pec_denoiser.experiment.shots import with_shots
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.result import Result
from pec_denoiser.runs.device.runner import DeviceRunner
from pec_denoiser.runs.directory import MANIFEST, Busy, RunDirectory
from pec_denoiser.runs.ibm.runner import IbmRunner, clear_with_ibm
from pec_denoiser.runs.identity import compiled_identity, identity_of
from pec_denoiser.runs.new_observables import estimation_for
from pec_denoiser.runs.simulated import SimulatedRunner
from pec_denoiser.runs.stored import StoredRun

Place = str | os.PathLike[str]


class Run:
    """A run directory. `submit` makes one, and `Run(directory)` opens it in any process.

    `confirm` is as for `submit` wherever it appears.

    Args:
        backend: the run's own, where the directory cannot hold it: a device that is not IBM's, an
            `AerSimulator`, or learned noise. A finished run is read without it.
    """

    def __init__(self, directory: Place, backend: Any = None) -> None:
        record, given = StoredRun(RunDirectory(directory)), None
        if backend is not None:
            given, name = Backend.of(backend), record.manifest.backend["name"]
            if given.name != name or given.remote != record.remote:
                raise InputError(
                    f"The run in {record.directory} is on {name}, and the backend given is another "
                    f"({given.name}). Give the one that the run was started with."
                )
        self._open(record, given)

    def _open(self, record: StoredRun, backend: Backend | None) -> Run:
        self._record, record.backend = record, backend
        source = None if backend is None else backend.source
        self._runner: DeviceRunner | IbmRunner | SimulatedRunner
        if record.on_device:
            self._runner = DeviceRunner(record, source)
        else:
            self._runner = IbmRunner(record, source) if record.remote else SimulatedRunner(record)
        return self

    def __copy__(self) -> Run:
        """A copy is the same run: it has the same directory and the same device."""
        return Run.__new__(Run)._open(self._record, self._record.backend)

    def __deepcopy__(self, memo: dict[int, Any]) -> Run:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        """The directory, and the job if it can be pickled; never IBM's backend with its token."""
        record, job = self._record, None
        if record.on_device or not record.remote:
            with suppress(Exception):
                job = pickle.dumps((record.arguments, record.backend))
        return {"directory": self.directory, "job": job}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments, backend = pickle.loads(state["job"]) if state["job"] else (None, None)
        self._open(StoredRun(RunDirectory(state["directory"]), arguments), backend)

    def __repr__(self) -> str:
        return f"Run({str(self._record.directory)!r})"

    @property
    def directory(self) -> Path:
        """Where the run's files are."""
        return self._record.directory.path

    @property
    def denoiser(self) -> Denoiser:
        """The denoiser that the run uses."""
        return self._record.denoiser

    def status(self) -> dict[str, Any]:
        """How far the run is, as `pec-denoiser status --json` prints it. Changes nothing."""
        record = self._record
        experiment = record.planned.experiment
        done = int(record.directory.shots_done(experiment).sum())
        state, jobs = self._runner.progress()
        return {
            "state": "finished" if done == experiment.shots else state,
            "backend": record.manifest.backend["name"],
            "shots": experiment.shots,
            "shots_collected": done,
            "jobs": jobs,
        }

    def collect(self, wait: bool = True, *, confirm: Confirm = None) -> Result:
        """Get the counts that are still missing, and return the result.

        Args:
            wait: wait for a device's jobs, or simulate what an interrupted run left out.
            confirm: allows chunks that failed, were cancelled or were never sent to be sent.

        Raises:
            InputError: if any shot is still missing. The message names the chunks.
        """
        directory = self._record.directory
        # A finished run can be read where it cannot be written, as in an archive.
        if directory.has("result.json") and not os.access(directory.path, os.W_OK):
            return self._estimated(self._record.estimation)
        try:
            with directory.locked():
                self._runner.finish(confirm, wait=wait)
                result = self._estimated(self._record.estimation)
                directory.write("result.json", result.to_dict(), indent=1)
        except Busy:
            estimation = self._record.estimation
            if directory.shots_done(estimation.experiment).sum() < estimation.experiment.shots:
                raise
            return self._estimated(estimation)
        return result

    def cancel(self) -> None:
        """Stop the run, from any process. Shots that are already taken are kept."""
        self._runner.cancel()

    def add_shots(self, shots: int, *, confirm: Confirm = None) -> None:
        """Start `shots` more shots with the same denoiser. `collect` then counts old and new."""
        record, directory = self._record, self._record.directory
        if isinstance(shots, bool) or not isinstance(shots, Real) or shots % 1 or shots < 1:
            raise InputError(f"The shots to add must be a whole number above 0, not {shots!r}.")
        with directory.locked():
            estimation = record.planned
            planned = estimation.experiment.shots
            if not planned:
                raise InputError("The run's observables are constants, so shots add nothing.")
            if directory.shots_done(estimation.experiment).sum() < planned:
                raise InputError(
                    f"The run in {directory} has not got all of its {planned:,} shots yet. "
                    "Collect it before adding more."
                )
            given = record.arguments and record.arguments.options.max_shots
            most = given or record.manifest.options.get("max_shots")
            Options.read({"shots": planned + shots, "max_shots": most})
            experiment = with_shots(estimation.experiment, int(shots), estimation.seed)
            self._runner.extend(replace(estimation, experiment=experiment), confirm)

    def estimate(self, observables: Any) -> Result:
        """Further observables from the counts of a collected run. No shot is run.

        Raises:
            InputError: for a term whose basis was not measured.
        """
        return self._estimated(estimation_for(self._record, observables))

    def _estimated(self, estimation: Estimation) -> Result:
        """The plan's warnings were given at the start. Those that the shots brought are now."""
        result = estimation.estimate(self._record.directory.counts(estimation.experiment))
        warn(result.warnings[len(self._record.planned.warnings) :])
        return result


def start(
    arguments: Arguments,
    path: Place | None,
    confirm: Confirm,
    job_text: str | None = None,
    *,
    send_missing: bool = True,
    planner: Callable[[Arguments], Plan] = make_plan,
) -> Run:
    """Plan a run, have it confirmed, write it down and send it; or resume the one at `path`.

    Args:
        send_missing: False leaves the missing shots of a resumed run to `collect`.
    """
    backend, delivery = arguments.backend, Delivery.of(arguments.options)
    fresh = f"{backend.name}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    directory, plan = RunDirectory(Path("runs", fresh) if path is None else path), None
    if backend.remote and not backend.ibm:
        unheeded = delivery.unheeded(backend.name)
        if delivery.max_qpu_seconds is not None:
            raise InputError(unheeded[0])
        warn(unheeded)
    if not directory.has(MANIFEST):
        # Nothing is written until the run is confirmed, so a refused job can be changed.
        directory.require_room()
        plan = planner(arguments)
        _confirm(plan, confirm)
    with directory.locked():
        if plan is None or directory.has(MANIFEST):
            run = _resumed(directory, arguments)
            if send_missing:
                run._runner.send(confirm)
            return run
        with directory.starting():
            run = Run.__new__(Run)._open(
                StoredRun.create(directory, plan, arguments, job_text), backend
            )
        if path is None:
            # Said at once even where warnings are collected: the process may be killed.
            note = f"The run is kept in {directory}. If this stops, collect it from there."
            warnings.warn(note, MitigationWarning, stacklevel=4)
        if isinstance(run._runner, DeviceRunner):
            run._runner.send(confirm, confirmed=True)
        else:
            run._runner.send(True)
        return run


def _confirm(plan: Plan, confirm: Confirm) -> None:
    warn(plan.estimation.warnings)
    device = plan.problem.compiled.device
    if plan.batches:
        confirm_batches(plan.batches, device.name, confirm)
    elif device.remote and plan.packing and plan.packing.chunks:
        delivery = Delivery.of(plan.problem.options)
        clear_with_ibm(plan.backend, plan.packing, device.qubits, delivery, confirm)


def _resumed(directory: RunDirectory, arguments: Arguments) -> Run:
    record = StoredRun(directory, arguments)
    manifest = record.manifest
    record.require_same(
        identity_of(arguments)
        if manifest.observables
        else compiled_identity(arguments, manifest.identity)
    )
    if arguments.backend.remote != record.remote:
        raise InputError(
            f"{directory} holds a different job: of its backend and the one given, one is "
            "a device and the other a simulator. Give another directory."
        )
    # A device's noise may change under a run. Any other change makes it another job.
    if not record.remote or manifest.backend.get("learned"):
        record.candidate()
    record.redeliver(Delivery.of(arguments.options))
    warn(record.planned.warnings)
    return Run.__new__(Run)._open(record, arguments.backend)


def stored(run: Run | Place) -> StoredRun:
    """What stands behind a run, for use inside the package.

    It has `estimation`, `counts()`, `plan`, `job_text`, `example_circuit`, `versions` and `seed`.
    """
    return (run if isinstance(run, Run) else Run(run))._record
