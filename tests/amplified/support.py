"""A small circuit that overflows a small window, and its noisy values from Qiskit alone."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, SuperOp
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from pec_denoiser import depolarizing

P = 0.02
NOISE = depolarizing(P)
#: A window of two of five qubits. The sparse engine then follows all of an operator, or little.
EXACT, STARVED = {"window": 2}, {"window": 2, "max_strings": 16}


def ring(bits="00000", steps=4):
    """Kicked Ising steps on a ring, from a bit string that has qubit 0 first."""
    circuit = QuantumCircuit(len(bits))
    for qubit, bit in enumerate(bits):
        circuit.ry(np.pi * int(bit), qubit)
    for step in range(steps):
        circuit.rx(0.5 * bool(step), circuit.qubits)
        for qubit in range(len(bits)):
            circuit.rzz(0.9, qubit, (qubit + 1) % len(bits))
    return circuit


def depolarized(p):
    """The error of a two-qubit gate at each gain."""
    return lambda gain: depolarizing_error(1 - (1 - 16 * p / 15) ** gain, 2)


def damped(rate):
    def error(gain):
        one = amplitude_damping_error(1 - (1 - rate) ** gain)
        return one.tensor(one)

    return error


def measuring(circuit, error, std=0.0):
    """A function for `estimate_from` with exact values, and `error(gain)` after each pair gate."""

    @cache
    def state(gain):
        found, channel = DensityMatrix.from_int(0, 2**circuit.num_qubits), SuperOp(error(gain))
        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            found = found.evolve(Operator(item.operation), qubits)
            found = found.evolve(channel, qubits) if len(qubits) == 2 else found
        return found

    return lambda paulis, gain: (
        [state(gain).expectation_value(pauli).real for pauli in paulis],
        [std] * len(paulis),
    )


def stated(result):
    return np.hypot(result.stds, result.biases)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
