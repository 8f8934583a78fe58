"""What a run directory remembers of its job, and the way back from there to its circuits."""

from __future__ import annotations

import platform
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np
from pydantic import BaseModel
from qiskit import QuantumCircuit

from pec_denoiser.api.planning import Plan, batches_of, packing_of, schedule_of
from pec_denoiser.api.proposal import Proposal
from pec_denoiser.api.recipe import Recipe
from pec_denoiser.api.request import Request, plain_options, signature
from pec_denoiser.api.schedule import Schedule
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution import snapshots
from pec_denoiser.execution.delivery import Delivery
from pec_denoiser.execution.device_jobs import NEEDS_BACKEND, jobs_in, store_circuits
from pec_denoiser.execution.directory import MANIFEST, RunDirectory
from pec_denoiser.execution.ledger import notes_in, store_packing
from pec_denoiser.execution.provider import calibration_digest
from pec_denoiser.files import write_atomically
from pec_denoiser.model.device import Backend
from pec_denoiser.model.observables import Observable, observables_on
from pec_denoiser.model.paulis import PauliSum
from pec_denoiser.progress import tracked
from pec_denoiser.sampling.experiment import Experiment
from pec_denoiser.sampling.program import Program

_LIBRARIES = ("pec-denoiser", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy")


class Manifest(BaseModel):
    """The content of run.json."""

    id: str
    created: str
    versions: dict[str, str]
    identity: dict[str, Any]
    signature: list[float]
    backend: dict[str, Any]
    observables: list[tuple[str, int, dict[str, float]]]
    options: dict[str, Any]
    unstored_options: list[str]
    mode: str | None
    max_qpu_seconds: float | None


class Record:
    """A stored run, read from disk.

    Attributes:
        request: the job as its caller gave it, where there is a caller.
        backend: the backend as its user gave it, where one was given.
    """

    def __init__(self, directory: RunDirectory, request: Request | None = None) -> None:
        directory.require_run()
        self.directory = directory
        self.request = request
        self.backend = None if request is None else request.backend
        self._proposal: Proposal | None = None
        with directory.reading(MANIFEST):
            self.manifest = Manifest(**directory.read(MANIFEST))

    @classmethod
    def create(
        cls,
        directory: RunDirectory,
        plan: Plan,
        identity: dict[str, Any],
        backend: Backend | None,
        delivery: Delivery,
        request: Request | None,
        job_text: str | None,
    ) -> Record:
        """Write everything that is fixed before the first shot."""
        schedule = schedule_of(plan)
        if job_text is not None:
            write_atomically(directory.path / "job.toml", job_text)
        if request is not None:
            # QPY cannot hold every circuit. Such a run goes on only from the caller's own.
            with suppress(Exception):
                directory.write_circuits("circuit.qpy.gz", [request.circuit])
        plan.denoiser.save(directory.path / "table.json")
        directory.write("plan.json", plan.to_dict(), indent=1)
        directory.write("recipe.json", schedule.recipe.to_json())
        directory.write_circuits("example.qpy.gz", _example(schedule))
        device = schedule.problem.compiled.device
        kept = snapshots.keep(backend, device, directory)
        if backend is not None and batches_of(plan) is not None:
            kept["published"] = calibration_digest(backend.source, device.qubits)
            store_settings(directory, schedule.program, schedule.recipe.experiment, 0)
        elif device.remote and (packing := packing_of(plan)):
            store_packing(directory, packing, 0)
        options, unstored = plain_options(schedule.problem.options)
        observables = observables_on(request.circuit, request.observables) if request else []
        manifest = Manifest(
            id=secrets.token_hex(6),
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            versions={name: metadata.version(name) for name in _LIBRARIES}
            | {"python": platform.python_version()},
            identity=identity,
            signature=signature(schedule.program),
            backend=kept,
            observables=[(label, o.width, o.to_dict()) for label, o in observables],
            options=options,
            unstored_options=unstored,
            **delivery._asdict(),
        )
        directory.write(MANIFEST, manifest.model_dump(), indent=1)
        record = cls(directory, request)
        record._proposal = schedule.proposal
        return record

    @property
    def remote(self) -> bool:
        return self.manifest.backend["kind"] in ("ibm", "device")

    @property
    def on_device(self) -> bool:
        """Whether the run is on a device other than IBM's, whose backend no file can hold."""
        return self.manifest.backend["kind"] == "device"

    @property
    def delivery(self) -> Delivery:
        return Delivery(self.manifest.mode, self.manifest.max_qpu_seconds)

    def redeliver(self, delivery: Delivery) -> None:
        """Take over a new mode or cap. One that is not given stays as it was."""
        given = {name: value for name, value in delivery._asdict().items() if value is not None}
        if self.delivery._replace(**given) != self.delivery:
            self.manifest = self.manifest.model_copy(update=given)
            self.directory.write(MANIFEST, self.manifest.model_dump(), indent=1)

    @property
    def recipe(self) -> Recipe:
        """The recipe, with the warnings that came up while its shots were taken."""
        planned = self.planned
        notes = [*notes_in(self.directory), *(job.note for job in jobs_in(self.directory))]
        return replace(planned, warnings=(*planned.warnings, *dict.fromkeys(filter(None, notes))))

    @property
    def planned(self) -> Recipe:
        """Read anew each time, since another process may have added shots."""
        with self.directory.reading("recipe.json"):
            return Recipe.from_json(self.directory.read("recipe.json"))

    def replace_recipe(self, recipe: Recipe) -> None:
        """Make added settings part of the run. The old result then no longer holds."""
        (self.directory.path / "result.json").unlink(missing_ok=True)
        self.directory.write("recipe.json", recipe.to_json())

    def counts(self) -> Iterator[tuple[int, Histogram]]:
        """The index and counts of every setting. Raises at the end if shots are missing."""
        return self.directory.counts(self.planned.experiment)

    @cached_property
    def denoiser(self) -> Denoiser:
        return Denoiser.load(self.directory.path / "table.json")

    @property
    def plan(self) -> dict[str, Any]:
        """`Plan.to_dict()` as it was before the first shot; added shots are not in it."""
        return self.directory.read("plan.json")

    @property
    def job_text(self) -> str | None:
        """The job file, or None for a run that was started from Python."""
        if not self.directory.has("job.toml"):
            return None
        with self.directory.reading("job.toml"):
            return (self.directory.path / "job.toml").read_text(encoding="utf-8")

    @property
    def example_circuit(self) -> QuantumCircuit | None:
        """A circuit that ran, on the qubits in use: one with a measuring branch if any has one."""
        return next(iter(self.directory.read_circuits("example.qpy.gz")), None)

    @property
    def versions(self) -> dict[str, str]:
        return self.manifest.versions

    @property
    def seed(self) -> int:
        return self.planned.seed

    def require_same(self, identity: dict[str, Any]) -> None:
        """Refuse any job but the stored one."""
        stored, given = dict(self.manifest.identity), dict(identity)
        if "seed" not in stored and given.get("seed") == self.seed:
            del given["seed"]
        changed = [name for name in stored | given if stored.get(name) != given.get(name)]
        if not changed:
            return
        words = [
            f"the {name}"
            if name in ("circuit", "observables", "denoiser")
            else f"{name} ({stored.get(name, 'default')} there, {given.get(name, 'default')} here)"
            for name in changed
        ]
        hint = {
            "shots": " To add shots to that run, use `run --add-shots` or Run.add_shots.",
            "observables": " For further observables from its shots, use `collect --observable` "
            "or Run.estimate.",
        }.get(changed[0] if len(changed) == 1 else "", "")
        raise InputError(
            f"{self.directory} holds a different job. They differ in {', '.join(words)}. Give "
            f"another directory.{hint}"
        )

    def adopt(self, proposal: Proposal) -> Proposal:
        """Refuse circuits or noise other than those that the stored shots were taken with."""
        if not np.allclose(signature(proposal.program), self.manifest.signature, 0, 1e-8):
            if self.on_device:
                raise InputError(
                    f"The device's calibration or learned noise is not what the run in "
                    f"{self.directory} was fitted to, so its circuits cannot be compiled again. "
                    "Run(directory, backend).collect() still finishes it. For more shots or "
                    "further observables, start a new run in another directory."
                )
            made = ", ".join(f"{name} {self.versions[name]}" for name in _LIBRARIES[:4])
            raise InputError(
                f"{self.directory} holds a different job: the noise, or the circuit as compiled, "
                f"is not what its shots were taken with. Give another directory, or go back to "
                f"the backend and the libraries that made it ({made})."
            )
        self._proposal = proposal
        return proposal

    @cached_property
    def source(self) -> Request:
        """The job on the backend as it was at the fit."""
        given, manifest = self.request, self.manifest
        if given is not None and (self.on_device or not self.remote):
            return given
        if self.on_device and self.backend is None:
            raise InputError(
                f"This needs the device's backend object, which {self.directory} cannot hold. "
                + NEEDS_BACKEND
            )
        backend = self.backend
        if backend is None or (self.remote and not self.on_device):
            backend = snapshots.restore(manifest.backend, self.directory, backend)
        if given is not None and backend is not None:
            return Request(given.circuit, given.observables, backend, given.options, given.delivery)
        options = dict(manifest.options)
        lacking = [f"the option '{n}'" for n in manifest.unstored_options if n != "denoiser"]
        lacking += ["the backend's noise model"] * (backend is None)
        lacking += ["the circuit"] * (not self.directory.has("circuit.qpy.gz"))
        if lacking:
            raise InputError(
                f"This needs {' and '.join(lacking)}, which {self.directory} cannot hold. Run its "
                "job again on this directory, or call `submit` with the run's own arguments and "
                "use the Run that it returns. No shot is taken twice."
            )
        if "denoiser" in manifest.unstored_options:
            options["denoiser"] = self.denoiser
        observables = [
            Observable(label, PauliSum.from_dict(terms, width))
            for label, width, terms in manifest.observables
        ]
        (circuit,) = self.directory.read_circuits("circuit.qpy.gz")
        request = Request.read(circuit, observables, backend, options)
        self.require_same(manifest.identity | {"circuit": request.identity["circuit"]})
        return request

    def proposal(self) -> Proposal:
        """The stored denoiser on the compiled circuit. Nothing is fitted."""
        return self._proposal or self.adopt(Proposal(self.source.problem, self.denoiser))


def store_settings(
    directory: RunDirectory, program: Program, experiment: Experiment, first: int
) -> None:
    """Keep the circuits from setting `first` on, to be sent whatever the device publishes then."""
    settings = experiment.settings[first:]
    circuits = [
        program.circuit(experiment, setting, physical=True)
        for setting in tracked(settings, "Writing circuits", len(settings))
    ]
    store_circuits(directory, circuits, first)


def _example(schedule: Schedule) -> list[QuantumCircuit]:
    experiment = schedule.recipe.experiment

    def rank(index: int) -> tuple[bool, bool, int]:
        setting = experiment.settings[index]
        branches = experiment.group_of(setting).branches(setting.pattern)
        return branches is not None and bool(branches.any()), branches is not None, setting.shots

    if not experiment.settings:
        return []
    best = experiment.settings[max(range(len(experiment.settings)), key=rank)]
    return [schedule.program.circuit(experiment, best, physical=False)]
