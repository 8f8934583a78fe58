"""Learned Pauli-Lindblad noise. The maps are computed, as a perfect learner would find them."""

from itertools import chain, product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PTM, DensityMatrix, Operator, Pauli, PauliLindbladMap, SuperOp
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke
from qiskit_ibm_runtime.noise_learner_v3.validation import validate_instruction
from qiskit_ibm_runtime.results import NoiseLearnerV3Result, NoiseLearnerV3Results
from samplomatic import InjectNoise, Twirl

from pec_denoiser import (
    InputError,
    learning_layers,
    mitigate,
    plan,
    trotter_circuit,
    with_learned_noise,
)
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.operators.blocks import noisy_channels
from tests.support import ideal_values, with_random_input

PAULIS = ["".join(letters) for letters in product("IXYZ", repeat=2)]
CIRCUIT = trotter_circuit(3, 0.9, 3, model="kicked-ising", periodic=False, field=0.4, state="001")


def twirled_map(layer, error):
    """The Pauli-Lindblad form of `error` on each of the layer's gates."""
    clashes = [[Pauli(a).anticommutes(Pauli(b)) for b in PAULIS[1:]] for a in PAULIS[1:]]
    rates = np.linalg.solve(clashes, -np.log(np.diag(PTM(error).data.real)[1:]) / 2)
    order = sorted(qubit._index for qubit in layer.qubits)
    body = layer.operation.body
    pairs = [
        [order.index(layer.qubits[body.find_bit(q).index]._index) for q in i.qubits]
        for i in body.data
    ]
    terms = [(p[::-1], pair, r) for pair in pairs for p, r in zip(PAULIS[1:], rates, strict=True)]
    return PauliLindbladMap.from_sparse_list(terms, len(order))


def coherent_backend():
    error = coherent_unitary_error(RZXGate(0.3).to_matrix()).compose(
        amplitude_damping_error(0.02).expand(amplitude_damping_error(0.0))
    )
    model = NoiseModel(basis_gates=["u", "cx"])
    model.add_all_qubit_quantum_error(error, "cx")
    backend = AerSimulator(noise_model=model)
    layers = learning_layers(CIRCUIT, backend)
    return with_learned_noise(backend, layers, [twirled_map(layer, error) for layer in layers])


@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_twirling_makes_the_learned_model_true(method):
    """Aer applies the coherent error itself, so this fails without the twirls."""
    labels = ["Z0", "Z1"]
    options = {"shots": 16_000, "shots_per_draw": 100, "max_bases": 4, "starts": 1, "seed": 2}
    result = mitigate(CIRCUIT, labels, coherent_backend(), method=method, **options)
    ideal = ideal_values(CIRCUIT, labels)
    assert result.circuits == 160
    assert np.all(np.abs(result.values - ideal) < 4 * result.stds + 2 * result.biases)
    assert np.abs(result.raw_values - ideal).max() > 2 * np.abs(result.values - ideal).max()


def test_error_bars_count_the_scatter_between_twirls():
    backend, options = (
        coherent_backend(),
        {"shots": 24_000, "shots_per_draw": 2000, "method": "none"},
    )
    results = [mitigate(CIRCUIT, "Z1", backend, seed=seed, **options) for seed in range(20)]
    spread = np.std([result.values[0] for result in results], ddof=1)
    claimed = np.sqrt(np.mean([result.stds[0] ** 2 for result in results]))
    assert claimed > 3 / np.sqrt(24_000)
    assert claimed == pytest.approx(spread, rel=4 / np.sqrt(40))


@pytest.mark.parametrize("device", [FakeFez, FakeSherbrooke])
def test_layers_suit_the_learner_and_twirls_keep_the_circuit(device):
    backend = device()
    circuit = trotter_circuit(4, 0.9, 2, periodic=False)
    layers = learning_layers(circuit, backend)
    assert len(layers) == 2
    for layer in layers:
        validate_instruction(layer, backend.target)
    found = PauliLindbladMap.from_sparse_list([("X", [k], 0.002) for k in range(4)], 4)
    generators = [type(found.generators())([g]) for g in found.generators()]
    results = NoiseLearnerV3Results(
        [NoiseLearnerV3Result.from_generators(generators, found.rates)] * 2
    )
    made = plan(circuit, "Z0", with_learned_noise(backend, layers, results), method="folded")
    segment, experiment = made.problem.compiled.segments[0], made.estimation.experiment
    assert len({setting.twirl for setting in experiment.settings}) == made.circuits == 1000

    def unitary(index):
        twirl = made.workload.qiskit(index, physical=False)
        gates = (i for i in twirl.data if i.name not in ("delay", "measure", "barrier"))
        return Operator(QuantumCircuit.from_instructions(gates, qubits=twirl.qubits))

    other = next(k for k in range(1, 1000) if made.workload.forms[k] == made.workload.forms[0])
    turns = made.problem.compiled.readout.turns(experiment.group_of(experiment.settings[0]).basis)
    steps = chain(made.problem.compiled.opening, segment.steps, *turns)
    plain = to_circuit([s for s in steps if s.name != "delay"], range(4), 4, measure=False)
    assert unitary(0).equiv(plain) and unitary(other).equiv(plain)
    twirls = [made.workload.qiskit(index) for index in (0, other)]
    assert twirls[0] != twirls[1]
    assert [i.name for i in twirls[0].data] == [i.name for i in twirls[1].data]
    submitted = made.workload.qiskit(0, physical=True)
    for item in submitted.data:
        where = tuple(submitted.find_bit(qubit).index for qubit in item.qubits)
        assert item.name == "barrier" or backend.target.instruction_supported(item.name, where)


@pytest.mark.parametrize("site", ["before", "after"])
def test_maps_act_where_and_as_qiskit_says(site):
    """The box lists its qubits out of order, and holds one that the circuit does not use."""
    holder = QuantumCircuit(4)
    with holder.box([Twirl(), InjectNoise("layer", site=site)]):
        holder.cx(2, 0)
        holder.noop([3, 1])
    terms = [("XZ", [0, 2], 0.05), ("Y", [2], 0.03), ("YX", [1, 2], 0.04), ("XX", [1, 3], 0.02)]
    found = PauliLindbladMap.from_sparse_list(terms, 4)
    body = QuantumCircuit(3)
    body.cx(2, 0)
    circuit = with_random_input(body, np.random.default_rng(0))
    compiled = with_learned_noise(AerSimulator(), holder.data, [found]).compile(circuit)

    noise = SuperOp(np.eye(64))
    for label, qubits, rate in [*terms[:3], ("X", [1], 0.02)]:
        flip = (1 - np.exp(-2 * rate)) / 2
        error = SuperOp(Operator(Pauli("III").compose(Pauli(label[::-1]), qubits)))
        noise = noise.compose((1 - flip) * SuperOp(np.eye(64)) + flip * error)
    state = DensityMatrix(with_random_input(QuantumCircuit(3), np.random.default_rng(0)))
    state = (
        state.evolve(noise).evolve(body) if site == "before" else state.evolve(body).evolve(noise)
    )
    letters = np.array(list(product(range(4), repeat=3)), np.uint8)
    expected = [
        state.expectation_value(Pauli("".join("IXYZ"[k] for k in row[::-1]))).real
        for row in letters
    ]
    assert pauli_means(
        noisy_channels(compiled.blocks()), compiled.input_state, letters
    ) == pytest.approx(expected)


def test_a_layer_that_was_not_learned_is_named():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 2)
    with pytest.raises(
        InputError, match=r"No noise was learned for the layer of gates on \[\(0, 2\)\]"
    ):
        plan(circuit, "Z0", coherent_backend())
    with pytest.raises(InputError, match="2 layers and 0 maps"):
        with_learned_noise(AerSimulator(), learning_layers(CIRCUIT, AerSimulator()), [])


def test_generators_on_dead_couplers_are_modelled_and_carry_no_gate():
    """Qiskit's learner puts generators on every coupler between a layer's qubits, dead or not."""
    device = GenericBackendV2(
        4, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_ring(4), control_flow=True, seed=1
    )
    for pair in ((0, 3), (3, 0)):
        device.target["cz"][pair].error = 1.0
    circuit, layout = QuantumCircuit(4), [0, 1, 2, 3]
    circuit.h(0)
    circuit.cx([0, 2, 1], [1, 3, 2])
    layers = learning_layers(circuit, device, layout=layout)
    maps = [PauliLindbladMap.from_list([("XIIX", 0.02)])] * len(layers)
    backend = with_learned_noise(device, layers, maps)
    made = plan(circuit, "Z0", backend, layout=layout, method="sampled", starts=1, shots=200)
    assert made.forecasts[1].biases[0] > 0.02
    for submitted in made.to_circuits():
        pairs = [item.qubits for item in submitted.data if item.name == "cz"]
        assert {submitted.qubits[0], submitted.qubits[3]} not in map(set, pairs)
