"""What a run directory remembers of its job, and the way back from there to its circuits."""

from __future__ import annotations

import platform
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
from pydantic import BaseModel
from qiskit import QuantumCircuit

from pec_denoiser import __version__
from pec_denoiser._util.files import write_atomically
from pec_denoiser.calibration.circuit import same_gates
from pec_denoiser.calibration.design import CalibrationDesign
from pec_denoiser.circuits.compiled import KEPT_WHOLE, Compiled
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.recipe import JointRun, read_recipe, write_recipe
from pec_denoiser.execution.backend_v2 import NEEDS_BACKEND
from pec_denoiser.operators.observables import Observable
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.plan import Plan
from pec_denoiser.planning.problems import Entry
from pec_denoiser.runs import snapshots
from pec_denoiser.runs.book import Book
from pec_denoiser.runs.directory import RUN_FILE, RunDirectory
from pec_denoiser.runs.identity import (
    IBM_OPTIONS,
    OTHER_CIRCUITS,
    circuit_digest,
    compiled_identity,
    identity_of,
    is_joint_run_of,
    plain_options,
    signature,
)
from pec_denoiser.runs.transposed_gates import transposed_gates

_LIBRARIES = ("pec-denoiser", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy")
#: Signatures of the same channels differ by rounding only, far less than this.
_SAME_NOISE = 1e-8


class RunHeader(BaseModel):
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


class StoredRun:
    """A stored run, read from disk.

    Attributes:
        arguments: the job as its caller gave it, where there is a caller.
        backend: the backend as its user gave it, where one was given.
    """

    def __init__(self, directory: RunDirectory, arguments: Arguments | None = None) -> None:
        directory.require_run()
        self.directory = directory
        self.arguments = arguments
        self.backend = None if arguments is None else arguments.backend
        self._candidates: list[Candidate] = []
        self._recipe: tuple[bytes, Estimation] | None = None
        with directory.reading(RUN_FILE):
            self.header = RunHeader(**directory.read(RUN_FILE))

    @classmethod
    def create(
        cls, directory: RunDirectory, plan: Plan, arguments: Arguments, job_text: str | None
    ) -> StoredRun:
        """Write everything that is fixed before the first shot."""
        if job_text is not None:
            write_atomically(directory.path / "job.toml", job_text)
        # QPY cannot hold every circuit. Such a run goes on only from the caller's own.
        with suppress(Exception):
            directory.write_circuits("circuit.qpy.gz", [each.circuit for each in arguments.entries])
        candidates = [choice.chosen for choice in plan.choices]
        for number, candidate in enumerate(candidates):
            candidate.denoiser.save(directory.path / _table_name(number))
        directory.write("plan.json", plan.to_dict(), indent=1)
        directory.write("recipe.json", write_recipe(plan.estimation))
        shown, example = _example(plan)
        directory.write_circuits("example.qpy.gz", example)
        backend, device = arguments.backend, plan.problem.compiled.device
        kept = snapshots.keep(backend, device, directory)
        kept |= {"example": shown, "places": [_places(c.problem.compiled) for c in candidates]}
        if plan.estimation.refit is not None:
            kept["layout"] = plan.problem.compiled.layout
        if device.remote and (packing := plan.packing) and packing.chunks:
            Book(directory, []).store(plan.workload, packing)
        # A circuit of a series is fitted for its share of the shots.
        asked = {"shots": arguments.options.shots}
        options, unstored = plain_options(plan.problem.options.model_copy(update=asked))
        observables = [each for candidate in candidates for each in candidate.problem.source[1]]
        header = RunHeader(
            id=secrets.token_hex(6),
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            versions=dict(_versions()),
            identity=identity_of(arguments),
            signature=_signature(candidates),
            backend=kept,
            observables=[(label, o.width, o.to_dict()) for label, o in observables],
            options=options,
            unstored_options=unstored,
            **{name: getattr(arguments.options, name) for name in IBM_OPTIONS},
        )
        directory.write(RUN_FILE, header.model_dump(), indent=1)
        stored = cls(directory, arguments)
        stored._candidates = candidates
        return stored

    @property
    def remote(self) -> bool:
        return self.header.backend["kind"] in ("ibm", "device")

    @property
    def on_device(self) -> bool:
        """Whether the run is on a device other than IBM's, whose backend no file can hold."""
        return self.header.backend["kind"] == "device"

    def update_ibm_options(self, options: Options) -> None:
        """Take over a new `mode` or `max_qpu_seconds`. One that is not given stays as it was."""
        given = {name: getattr(options, name) or getattr(self.header, name) for name in IBM_OPTIONS}
        if (header := self.header.model_copy(update=given)) != self.header:
            self.header = header
            self.directory.write(RUN_FILE, header.model_dump(), indent=1)

    @cached_property
    def defect(self) -> str | None:
        """Why the stored counts cannot be trusted, if a known fault has touched them."""
        if self.remote or self.versions.get("pec-denoiser") != "0.1.0":
            return None
        if not (gates := transposed_gates(self.example_circuit or QuantumCircuit())):
            return None
        return (
            f"The run in {self.directory} was simulated by pec-denoiser 0.1.0, which could take "
            f"the gate {' and '.join(gates)} for its transpose. Its values may be wrong by far "
            "more than their error bars. Do not use them: run the job again in a new directory."
        )

    @property
    def estimation(self) -> Estimation:
        """The estimation, with the warnings that came up while its shots were taken."""
        planned = self.planned
        shots = [setting.shots for setting in planned.experiment.settings]
        notes = Book(self.directory, shots).notes if self.remote else filter(None, [self.defect])
        return replace(planned, warnings=(*planned.warnings, *notes))

    @property
    def planned(self) -> Estimation:
        """Read anew each time, since another process may have added shots."""
        with self.directory.reading("recipe.json"):
            stored = (self.directory.path / "recipe.json").read_bytes()
            if self._recipe is None or stored != self._recipe[0]:
                self._recipe = stored, read_recipe(self.directory.read("recipe.json"))
            return self._recipe[1]

    def replace_estimation(self, estimation: Estimation) -> None:
        """Make added settings part of the run. The old result then no longer holds."""
        (self.directory.path / "result.json").unlink(missing_ok=True)
        self.directory.write("recipe.json", write_recipe(estimation))

    def counts(self) -> Iterator[tuple[int, Histogram]]:
        """The index and counts of every setting. Raises at the end if shots are missing."""
        return self.directory.counts(self.planned.experiment)

    @cached_property
    def denoiser(self) -> Denoiser:
        """The first circuit's."""
        return self.denoiser_of(0)

    def denoiser_of(self, circuit: int) -> Denoiser:
        return Denoiser.load(self.directory.path / _table_name(circuit))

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
        return self.header.versions

    @property
    def seed(self) -> int:
        return self.planned.seed

    def require_same(self, arguments: Arguments) -> None:
        """Refuse any job but the stored one."""
        stored, planned = self.header.identity, self.planned
        given = (
            identity_of(arguments)
            if self.header.observables
            else compiled_identity(arguments, stored)
        )
        same = given.get(OTHER_CIRCUITS) == stored.get(OTHER_CIRCUITS)
        self._require_identity(given)
        same &= arguments.points == planned.points
        if not (is_joint_run_of(planned, arguments) if isinstance(planned, JointRun) else same):
            raise InputError(
                f"{self.directory} holds a different job: other circuits, parameter values, times "
                "or observables ran together there. Give another directory."
            )

    def _require_identity(self, given: dict[str, Any]) -> None:
        """The same for the first circuit and the options."""
        stored = {k: v for k, v in self.header.identity.items() if k != OTHER_CIRCUITS}
        given = {k: v for k, v in given.items() if k != OTHER_CIRCUITS}
        if "seed" not in stored and given.get("seed") == self.seed:
            del given["seed"]
        if "calibrate" not in stored and given.get("calibrate") is (self.planned.refit is not None):
            del given["calibrate"]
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

    def _require_unchanged(self, candidates: list[Candidate]) -> None:
        """Refuse circuits or noise other than those that the stored shots were taken with."""
        refit = self.planned.refit
        if self.remote and refit is not None:
            # The noise is measured, so whatever the device publishes now, only the gates matter.
            pairs = zip(candidates, refit.circuits, strict=False)
            qubits = list(candidates[0].problem.compiled.device.qubits)
            same = qubits == self.header.backend["qubits"] and all(
                same_gates(candidate.layered.segments, stored.segments)
                for candidate, stored in pairs
            )
        else:
            same = np.allclose(_signature(candidates), self.header.signature, 0, _SAME_NOISE)
        if not same:
            if self.on_device:
                raise InputError(
                    f"The device's published data or learned noise are not what the run in "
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

    @cached_property
    def source(self) -> Arguments:
        """The job on the backend as it was at the fit."""
        given, header = self.arguments, self.header
        if given is not None and (self.on_device or not self.remote):
            return given
        backend = snapshots.restore(header.backend, self.directory, self.backend)
        if self.on_device and backend is None:
            raise InputError(
                f"This needs the device's backend object, which {self.directory} cannot hold. "
                + NEEDS_BACKEND
            )
        if given is not None and backend is not None:
            return replace(given, backend=backend)
        options = dict(header.options)
        lacking = [
            f"the option '{n}'"
            for n in header.unstored_options
            if n not in ("denoiser", "calibrate")
        ]
        lacking += ["the backend's noise model"] * (backend is None)
        lacking += ["the circuit"] * (not self.directory.has("circuit.qpy.gz"))
        if lacking:
            raise InputError(
                f"This needs {' and '.join(lacking)}, which {self.directory} cannot hold. Run its "
                "job again on this directory, or call `submit` with the run's own arguments and "
                "use the Run that it returns. No shot is taken twice."
            )
        if "denoiser" in header.unstored_options:
            options["denoiser"] = self.denoiser
        checked, circuits = Options.read(options), self.circuits
        self._require_identity(header.identity | {"circuit": circuit_digest(circuits[0][0])})
        assert backend is not None
        return Arguments([Entry(*each, checked) for each in circuits], backend, self.planned.points)

    @property
    def circuits(self) -> list[tuple[QuantumCircuit, list[Observable]]]:
        """Each circuit as it was given, with its observables. A `JointRun` kept only its first."""
        found = [(c, list[Observable]()) for c in self.directory.read_circuits("circuit.qpy.gz")]
        rows = zip(self.header.observables, self.planned.readings, strict=False)
        for (label, width, terms), reading in rows:
            found[reading.circuit][1].append(Observable(label, PauliSum.from_dict(terms, width)))
        return found

    def _as_it_began(self) -> Arguments:
        """The job with what "auto" decided at its start, whatever that would decide today."""
        planned, source, fitted_for = self.planned, self.source, self.denoiser.fitted_for
        changes: dict[str, Any] = {"calibrate": planned.noise == "calibrated"}
        if planned.refit is not None:
            design = planned.refit.design
            changes["twirled_gate"] = "rzz" if design.prior.model.fractional else "cz"
            changes["calibrate"] = design.calibration if design.reuse else True
        layout, first = self.header.backend.get("layout"), source.entries[0].circuit
        if source.options.denoiser is None and first.num_qubits > KEPT_WHOLE:
            # A run that kept its idle qubits has a layout for them all, and so keeps them again.
            layout = layout or fitted_for.layout_for(first, self.header.backend["name"])
        if layout:
            changes["layout"] = layout
        entries = source.entries[:1] if isinstance(planned, JointRun) else source.entries
        began = replace(source, entries=entries, fewest_gates=fitted_for.fewest_gates)
        return began.with_options(**changes)

    def candidates(self) -> list[Candidate]:
        """The stored denoisers on the compiled circuits. Nothing is fitted."""
        if not self._candidates:
            found = [
                Candidate(problem, self.denoiser_of(number))
                for number, problem in enumerate(self._as_it_began().problems)
            ]
            self._require_unchanged(found)
            self._candidates = found
        return self._candidates

    def require_whole(self) -> None:
        """Refuse what needs every circuit, in a run that did not keep them."""
        if isinstance(self.planned, JointRun):
            raise InputError(
                "This run holds several circuits of an Estimator of version 0.2, which stored only "
                "the first. It can be collected, watched and cancelled. For anything else, run the "
                "circuits again in a new directory."
            )

    def present_design(self) -> CalibrationDesign:
        """The calibration that the run reuses, with its age and the device's figures as of now."""
        began = self._as_it_began()
        design = (
            replace(began, backend=(self.backend or began.backend).current()).problems[0].design
        )
        assert design is not None
        return design

    def workload(self, estimation: Estimation) -> Workload:
        self.require_whole()
        return estimation.workload([candidate.denoised for candidate in self.candidates()])


def _table_name(circuit: int) -> str:
    return f"table-{circuit}.json" if circuit else "table.json"


def _signature(candidates: list[Candidate]) -> list[float]:
    return [number for candidate in candidates for number in signature(candidate.denoised)]


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return found | {"pec-denoiser": __version__, "python": platform.python_version()}


def _places(compiled: Compiled) -> dict[str, list[int | None]]:
    """The device's qubit on which each of the user's starts and ends, or None if it is not used."""
    ends = {"starts": compiled.starts, "ends": compiled.ends}
    qubits = compiled.device.qubits
    return {name: [qubits[q] if q >= 0 else None for q in at] for name, at in ends.items()}


def _example(plan: Plan) -> tuple[int, list[QuantumCircuit]]:
    """The number of the deepest circuit, and one of those that run for it, if any do."""
    experiment = plan.estimation.experiment
    depths = [
        sum(segment.pair_gates for segment in choice.chosen.problem.compiled.segments)
        for choice in plan.choices
    ]

    def rank(index: int) -> tuple[int, ...]:
        setting = experiment.settings[index]
        group = experiment.group_of(setting)
        branches = group.branches(setting.pattern)
        sampled = branches is not None, branches is not None and bool(branches.any())
        return not group.calibrates, depths[group.circuit], group.circuit, *sampled, setting.shots

    if not experiment.settings:
        return 0, []
    best = max(range(len(experiment.settings)), key=rank)
    circuit = experiment.group_of(experiment.settings[best]).circuit
    return circuit, [plan.workload.qiskit(best, physical=False)]
