"""Any provider's `Target` in one form: each instruction listed on the qubits where it runs."""

import math
from collections.abc import Collection, Sequence
from itertools import permutations

from qiskit.circuit import ControlFlowOp, Gate, ParameterExpression
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.backends.aerbackend import AerBackend

from pec_denoiser._util.hashing import digest
from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.timing import Timing
from pec_denoiser.errors import InputError

Entries = dict[tuple[int, ...], InstructionProperties | None]


def explicit_target(backend: BackendV2) -> Target:
    """A copy of the backend's target, with instructions on one or two qubits and control flow.

    An instruction that is offered everywhere is listed on every qubit, or on every coupler.
    """
    source, couplers = backend.target, backend.coupling_map
    size = source.num_qubits
    if not size:
        raise InputError(
            f"The backend '{backend.name}' does not say how many qubits it has. Give its Target "
            "a num_qubits."
        )
    if is_wired_simulator(backend):
        size = couplers.size()  # Aer gives as many qubits as fit in memory, whatever its couplers.
    pairs = list(permutations(range(size), 2) if couplers is None else couplers.get_edges())
    everywhere: dict[int, Sequence[tuple[int, ...]]]
    everywhere = {1: [(qubit,) for qubit in range(size)], 2: pairs}
    target = _empty_like(source, range(size))
    for name in sorted(source.operation_names):
        operation = source.operation_from_name(name)
        if isinstance(operation, type):
            if issubclass(operation, ControlFlowOp):
                target.add_instruction(operation, name=name)
        elif operation.num_qubits in everywhere:
            entries = dict(source[name])
            if None in entries:
                entries = dict.fromkeys(everywhere[operation.num_qubits], entries[None])
            entries = {where: found for where, found in entries.items() if max(where) < size}
            if name == "rzz":
                entries = _benchmarked(entries, source)
            target.add_instruction(operation, entries, name=name)
    return target


def is_wired_simulator(backend: BackendV2) -> bool:
    """Whether it is one of Aer's with a coupling map, and no device's target behind that."""
    if not isinstance(backend, AerBackend) or backend.coupling_map is None:
        return False
    return not any(where and len(where) == 2 for where in backend.target.qargs or ())


def _benchmarked(entries: Entries, source: Target) -> Entries:
    """RZZ's figures. An error of 1 means "not benchmarked", and the coupler's CZ stands in."""
    filled = dict(entries)
    for pair, rzz in entries.items():
        if rzz is not None and (rzz.error is None or rzz.error >= 1):
            cz = reported(source, "cz", pair) or reported(source, "cz", pair[::-1])
            if cz is not None:
                filled[pair] = InstructionProperties(rzz.duration or cz.duration, cz.error)
    return filled


def reported(target: Target, name: str, qubits: tuple[int, ...]) -> InstructionProperties | None:
    """What the target says of an instruction on `qubits`, if anything."""
    return target[name].get(qubits) if name in target else None


def gate_names(target: Target, width: int) -> list[str]:
    """The standard gates on `width` qubits that the target offers, at any angle."""

    def is_standard(name: str) -> bool:
        gate = target.operation_from_name(name)
        if not isinstance(gate, Gate) or name not in STANDARD or gate.num_qubits != width:
            return False
        free = all(isinstance(angle, ParameterExpression) for angle in gate.params)
        return free and gate.base_class is STANDARD[name].base_class

    return sorted(filter(is_standard, target.operation_names))


def unpublished(target: Target, entanglers: Sequence[str]) -> tuple[str, ...]:
    """The kinds of instruction that some qubit has with no error listed."""
    kinds = {
        "two-qubit gate": entanglers,
        "one-qubit gate": gate_names(target, 1),
        "readout": ["measure"],
    }
    missing = []
    for kind, names in kinds.items():
        entries = [entry for name in names for entry in target.get(name, {}).items()]
        listed = {q for where, found in entries if found and found.error is not None for q in where}
        if not listed.issuperset(q for where, _ in entries for q in where):
            missing.append(kind)
    return tuple(missing)


def target_digest(target: Target, qubits: Collection[int] | None = None) -> str:
    """A digest of the published errors and times, on `qubits` or on the whole device."""
    used = set(range(target.num_qubits or 0) if qubits is None else qubits)
    figures = sorted(
        repr((name, where, found.error, found.duration))
        for name in target.operation_names
        for where, found in target[name].items()
        if found is not None and used.issuperset(where or ())
    )
    times = [(q.t1, q.t2) for k, q in enumerate(target.qubit_properties or ()) if q and k in used]
    return digest(*figures, repr((times, target.dt)))


def local_target(target: Target, qubits: Sequence[int]) -> Target:
    """The instructions of `target` among `qubits`, with these numbered from 0."""
    local = {qubit: index for index, qubit in enumerate(qubits)}
    small = _empty_like(target, qubits)
    for name in target.operation_names:
        entries = {
            tuple(local[qubit] for qubit in where): found
            for where, found in target[name].items()
            if where is not None and all(qubit in local for qubit in where)
        }
        if entries:
            small.add_instruction(target.operation_from_name(name), entries, name=name)
    return small


def _empty_like(target: Target, qubits: Sequence[int]) -> Target:
    known = target.qubit_properties
    return Target(
        num_qubits=len(qubits),
        dt=target.dt,
        granularity=target.granularity,
        min_length=target.min_length,
        pulse_alignment=target.pulse_alignment,
        acquire_alignment=target.acquire_alignment,
        qubit_properties=[known[qubit] for qubit in qubits] if known else None,
    )


def timing_of(target: Target) -> Timing | None:
    """The durations, if the device has a clock and can be told to wait."""
    if not target.dt or "delay" not in target:
        return None
    ticks = {
        (name, where): round(found.duration / target.dt)
        for name in target.operation_names
        for where, found in target[name].items()
        if found is not None and found.duration
    }
    grain = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
    return Timing(target.dt, ticks, grain, target.min_length)
