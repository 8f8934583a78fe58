"""Runs that live in a directory: started in one process, and finished in any other."""

from __future__ import annotations

import os
import pickle
import secrets
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.api.at_ibm import AtIbm, clear_with_ibm
from pec_denoiser.api.choice import choose
from pec_denoiser.api.further import recipe_for
from pec_denoiser.api.on_device import OnDevice
from pec_denoiser.api.options import Options
from pec_denoiser.api.planning import Plan, batches_of, packing_of
from pec_denoiser.api.recipe import Recipe
from pec_denoiser.api.record import Record
from pec_denoiser.api.request import Request, digest, identity_of
from pec_denoiser.api.results import Result
from pec_denoiser.api.schedule import Schedule
from pec_denoiser.api.workers import OnAer
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.execution.delivery import Confirm, Delivery, confirm_batches
from pec_denoiser.execution.directory import MANIFEST, Busy, RunDirectory
from pec_denoiser.model.device import Backend
from pec_denoiser.sampling.design import with_shots
from pec_denoiser.tasks import using

Place = str | os.PathLike[str]


class Run:
    """A run directory. `submit` makes one, and `Run(directory)` opens it in any process.

    `confirm` is as for `submit` wherever it appears.

    Args:
        backend: the run's own, where the directory cannot hold it: a device that is not IBM's, an
            `AerSimulator`, or learned noise. A finished run is read without it.
    """

    def __init__(self, directory: Place, backend: Any = None) -> None:
        record, given = Record(RunDirectory(directory)), None
        if backend is not None:
            given, name = Backend.of(backend), record.manifest.backend["name"]
            if given.name != name or given.remote != record.remote:
                raise InputError(
                    f"The run in {record.directory} is on {name}, and the backend given is another "
                    f"({given.name}). Give the one that the run was started with."
                )
        self._open(record, given)

    def _open(self, record: Record, backend: Backend | None) -> Run:
        self._record, record.backend = record, backend
        source = None if backend is None else backend.source
        self._worker: OnDevice | AtIbm | OnAer
        if record.on_device:
            self._worker = OnDevice(record, source)
        else:
            self._worker = AtIbm(record, source) if record.remote else OnAer(record)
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
                job = pickle.dumps((record.request, record.backend))
        return {"directory": self.directory, "job": job}

    def __setstate__(self, state: dict[str, Any]) -> None:
        request, backend = pickle.loads(state["job"]) if state["job"] else (None, None)
        self._open(Record(RunDirectory(state["directory"]), request), backend)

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
        state, jobs = self._worker.progress()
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
            return self._estimated(self._record.recipe)
        try:
            with directory.locked():
                self._worker.finish(confirm, wait=wait)
                result = self._estimated(self._record.recipe)
                directory.write("result.json", result.to_dict(), indent=1)
        except Busy:
            recipe = self._record.recipe
            if directory.shots_done(recipe.experiment).sum() < recipe.experiment.shots:
                raise
            return self._estimated(recipe)
        return result

    def cancel(self) -> None:
        """Stop the run, from any process. Shots that are already taken are kept."""
        self._worker.cancel()

    def add_shots(self, shots: int, *, confirm: Confirm = None) -> None:
        """Start `shots` more shots with the same denoiser. `collect` then counts old and new."""
        record, directory = self._record, self._record.directory
        if isinstance(shots, bool) or not isinstance(shots, Real) or shots % 1 or shots < 1:
            raise InputError(f"The shots to add must be a whole number above 0, not {shots!r}.")
        with directory.locked():
            recipe = record.planned
            planned = recipe.experiment.shots
            if not planned:
                raise InputError("The run's observables are constants, so shots add nothing.")
            if directory.shots_done(recipe.experiment).sum() < planned:
                raise InputError(
                    f"The run in {directory} has not got all of its {planned:,} shots yet. "
                    "Collect it before adding more."
                )
            given = record.request and record.request.options.max_shots
            most = given or record.manifest.options.get("max_shots")
            Options.read({"shots": planned + shots, "max_shots": most})
            experiment = with_shots(recipe.experiment, int(shots), recipe.seed)
            self._worker.extend(replace(recipe, experiment=experiment), confirm)

    def estimate(self, observables: Any) -> Result:
        """Further observables from the counts of a collected run. No shot is run.

        Raises:
            InputError: for a term whose basis was not measured.
        """
        return self._estimated(recipe_for(self._record, observables))

    def _estimated(self, recipe: Recipe) -> Result:
        """The plan's warnings were given at the start. Those that the shots brought are now."""
        result = recipe.estimate(self._record.directory.counts(recipe.experiment))
        warn(result.warnings[len(self._record.planned.warnings) :])
        return result


def submit(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    directory: Place,
    *,
    confirm: Confirm = None,
    **options: Any,
) -> Run:
    """Fit, write the run into `directory`, and send its circuits without waiting for a device.

    A simulator runs its shots before this returns. If the directory holds the same job already,
    that run is resumed: nothing is fitted or drawn again, and only what is missing is sent.

    Args:
        confirm: True, or a function that is given the cost in words and returns whether to go
            ahead. Without it, nothing is sent to a real device. Simulators need none.
        **options: as for `mitigate`.

    Raises:
        InputError: also for a directory that holds another job, or that another process is using.
    """
    run = start(Request.read(circuit, observables, backend, options), directory, confirm)
    if isinstance(run._worker, OnDevice):
        run._worker.caution()
    return run


def start(
    request: Request,
    path: Place | None,
    confirm: Confirm,
    job_text: str | None = None,
    *,
    send_missing: bool = True,
) -> Run:
    """`submit`, which can keep the job's text, and leave a resumed run's shots to `collect`."""

    def scheduled() -> Schedule:
        with using(request.options.cluster):
            return Schedule(choose(request.problem, compare=False))

    opening = _Opening(path, request.identity, request.backend, request.delivery)
    return opening.run(scheduled, confirm, request, job_text, send_missing)


def start_schedule(
    schedule: Schedule,
    backend: Backend | None,
    delivery: Delivery,
    path: Place | None,
    confirm: Confirm,
) -> Run:
    """The same for a schedule that is already made. Its run holds no circuit to compile again."""
    problem = schedule.problem
    compiled = problem.compiled
    prints = [segment.fingerprint for segment in compiled.segments]
    circuit = digest([prints, (compiled.input_state.round(9) + 0.0).tolist()])
    identity = identity_of(circuit, problem.observables, compiled.device.name, problem.options)
    opening = _Opening(path, identity, backend, delivery)
    return opening.run(lambda: schedule, confirm, None, None, False)


class _Opening:
    """Makes a run, or resumes the one that is there."""

    def __init__(
        self,
        path: Place | None,
        identity: dict[str, Any],
        backend: Backend | None,
        delivery: Delivery,
    ) -> None:
        self.named, self.identity = path is not None, identity
        fresh = f"{identity['backend']}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        self.directory = RunDirectory(Path("runs", fresh) if path is None else path)
        self.backend, self.delivery = backend, delivery

    def run(
        self,
        scheduled: Callable[[], Schedule],
        confirm: Confirm,
        request: Request | None,
        job_text: str | None,
        send_missing: bool,
    ) -> Run:
        directory, plan, backend = self.directory, None, self.backend
        if backend is not None and backend.remote and not backend.ibm:
            unheeded = self.delivery.unheeded(backend.name)
            if self.delivery.max_qpu_seconds is not None:
                raise InputError(unheeded[0])
            warn(unheeded)
        if not directory.has(MANIFEST):
            # Nothing is written until the run is confirmed, so a refused job can be changed.
            directory.require_room()
            plan = self._confirmed(scheduled(), confirm)
        with directory.locked():
            if plan is not None and not directory.has(MANIFEST):
                facts = (self.identity, self.backend, self.delivery, request, job_text)
                with directory.starting():
                    record = Record.create(directory, plan, *facts)
                run = Run.__new__(Run)._open(record, self.backend)
                if not self.named:
                    warn([f"The run is kept in {directory}. If this stops, collect it from there."])
                if isinstance(run._worker, OnDevice):
                    run._worker.send(confirm, confirmed=True)
                else:
                    run._worker.send(True)
                return run
            record = Record(directory, request)
            record.require_same(self.identity)
            if backend is not None and backend.remote != record.remote:
                raise InputError(
                    f"{directory} holds a different job: of its backend and the one given, one is "
                    "a device and the other a simulator. Give another directory."
                )
            # A device's noise may change under a run. Any other change makes it another job.
            if not record.remote or (request and record.manifest.backend.get("learned")):
                record.adopt(record.proposal() if request else scheduled().proposal)
            record.redeliver(self.delivery)
            warn(record.planned.warnings)
            run = Run.__new__(Run)._open(record, self.backend)
            if send_missing:
                run._worker.send(confirm)
            return run

    def _confirmed(self, schedule: Schedule, confirm: Confirm) -> Plan:
        plan, backend = Plan(schedule, self.backend, self.delivery), self.backend
        warn(schedule.recipe.warnings)
        device = schedule.problem.compiled.device
        if jobs := batches_of(plan):
            confirm_batches(jobs, device.name, confirm)
        elif device.remote and (packing := packing_of(plan)) and packing.chunks:
            assert backend is not None
            clear_with_ibm(backend, packing, device.qubits, self.delivery, confirm)
        return plan


def stored(run: Run | Place) -> Record:
    """What stands behind a run, for use inside the package.

    It has `recipe`, `counts()`, `plan`, `job_text`, `example_circuit`, `versions` and `seed`.
    """
    return (run if isinstance(run, Run) else Run(run))._record


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, MitigationWarning, stacklevel=3)
