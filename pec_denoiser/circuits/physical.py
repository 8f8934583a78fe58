"""Circuits on physical qubits, written `$3` in OpenQASM 3.

Qiskit exports every transpiled circuit so. Read back, it is as wide as its highest qubit, and its
layout no longer says where the original qubits went. Qubit k of it is qubit k of the backend.
"""

from collections.abc import Sequence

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


def check_physical(
    circuit: QuantumCircuit, steps: Sequence[Step], backend: Chip, layout: Sequence[int] | None
) -> None:
    """Refuse a circuit on physical qubits that cannot run on exactly those."""
    qubits = final_qubits(circuit) or []
    if layout is not None and list(layout) != qubits:
        raise InputError(
            f"The circuit names its physical qubits, {qubits}, and stays on them. Leave the "
            "option 'layout' out."
        )
    if backend.target is None:
        return
    remedy = "Transpile the original circuit for this backend, or pass it untranspiled."
    for qubit in qubits:
        if qubit not in backend.qubit_errors:
            raise InputError(
                f"The circuit uses the physical qubit ${qubit}, which {backend.name} lacks or "
                f"reports as faulty. {remedy}"
            )
    for step in filter(is_pair_gate, steps):
        if frozenset(step.qubits) not in backend.coupler_errors:
            raise InputError(
                f"The circuit applies '{step.name}' to the physical qubits ${step.qubits[0]} and "
                f"${step.qubits[1]}, which no working coupler of {backend.name} joins. {remedy}"
            )
