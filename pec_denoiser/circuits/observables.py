"""A user's observables on a circuit's qubits, wherever the transpiler has moved them."""

from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit

from pec_denoiser.circuits.physical import final_qubits, is_physical
from pec_denoiser.errors import InputError
from pec_denoiser.operators.observables import Observable, read_observables

#: An observable for physical qubits may be as wide as the device, which is not known here.
_WIDEST_DEVICE = 500


def widths_of(circuit: QuantumCircuit) -> Sequence[int]:
    """The widths that an observable may have, the circuit's first.

    A transpiled circuit also takes its original width, and one on physical qubits any device's.
    """
    if is_physical(circuit):
        return range(circuit.num_qubits, max(circuit.num_qubits, _WIDEST_DEVICE) + 1)
    ends = final_qubits(circuit)
    return [circuit.num_qubits] if ends is None else [circuit.num_qubits, len(ends)]


def observables_on(circuit: QuantumCircuit, given: Any) -> list[Observable]:
    """Observables on the circuit's own qubits. Those from before it was transpiled follow it."""
    found = read_observables(given, widths_of(circuit))
    ends, width = final_qubits(circuit), circuit.num_qubits
    if ends is None:
        return found
    if is_physical(circuit):
        for label, operator in found:
            if idle := set(operator.support) - set(ends):
                raise InputError(
                    f"The observable '{label}' acts on the physical qubit {min(idle)}, but the "
                    f"circuit uses only {ends}. Name those, or measure ${min(idle)} in the "
                    "circuit if you do mean that idle qubit."
                )
        return [Observable(name, o.moved(range(o.width), width)) for name, o in found]
    found = [Observable(name, o if o.width == width else o.moved(ends, width)) for name, o in found]
    for label, operator in found:
        if spare := set(operator.support) - set(ends):
            raise InputError(
                f"The observable '{label}' acts on qubit {min(spare)} of the transpiled circuit, "
                f"but its layout leaves your qubits on {ends}. Name those, use apply_layout, or "
                f"give a label of {len(ends)} letters."
            )
    return found
