"""What is checked against a device before anything is sent. IBM's Executor checks none of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from statistics import fmean
from typing import Any

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from pec_denoiser.errors import InputError
from pec_denoiser.execution.packing import flattened
from pec_denoiser.model.device import DEAD


def check_circuits(
    circuits: Iterable[QuantumCircuit], target: Target, properties: Any, name: str
) -> None:
    """Refuse instructions that the device lacks, angles out of range, and faulty parts."""

    def refuse(what: str, qubits: tuple[int, ...], fault: str) -> InputError:
        return InputError(
            f"A circuit's '{what}' on qubits {qubits} {fault} {name}, so it was not sent. Start a "
            "new run in another directory, which compiles for the device as it is now."
        )

    used: set[tuple[str, tuple[int, ...]]] = set()
    for circuit in circuits:
        places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        for item in flattened(circuit):
            qubits = tuple(places[qubit] for qubit in item.qubits)
            used.add((item.name, qubits))
            if item.name == "rzz" and not 0 <= item.params[0] <= math.pi / 2:
                fault = f"has the angle {item.params[0]:.6g}, outside [0, π/2], the range of"
                raise refuse(item.name, qubits, fault)
    faulty = set(properties.faulty_qubits())
    broken = {frozenset(gate.qubits) for gate in properties.faulty_gates() if len(gate.qubits) > 1}
    broken |= {pair for pair, error in _pair_errors(properties).items() if error >= DEAD}
    for what, qubits in sorted(used):
        if what == "barrier":
            continue
        if faulty.intersection(qubits):
            raise refuse(what, qubits, "uses a faulty qubit of")
        if what != "if_else" and frozenset(qubits) in broken:
            raise refuse(what, qubits, "uses a faulty coupler of")
        if not target.instruction_supported(what, qubits):
            raise refuse(what, qubits, "is not an instruction of")


def calibration_change(then: Any, now: Any, qubits: Sequence[int]) -> str | None:
    """A warning if the calibration `now` is not the one that the fit used."""
    if now.last_update_date == then.last_update_date:
        return None

    def means(properties: Any) -> tuple[float, float]:
        errors = _pair_errors(properties)
        gates = [error for pair, error in errors.items() if pair <= set(qubits)]
        listed = [properties.qubit_property(qubit).get("readout_error") for qubit in qubits]
        return fmean(gates or [0]), fmean([entry[0] for entry in listed if entry] or [0])

    (gates, readout), (new_gates, new_readout) = means(then), means(now)
    return (
        f"The calibration has changed since the fit ({_day(then.last_update_date)} → "
        f"{_day(now.last_update_date)}). On the qubits in use, the mean two-qubit error went from "
        f"{gates:.3g} to {new_gates:.3g} and the readout error from {readout:.3g} to "
        f"{new_readout:.3g}. The predicted bias does not count this change."
    )


def _pair_errors(properties: Any) -> dict[frozenset[int], float]:
    errors: dict[frozenset[int], float] = {}
    for gate in properties.gates:
        for entry in gate.parameters:
            if len(gate.qubits) == 2 and entry.name == "gate_error":
                pair = frozenset(gate.qubits)
                errors[pair] = max(entry.value, errors.get(pair, 0.0))
    return errors


def _day(moment: datetime) -> str:
    return moment.strftime("%Y-%m-%d %H:%M")
