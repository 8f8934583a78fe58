"""Independent references, built on qiskit.quantum_info and Aer, and noise models to test with."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZXGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
    pauli_error,
)

from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.dense import Tails, shared_state
from pec_denoiser.experiment.weights import Weights


def operator(label, width):
    """`"X0 Z2"` as a SparsePauliOp."""
    words = label.split()
    term = ("".join(word[0] for word in words), [int(word[1:]) for word in words], 1.0)
    return SparsePauliOp.from_sparse_list([term], width)


def ideal_values(circuit, observables):
    circuit = circuit.remove_final_measurements(inplace=False)
    state = DensityMatrix(circuit) if "reset" in circuit.count_ops() else Statevector(circuit)
    operators = [operator(o, circuit.num_qubits) if isinstance(o, str) else o for o in observables]
    return np.array([state.expectation_value(o).real for o in operators])


def with_random_input(circuit, rng):
    """The circuit after a Haar-random product state."""
    prepared = QuantumCircuit(circuit.num_qubits)
    for qubit in range(circuit.num_qubits):
        prepared.u(np.arccos(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi), 0, qubit)
    return prepared.compose(circuit)


def random_circuit(width, gates, rng):
    circuit = QuantumCircuit(width)
    for _ in range(gates):
        pair = rng.choice(width, 2, replace=False).tolist()
        circuit.unitary(random_unitary(4, seed=rng), pair)
    return with_random_input(circuit, rng)


def tails_of(denoised):
    """The fast route's simulator for a circuit's tails."""
    noise = denoised.compiled.noise
    return Tails(noise, shared_state(denoised.concrete(None, [3] * noise.device.width), noise))


def limit_values(plan):
    """What a plan's estimator tends to with endless shots. Every pattern must be enumerated."""
    experiment, width = plan.estimation.experiment, plan.problem.compiled.width
    weights = Weights(experiment, plan.candidate.measured, raw=False)
    tails = tails_of(plan.candidate.denoised)
    bits = (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(np.uint8)
    total = weights.constants.copy()
    for stratum in experiment.strata:
        assert stratum.pattern is not None
        group, terms = experiment.groups[stratum.group], weights.terms.get(stratum.group)
        if terms is not None:
            chances = tails.probabilities(
                plan.candidate.denoised.concrete(group.branches(stratum.pattern), group.basis)
            )
            total += stratum.mass * chances @ weights.outcomes(terms, stratum.pattern, bits)
    return total


def random_counts(experiment, rng):
    """Counts of pure noise for every setting."""
    for index, setting in enumerate(experiment.settings):
        yield index, Histogram.from_shots(rng.integers(0, 2, (setting.shots, experiment.width)))


def noisy_simulator(kind):
    """An AerSimulator with one kind of noise, different on each of three qubits."""
    model = NoiseModel(basis_gates=["cx", "rz", "sx"])
    pairs = [(a, b) for a in range(3) for b in range(3) if a != b]
    if kind == "depolarizing":
        model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
        model.add_all_qubit_quantum_error(depolarizing_error(0.004, 1), "sx")
    elif kind == "damping":
        for a, b in pairs:
            error = amplitude_damping_error(0.01 + 0.01 * a).expand(amplitude_damping_error(0.005))
            model.add_quantum_error(error, "cx", [a, b])
        model.add_all_qubit_quantum_error(amplitude_damping_error(0.006), ["sx", "measure"])
    elif kind == "coherent":
        model.add_all_qubit_quantum_error(coherent_unitary_error(RZXGate(0.08).to_matrix()), "cx")
        tilt = coherent_unitary_error(RXGate(0.03).to_matrix())
        model.add_all_qubit_quantum_error(tilt, ["sx", "rz", "measure"])
    elif kind == "readout":
        model.add_all_qubit_quantum_error(pauli_error([("IX", 0.02), ("II", 0.98)]), "cx")
        for qubit in range(3):
            up, down = 0.02 + 0.01 * qubit, 0.09 - 0.02 * qubit
            model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    else:
        raise ValueError(kind)
    return AerSimulator(noise_model=model)


NOISE_KINDS = ("depolarizing", "damping", "coherent", "readout")
