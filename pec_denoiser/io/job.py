"""A job file: one TOML file that names circuits, a backend, a denoiser and a budget."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w
from qiskit import QuantumCircuit

from pec_denoiser import api
from pec_denoiser._util.files import read_text
from pec_denoiser.aliases import BackendLike, PathLike
from pec_denoiser.analysis.transfer import transfer
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.flatten import all_steps
from pec_denoiser.circuits.observables import widths_of
from pec_denoiser.circuits.physical import final_qubits, is_physical
from pec_denoiser.circuits.trotter import flipped_qubits, trotter_circuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.io import schema
from pec_denoiser.io.hamiltonians import load_hamiltonian
from pec_denoiser.io.loading import load_circuit
from pec_denoiser.noise.depolarizing import depolarizing
from pec_denoiser.operators.observables import Observable, parse
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.result import Points

#: Far above any hand-written job; a larger file was named by mistake.
MAX_JOB_BYTES = 4 * 2**20


class Job:
    """A checked job. Files that it names are read on first use.

    Attributes:
        content: its tables and keys, with their names in lower case.
        folder: what its paths are relative to.
        text: its TOML.
        circuit, observables, backend, options: the arguments of `mitigate` that it describes. For
            a series, `circuit` is a list.
    """

    def __init__(self, content: Mapping[str, Any], folder: Path, text: str | None = None) -> None:
        self.content = schema.normalised(content)
        self.folder = Path(folder)
        self.spec = schema.checked(self.content)
        self._options = self.spec.options()
        try:
            self.text = text or tomli_w.dumps(self.content)
        except TypeError as error:
            raise InputError(f"{error}. A job holds text, numbers, lists and tables.") from None

    def path(self, name: str) -> Path:
        """Where a file that the job names lies. Either slash separates folders."""
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(
                f"The path {name!r} holds a control character, because \\ starts an escape "
                "between double quotes. Write the path with / or between single quotes."
            )
        path = Path(name.strip().replace("\\", "/"))
        return self.folder / (path.expanduser() if path.parts[:1] == ("~",) else path)

    @property
    def points(self) -> Points | None:
        """What tells the circuits of a series apart; None for one circuit."""
        return Points(*self.spec.circuit.axis()) if self.spec.circuit.lists else None

    @cached_property
    def circuits(self) -> list[QuantumCircuit]:
        found = []
        for number, keys in enumerate(self.spec.circuit.circuits()):
            try:
                found.append(self._built(keys))
            except InputError as error:
                where = f"Circuit {number} of the series: " * bool(self.spec.circuit.lists)
                raise InputError(f"{where}{error}") from None
        return found

    def _built(self, keys: dict[str, Any]) -> QuantumCircuit:
        if "file" not in keys:
            return trotter_circuit(**keys)
        circuit = load_circuit(self.path(keys["file"]))
        return _started_in(keys["state"], circuit) if "state" in keys else circuit

    @property
    def circuit(self) -> QuantumCircuit | list[QuantumCircuit]:
        return self.circuits if self.spec.circuit.lists else self.circuits[0]

    def one_circuit(self, work: str) -> QuantumCircuit:
        """The job's circuit, for `work` that cannot take a series, such as "a fit"."""
        if keys := list(self.spec.circuit.lists):
            raise InputError(
                f"The list '{keys[0]}' under [circuit] makes the job a series, and {work} takes "
                f"one circuit. Give one value there. To go through several, list them under "
                f"[sweep], as in circuit.{keys[0]} = [...], and use `pec-denoiser sweep`."
            )
        return self.circuits[0]

    @cached_property
    def backend(self) -> BackendLike:
        section = self.spec.backend
        if section.name is None:
            backend = depolarizing(section.depolarizing or 0.0)
        else:
            from pec_denoiser._util.ibm_account import named_backend

            backend = named_backend(
                section.name, fractional=section.fractional, account=section.account
            )
        if section.imperfect is None:
            return backend
        from pec_denoiser.execution.imperfect.device import imperfect

        arguments = section.imperfect.model_dump()
        if section.name is None and not (arguments["qubits"] or arguments["coupling_map"]):
            last = max(self._options.get("layout") or [0])
            arguments["qubits"] = max(last + 1, *(each.num_qubits for each in self.circuits))
        return imperfect(backend, **arguments)

    @cached_property
    def observables(self) -> list[Any] | None:
        """What `mitigate` takes as observables; None if the job has none."""
        section = self.spec.estimate
        if section.observables is None and section.hamiltonian is None:
            return None
        found = [_named(item, self.circuits) for item in section.observables or ()]
        if section.hamiltonian is not None:
            path, widths = self.path(section.hamiltonian), widths_of(self.circuits[0])
            found.append(load_hamiltonian(path, widths, section.hamiltonian_key))
        return found

    def required_observables(self) -> list[Any]:
        if not self.observables:
            raise InputError(
                'The job has no observable. Add observables = ["Z0"] or hamiltonian = "file" '
                "under [estimate]."
            )
        return self.observables

    @cached_property
    def options(self) -> dict[str, Any]:
        """The keyword arguments for `mitigate`."""
        found, section = dict(self._options), self.spec.denoiser
        if (name := self.spec.calibration_file) is not None:
            found["calibrate"] = Calibration.load(self.path(name))
        if section.table is not None:
            found["denoiser"] = Denoiser.load(self.path(section.table))
        if section.transfer:
            placed = {key: found.get(key) for key in ("layout", "bond_dimension")}
            circuit = self.one_circuit("'transfer'")
            found["denoiser"] = transfer(found["denoiser"], circuit, self.backend, **placed)
        return found

    @property
    def offline_options(self) -> dict[str, Any]:
        """The options for work that sends no circuit."""
        return {key: value for key, value in self.options.items() if key not in schema.SENDING}

    @cached_property
    def arguments(self) -> Arguments:
        return self.arguments_with({})

    def arguments_with(self, changes: Mapping[str, Any]) -> Arguments:
        """The job as a call, with `changes` to its options."""
        options = {**self.options, **changes}
        return Arguments.read(self.circuit, self.observables, self.backend, options, self.points)

    def denoiser(self) -> Denoiser:
        """The denoiser that running the job would fit, or the stored one after its transfer."""
        circuit = self.one_circuit("a fit")
        if self.spec.denoiser.transfer:
            return self.options["denoiser"]
        if self.spec.denoiser.table is not None:
            raise InputError("The job names a fitted table already. Remove 'table' to fit anew.")
        # The job's seed is for its shots, whereas `fit` would use it for its starting points.
        options = {key: value for key, value in self.offline_options.items() if key != "seed"}
        return api.fit(circuit, self.backend, self.observables, **options)


def load_job(path: PathLike) -> Job:
    """Read and check a job file (docs/job-files.md).

    Args:
        path: the TOML file. The paths in it are relative to its folder.

    Returns:
        The job. Its `circuit`, `observables`, `backend` and `options` are arguments for `mitigate`.

    Raises:
        InputError: if the file is missing or not TOML, or has an unknown key or a bad value. The
            files that it names are read, and may be refused, when an attribute first needs them.

    Examples:
        >>> from pathlib import Path
        >>> from pec_denoiser import load_job
        >>> _ = Path("chain.toml").write_text('''
        ... circuit = {qubits = 2, time = 0.5, steps = 3}
        ... backend = {depolarizing = 0.01}
        ... estimate = {observables = ["Z0"], shots = 1000}
        ... ''')
        >>> job = load_job("chain.toml")
        >>> job.circuit.num_qubits, job.observables, job.options["shots"]
        (2, ['Z0'], 1000)
    """
    text = read_text(path, "job file", most=MAX_JOB_BYTES, comments="#.*")
    try:
        return Job(_parsed(text), Path(path).expanduser().parent, text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def asks_for_ideal(text: str | None) -> bool:
    """Whether the job that a run has kept sets `ideal` under [report]. Damage counts as no."""
    try:
        report = schema.normalised(_parsed(text or "")).get("report")
    except InputError:
        return False
    return isinstance(report, dict) and report.get("ideal") is True


def _parsed(text: str) -> dict[str, Any]:
    try:
        # Text that was copied from a web page or a PDF often has no-break spaces.
        return tomllib.loads(text.replace("\xa0", " ") if _spaced_oddly(text) else text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f" The line is: {line:.100}\n" if line else " "
        raise InputError(f"This is not valid TOML: {error}.{shown}{_remedy(line)}") from None


def _spaced_oddly(text: str) -> bool:
    """Whether a no-break space stands outside all quotes and comments."""
    return "\xa0" in re.sub("\"[^\"\n]*\"|'[^'\n]*'|#.*", "", text)


def _remedy(line: str) -> str:
    if not line:
        return "The file may be cut short, or a bracket or quote left open."
    if "\\" in line:
        return "Write a path with / or between single quotes."
    if re.search("[“”‘’„]", line):
        return 'Use straight quotes, as in "text".'
    if re.search(r"=\s*[-+]?\d+[, ]\d", line):
        return "Write numbers as 0.01, 100_000 or 1e5, without commas or spaces."
    return "Write each key once as `key = value`, text in quotes, and true or false in lower case."


def _started_in(state: str, circuit: QuantumCircuit) -> QuantumCircuit:
    if circuit.layout is not None:
        raise InputError(
            "'state' cannot go with a transpiled circuit, whose qubits have moved. Prepare the "
            "state before transpiling."
        )
    flipped = flipped_qubits(state, circuit.num_qubits)
    waiting = set(flipped)
    for step in all_steps(circuit):
        if step.name == "reset" and waiting.intersection(step.qubits):
            raise InputError(
                "The circuit begins by resetting a qubit, which would undo 'state'. Remove the "
                "reset, or leave 'state' out."
            )
        if step.name != "delay":
            waiting.difference_update(step.qubits)
    started = circuit.copy_empty_like()
    for qubit in flipped:
        started.x(qubit)
    return started.compose(circuit)


def _named(item: Any, circuits: list[QuantumCircuit]) -> Any:
    """The observable that a name stands for; anything else as it is."""
    if not isinstance(item, str) or not re.fullmatch(r"\s*domain[-_ ]?wall\s*", item, re.I):
        return item
    if any(map(is_physical, circuits)):
        raise InputError(
            "'domain-wall' needs the order of the chain, which a circuit on physical qubits does "
            'not give. Write the sum out, as in "Z5 + Z4 - Z2 - Z1", or save the circuit as QPY.'
        )
    chain, *others = (final_qubits(each) or list(range(each.num_qubits)) for each in circuits)
    if any(other != chain for other in others):
        raise InputError(
            "'domain-wall' needs one chain, and the circuits of this series end on different "
            'qubits. Write the sum out on the circuits\' own qubits, as in "Z2 + Z3 - Z0 - Z1".'
        )
    terms = " ".join(f"{'-' if k < len(chain) // 2 else '+'} Z{q}" for k, q in enumerate(chain))
    return Observable("domain-wall", parse(terms, [circuits[0].num_qubits]))
