"""A task's circuit and noise in the forms that the peers take. No form changes the channel."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Operator, PauliList, pauli_basis
from qiskit.synthesis import TwoQubitBasisDecomposer
from qiskit_aer.noise import PauliLindbladError, QuantumError

from benchmarks.comparison.tasks import Task

PAULIS: PauliList = pauli_basis(2)
#: Which of the two-qubit Paulis anticommute.
ANTICOMMUTE = np.array([PAULIS.anticommutes(pauli) for pauli in PAULIS], float)
_TO_CZ = TwoQubitBasisDecomposer(CZGate(), euler_basis="ZSX")


def transfer_matrix(error: QuantumError) -> np.ndarray:
    return PTM(error.to_quantumchannel()).data.real


def lindblad_rates(error: QuantumError) -> np.ndarray:
    """The rate of each of `PAULIS` in the twirled error: what perfect noise learning would give."""
    decays = -np.log(np.diag(transfer_matrix(error))) / 2
    rates = np.linalg.solve(ANTICOMMUTE[1:, 1:], decays[1:])
    return np.concatenate([[0], np.where(np.abs(rates) < 1e-12, 0, rates)])


def light_cone(task: Task) -> list[tuple[Gate, list[int]]]:
    """The gates that can reach the observable. PEC would pay for cancelling the others' noise."""
    paulis = task.observable.paulis
    reached = set(np.flatnonzero((paulis.x | paulis.z).any(axis=0)).tolist())
    kept = []
    for item in reversed(task.circuit.data):
        qubits = [task.circuit.find_bit(qubit).index for qubit in item.qubits]
        if reached.intersection(qubits):
            reached.update(qubits)
            kept.append((item.operation, qubits))
    return kept[::-1]


def clifford_form(task: Task) -> QuantumCircuit:
    """For qiskit-mitigation: each two-qubit gate becomes one noisy CZ and some noiseless CXs.

    Two-qubit depolarizing noise commutes with every gate on its pair, so it may sit on any of them.
    """
    noise = transfer_matrix(task.error)
    movable = np.allclose(noise[1:], noise[1, 1] * np.eye(16)[1:])
    circuit = QuantumCircuit(task.width)
    for gate, qubits in light_cone(task):
        if len(qubits) == 1 or gate.name == "cz":
            circuit.append(gate, qubits)
            continue
        if not movable:
            raise ValueError(f"this noise does not commute with the parts of '{gate.name}'")
        parts, first = _TO_CZ(Operator(gate).data, approximate=False), True
        for item in parts.data:
            on = [qubits[parts.find_bit(qubit).index] for qubit in item.qubits]
            if len(on) == 2 and not first:
                circuit.h(on[1])
                circuit.cx(*on)
                circuit.h(on[1])
            else:
                circuit.append(item.operation, on)
                first = first and len(on) == 1
    return circuit


def rotation_form(task: Task) -> QuantumCircuit:
    """For qiskit-addon-pna: Pauli rotations and Cliffords, with the twirled noise written in."""
    rates = lindblad_rates(task.error)
    noise = PauliLindbladError(PAULIS[rates != 0], rates[rates != 0])
    circuit = QuantumCircuit(task.width)
    for gate, qubits in light_cone(task):
        if gate.name == "unitary":
            circuit.compose(_exchange_rotations(gate), qubits, inplace=True)
        else:
            circuit.append(gate, qubits)
        if len(qubits) == 2:
            circuit.append(noise, qubits)
    return circuit


def _exchange_rotations(gate: Gate) -> QuantumCircuit:
    angle = -2 * float(np.angle(gate.to_matrix()[0, 0]))
    circuit = QuantumCircuit(2)
    for rotate in (circuit.rxx, circuit.ryy, circuit.rzz):
        rotate(angle, 0, 1)
    if not Operator(circuit).equiv(gate):
        raise ValueError("the only general unitary with a rotation form is the Heisenberg gate")
    return circuit
