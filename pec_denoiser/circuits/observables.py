"""A user's observables on a circuit's qubits, wherever the transpiler has moved them."""

from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit

from pec_denoiser.circuits.flatten import all_steps, split_measurements
from pec_denoiser.circuits.physical import active_qubits, final_qubits, is_physical
from pec_denoiser.errors import InputError
from pec_denoiser.operators.observables import (
    ByIndex,
    Observable,
    labels_with_two_readings,
    read_observables,
)
from pec_denoiser.operators.paulis import X, Y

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
    for item in found:
        # Qiskit's estimators take any qubit of the device, so a label of that width may name any.
        spare = set(item.operator.support) - set(ends) if isinstance(item, ByIndex) else set()
        if spare and item.operator.width == width and (idle := spare - active_qubits(circuit)):
            raise InputError(
                f"The observable '{item.label}' acts on qubit {min(idle)} of the transpiled "
                f"circuit, but its layout leaves your qubits on {ends}. Name those, use "
                f"apply_layout, or give a label of {len(ends)} letters."
            )
    return [Observable(name, o if o.width == width else o.moved(ends, width)) for name, o in found]


def input_notes(circuit: QuantumCircuit, given: Any) -> tuple[str, ...]:
    """Warnings about input that has a second reading. `given` is as for `observables_on`."""
    if given is None:
        return ()
    notes = [
        f"The observable '{text}' is read as a sum of Paulis. Qiskit's estimators read each of "
        f"its characters as one qubit, with 0, 1, + and - as projectors: for that, pass "
        f"SparseObservable('{text}'). For the sum, put a space between its parts."
        for text in labels_with_two_readings(given, widths_of(circuit))[:1]
    ]
    if circuit.layout is not None and not is_physical(circuit):
        notes += _layout_notes(circuit, read_observables(given, widths_of(circuit)))
    if circuit.num_clbits:
        notes += _measurement_notes(circuit, observables_on(circuit, given))
    return tuple(notes)


def _layout_notes(circuit: QuantumCircuit, found: list[Observable]) -> list[str]:
    """The first observable that may have been written for the circuit before it was transpiled."""
    ends, width = final_qubits(circuit) or [], circuit.num_qubits
    for item in found:
        label, operator = item
        if operator.width != width:
            continue
        fits_before = all(qubit < len(ends) for qubit in operator.support)
        if fits_before and (len(ends) == width or isinstance(item, ByIndex)):
            if operator.moved(ends, width).to_dict() != operator.to_dict():
                return [
                    f"The observable '{label}' is read on the qubits of the transpiled circuit, "
                    f"as in Qiskit, but the layout leaves your original qubits on {ends}. If it "
                    "was written for those, use apply_layout(circuit.layout) first. If you have "
                    "done so, the value is the one you want."
                ]
        elif spare := set(operator.support) - set(ends):
            return [
                f"The observable '{label}' acts on qubit {min(spare)} of the transpiled circuit, "
                f"but the layout leaves your original qubits on {ends}. If you meant one of "
                "those, use apply_layout(circuit.layout)."
            ]
    return []


def _measurement_notes(circuit: QuantumCircuit, found: list[Observable]) -> list[str]:
    """The first dropped measurement that would have destroyed an X or a Y of an observable.

    The closing readout, of all qubits after all gates, is no part of the state that is meant.
    """
    steps, measured = split_measurements(all_steps(circuit))
    gates = [index for index, step in enumerate(steps) if step.name != "delay"]
    used = {qubit for index in gates for qubit in steps[index].qubits}
    complete = used.intersection(final_qubits(circuit) or used) <= measured.keys()
    for qubit, before in measured.items():
        if complete and before > max(gates, default=-1):
            continue
        for label, operator in found:
            if {X, Y}.intersection(operator.letters[:, qubit].tolist()):
                return [
                    f"The measurement of qubit {qubit} is left out, so '{label}' is estimated as "
                    f"if it were not there. With it, each term with X or Y on qubit {qubit} would "
                    "be 0. If it is only a readout, remove it; if not, drop those terms."
                ]
    return []
