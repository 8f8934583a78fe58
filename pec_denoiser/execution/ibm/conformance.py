"""What is checked against a device before anything is sent. IBM's Executor checks none of it."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from pec_denoiser.circuits.chip import DEAD
from pec_denoiser.errors import ExecutionError
from pec_denoiser.execution.ibm.packing import flattened

#: A gate's name and its qubits.
Placed = tuple[str, tuple[int, ...]]


def check_circuits(
    circuits: Iterable[QuantumCircuit], target: Target, properties: Any, name: str
) -> None:
    """Refuse instructions that the device lacks, angles out of range, and faulty parts."""

    def refuse(what: str, qubits: tuple[int, ...], fault: str) -> ExecutionError:
        return ExecutionError(
            f"A circuit's '{what}' on qubits {qubits} {fault} {name}, so it was not sent. Start a "
            "new run in another directory, which compiles for the device as it is now."
        )

    used: set[Placed] = set()
    for circuit in circuits:
        places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        for item in flattened(circuit):
            qubits = tuple(places[qubit] for qubit in item.qubits)
            used.add((item.name, qubits))
            if item.name == "rzz" and not 0 <= item.params[0] <= math.pi / 2:
                fault = f"has the angle {item.params[0]:.6g}, outside [0, π/2], the range of"
                raise refuse(item.name, qubits, fault)
    faulty = set(properties.faulty_qubits())
    broken = _broken_gates(properties)
    for what, qubits in sorted(used):
        if what == "barrier":
            continue
        if faulty.intersection(qubits):
            raise refuse(what, qubits, "uses a faulty qubit of")
        if (what, qubits) in broken:
            raise refuse(what, qubits, "uses a faulty coupler of")
        if not target.instruction_supported(what, qubits):
            raise refuse(what, qubits, "is not an instruction of")


def properties_change(then: Any, now: Any, qubits: Sequence[int]) -> list[str]:
    """A warning if the published data `now` are not those that the fit used."""
    if now.last_update_date == then.last_update_date:
        return []

    def means(properties: Any) -> tuple[float, float]:
        worst: dict[frozenset[int], float] = {}
        for (_, pair), error in _pair_errors(properties).items():
            worst[frozenset(pair)] = max(error, worst.get(frozenset(pair), 0.0))
        gates = [error for pair, error in worst.items() if pair <= set(qubits)]
        listed = [properties.qubit_property(qubit).get("readout_error") for qubit in qubits]
        return fmean(gates or [0]), fmean([entry[0] for entry in listed if entry] or [0])

    (gates, readout), (new_gates, new_readout) = means(then), means(now)
    return [
        "The device's published data have changed since the fit "
        f"({then.last_update_date:%Y-%m-%d %H:%M} → {now.last_update_date:%Y-%m-%d %H:%M}). On the "
        f"qubits in use, the mean two-qubit error went from {gates:.3g} to {new_gates:.3g} and the "
        f"readout error from {readout:.3g} to {new_readout:.3g}. The predicted bias does not count "
        "this change."
    ]


def _pair_errors(properties: Any) -> dict[Placed, float]:
    """The measured error of each two-qubit gate. IBM lists 1 for an RZZ that it did not measure."""
    return {
        (gate.gate, tuple(gate.qubits)): entry.value
        for gate in properties.gates
        for entry in gate.parameters
        if len(gate.qubits) == 2 and entry.name == "gate_error"
        if gate.gate != "rzz" or entry.value < 1
    }


def _broken_gates(properties: Any) -> set[Placed]:
    """The two-qubit gates that do not work. Other gates on the same coupler still may."""
    errors = _pair_errors(properties)
    broken = {gate for gate, error in errors.items() if error >= DEAD}
    broken |= {(g.gate, tuple(g.qubits)) for g in properties.faulty_gates() if len(g.qubits) > 1}
    # An RZZ without a figure of its own is judged by the other gate on its coupler.
    broken |= {("rzz", pair) for _, pair in broken if ("rzz", pair) not in errors}
    # A gate that is listed in one direction only has that figure in both.
    return broken | {
        (name, pair[::-1]) for name, pair in broken if (name, pair[::-1]) not in errors
    }
