"""A circuit at a gain is ideally the same circuit, and has the channel that the fit assumes."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CPhaseGate, CXGate, ECRGate, RZZGate
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error

from pec_denoiser import InputError, learning_layers, with_learned_noise
from pec_denoiser.circuits.folding import fold_counts
from pec_denoiser.circuits.steps import is_pair_gate, to_circuit
from pec_denoiser.circuits.twirls import flipped_bits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import noisy_channels
from tests.calibration.support import layered
from tests.calibration.test_twirls import backend_with, gates_of
from tests.estimation.support import planned
from tests.noise.test_learned import twirled_map
from tests.support import random_circuit, with_random_input
from tests.test_invariant import backend_and_simulator, small_circuit

BITS = np.arange(8)[:, None] >> np.arange(3) & 1
each_gain = pytest.mark.parametrize("gain", [1.8, 3])


def modelled(compiled):
    """The means of all strings of I and Z after the model's channels."""
    channels = noisy_channels([*compiled.blocks(), *compiled.readout.blocks()])
    return pauli_means(channels, compiled.input_state, 3 * BITS)


def steps_of(compiled):
    return [*compiled.opening, *compiled.segments[0].steps]


def unitary_of(compiled):
    steps = [step for step in steps_of(compiled) if step.name != "delay"]
    return Operator(to_circuit(steps, range(3), 3, measure=False))


@pytest.mark.parametrize("gain", [1, 1.2, 2, 3, 4.6])
def test_each_bond_and_all_together_run_the_gain_times_on_average(gain):
    counts = np.reshape(fold_counts(list(range(30)) * 7, gain), (7, 30))
    assert np.abs(counts.sum(axis=0) - 7 * (gain - 1) / 2).max() < 1
    assert 1 + 2 * counts.mean() == pytest.approx(gain, abs=0.02)


@each_gain
@pytest.mark.parametrize("kind", ["paper", "damping", "coherent", "ecr", "iswap", "fractional"])
def test_folded_gates(kind, gain):
    backend, simulator = backend_and_simulator(kind)
    plain = Backend(backend).compile(small_circuit())
    folded, device = plain.amplified(gain), plain.device
    assert unitary_of(folded).equiv(unitary_of(plain))
    before, after = (sum(map(is_pair_gate, steps_of(each))) for each in (plain, folded))
    assert after == 3 * before if gain == 3 and kind != "iswap" else after > before

    steps = DenoisedCircuit(folded).concrete(None, [3, 3, 3]).steps
    circuit = to_circuit(steps, device.qubits, device.size, measure=True)
    if device.timing is not None:
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert item.name == "barrier" or backend.target.instruction_supported(item.name, qubits)
    chances = simulator.probabilities(circuit, device.qubits)
    scores = [folded.readout.scores[np.arange(3), 3 * used, BITS].prod(axis=1) for used in BITS]
    assert scores @ chances == pytest.approx(modelled(folded), abs=1e-8)
    assert np.abs(modelled(folded) - modelled(plain)).max() > 1e-4


@each_gain
def test_the_inverse_of_a_labelled_gate_has_its_error_on_aer(gain):
    circuit = QuantumCircuit(3)
    for gate, pair in [(RZZGate(0.7), [0, 1]), (CPhaseGate(1.1), [2, 1]), (CXGate(), [0, 2])] * 2:
        gate = gate.to_mutable()
        gate.label = "lossy"
        circuit.append(gate, pair)
        circuit.ry(0.4, pair)
    model = NoiseModel(basis_gates=["rzz", "cp", "cx", "u", "unitary"])
    damping = amplitude_damping_error(0.05).tensor(amplitude_damping_error(0.01))
    model.add_all_qubit_quantum_error(damping, "lossy")
    simulator = AerSimulator(noise_model=model, method="density_matrix")
    plain = Backend(simulator).compile(with_random_input(circuit, np.random.default_rng(0)))
    folded = plain.amplified(gain)
    assert unitary_of(folded).equiv(unitary_of(plain))
    assert {step.operation.label for step in steps_of(folded) if is_pair_gate(step)} == {"lossy"}
    run = to_circuit(steps_of(folded), range(3), 3, measure=False)
    run.save_probabilities()
    chances = simulator.run(run).result().data()["probabilities"]
    assert (1 - 2 * (BITS @ BITS.T % 2)) @ chances == pytest.approx(modelled(folded), abs=1e-8)


def chain():
    circuit = QuantumCircuit(3)
    for seed, pair in enumerate([(0, 1), (2, 1)]):
        circuit.compose(random_circuit(2, 1, np.random.default_rng(seed)), pair, inplace=True)
    return circuit


@each_gain
@pytest.mark.parametrize("entangler", ["cz", "ecr"])
def test_repeated_layers_of_a_calibrated_circuit(entangler, gain):
    compiled = layered(chain(), backend_with([entangler, "rz", "sx", "x"]))
    twirls, ideal = Twirls(DenoisedCircuit(compiled)), Statevector(chain()).probabilities()
    for seed in (1, 2):
        found = gates_of(twirls.circuit(None, [3, 3, 3], seed, gain), compiled.device)
        assert found.count_ops()[entangler] == pytest.approx(6 * gain, abs=1.5)
        flipped = np.arange(8) ^ int(flipped_bits(seed, 3) @ [1, 2, 4])
        assert Statevector(found).probabilities()[flipped] == pytest.approx(ideal, abs=1e-9)


@each_gain
@pytest.mark.parametrize("entangler", ["cx", "ecr"])
def test_repeated_layers_under_learned_noise_on_aer(entangler, gain):
    """Every twirl has the learned channel, if it is a Pauli channel that commutes with the gate."""
    image = Pauli("IY").evolve({"cx": CXGate(), "ecr": ECRGate()}[entangler]).to_label()[-2:]
    error = pauli_error([("IY", 0.02), (image, 0.02), ("II", 0.96)])
    model = NoiseModel(basis_gates=[entangler, "u"])
    model.add_all_qubit_quantum_error(error, entangler)
    simulator = AerSimulator(noise_model=model, method="density_matrix")
    layers = learning_layers(chain(), simulator)
    backend = with_learned_noise(simulator, layers, [twirled_map(each, error) for each in layers])
    compiled = backend.compile(chain())
    twirl = Twirls(DenoisedCircuit(compiled)).circuit(None, [3, 3, 3], 5, gain)
    run = gates_of(twirl, compiled.device)
    run.save_probabilities()
    found = (1 - 2 * (BITS @ BITS.T % 2)) @ simulator.run(run).result().data()["probabilities"]
    assert found == pytest.approx(modelled(compiled.amplified(gain)), abs=1e-8)
    assert np.abs(found - modelled(compiled)).max() > 0.01


def test_learned_gates_that_are_not_their_own_inverse_are_not_repeated():
    backend = backend_with(["rxx", "rz", "sx", "x"])
    layers = learning_layers(chain(), backend)
    error = pauli_error([("IY", 0.02), ("II", 0.98)])
    learned = with_learned_noise(backend, layers, [twirled_map(each, error) for each in layers])
    assert planned(chain(), "Z1", learned, model_error=0.3).gains == (1,)
    with pytest.raises(InputError, match="not their own inverse"):
        planned(chain(), "Z1", learned, gains=(1, 3))
