"""Circuits that name a device's qubits: transpiled ones, and those with `$3` in OpenQASM 3.

Qiskit exports every transpiled circuit with such physical qubits. Read back, it is as wide as its
highest qubit, and its layout no longer says where the original qubits went.
"""

from collections.abc import Sequence
from math import pi

from qiskit import QuantumCircuit

from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.instructions import kind_of, unrolled
from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.errors import InputError


def is_physical(circuit: QuantumCircuit) -> bool:
    """Whether the circuit names physical qubits. The transpiler's output always has a register."""
    return circuit.layout is not None and not circuit.qregs


def final_qubits(circuit: QuantumCircuit) -> list[int] | None:
    """Where the layout leaves the user's qubits, or None without a layout.

    For physical qubits these are the ones with a gate or a measurement, in ascending order.
    """
    if circuit.layout is None:
        return None
    if not is_physical(circuit):
        return circuit.layout.final_index_layout()
    return sorted(active_qubits(circuit))


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    """The qubits that do more than wait."""
    acting = (qs for op, qs in unrolled(circuit) if kind_of(op) not in ("marker", "delay"))
    return {qubit for qubits in acting for qubit in qubits}


def is_pinned(circuit: QuantumCircuit, backend: Chip) -> bool:
    """Whether qubit k of the circuit must run on qubit k of the backend."""
    if circuit.layout is None or is_physical(circuit):
        return circuit.layout is not None
    size = backend.target.num_qubits if backend.target and not backend.wired else None
    return circuit.num_qubits == size


def is_transpiled(
    circuit: QuantumCircuit, steps: Sequence[Step], backend: Chip, layout: Sequence[int] | None
) -> bool:
    """Whether the circuit runs on this device as it is. Raises if its qubits do not suit it.

    Other gates in a pinned circuit, such as those added after transpiling, are translated in place.
    """
    if is_pinned(circuit, backend):
        check_physical(circuit, steps, backend, layout)
    elif backend.target is None or circuit.num_qubits != backend.target.num_qubits:
        return False
    elif layout is not None or (backend.wired and circuit.layout is None):
        # Aer takes more than its noise model's gates, and would leave the others ideal.
        return False
    return backend.target is not None and all(_is_native(step, backend) for step in steps)


def _is_native(step: Step, backend: Chip) -> bool:
    assert backend.target is not None
    return (
        backend.target.instruction_supported(step.name, step.qubits)
        and (step.name != "rzz" or 0 <= step.operation.params[0] <= pi / 2)
        and (not is_pair_gate(step) or backend.works(step.name, step.qubits))
        and backend.qubit_errors.keys() >= set(step.qubits)
    )


def check_physical(
    circuit: QuantumCircuit, steps: Sequence[Step], backend: Chip, layout: Sequence[int] | None
) -> None:
    """Refuse a pinned circuit that cannot run on exactly its qubits."""
    ends = final_qubits(circuit) or []
    if layout is not None and list(layout) != ends:
        raise InputError(
            f"The circuit has its physical qubits, {ends}, and stays on them. Leave the option "
            "'layout' out."
        )
    if backend.target is None:
        return
    remedy = "Transpile the whole circuit for this backend, or pass it untranspiled."
    used = {qubit for step in steps for qubit in step.qubits}
    if dead := used.union(ends if is_physical(circuit) else ()) - backend.qubit_errors.keys():
        raise InputError(
            f"The circuit uses the physical qubit ${min(dead)}, which {backend.name} lacks or "
            f"reports as faulty. {remedy}"
        )
    for step in filter(is_pair_gate, steps):
        if frozenset(step.qubits) not in backend.coupler_errors:
            raise InputError(
                f"The circuit applies '{step.name}' to the physical qubits ${step.qubits[0]} and "
                f"${step.qubits[1]}, which no working coupler of {backend.name} joins: there is "
                f"none, or a dead coupler. {remedy}"
            )
