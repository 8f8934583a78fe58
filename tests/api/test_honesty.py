"""The value comes from the shots, and the stated error covers what the fit could not do."""

import warnings

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparseObservable
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error

from pec_denoiser import (
    InputError,
    MitigationWarning,
    analysis,
    depolarizing,
    fit,
    learning_layers,
    mitigate,
    trotter_circuit,
    with_learned_noise,
)
from pec_denoiser._util import memory
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.operators.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.operators.wires import to_wires
from pec_denoiser.options import Options
from pec_denoiser.planning.choice import choose
from pec_denoiser.planning.problems import compile_problem
from tests.estimation.support import planned
from tests.support import ideal_values, random_circuit

NOISE = depolarizing(0.01)
METHODS = [{}, {"method": "sampled", "starts": 1}, {"objective": "frobenius", "starts": 1}]
each_method = pytest.mark.parametrize("options", METHODS, ids=["auto", "sampled", "frobenius"])


def whole_error(result):
    return np.hypot(result.stds, result.biases)


def after_resets(state):
    """A chain that starts anew from `state`, beside a spectator that a fit could misuse."""
    circuit = QuantumCircuit(5)
    circuit.h(range(5))
    circuit.reset(range(5))
    circuit.cz(4, 0)
    return circuit.compose(trotter_circuit(4, 1.0, 6, state=state), range(4))


@each_method
@pytest.mark.parametrize(
    ("circuit", "p"), [(after_resets("neel"), 0.3), (trotter_circuit(4, 1.0, 6, state="neel"), 0.2)]
)
def test_a_destroyed_signal_has_a_huge_error_bar(circuit, p, options):
    with pytest.warns(MitigationWarning, match="too large for the value to mean much"):
        result = mitigate(circuit, "Z0", depolarizing(p), seed=1, **options)
    (ideal,) = ideal_values(circuit, ["Z0"])
    assert ideal == pytest.approx(-0.587, abs=1e-3)
    assert whole_error(result)[0] > 0.25
    assert abs(result.values[0] - ideal) < 4 * result.stds[0] + 1.5 * result.biases[0]


@each_method
@pytest.mark.parametrize("reset", [False, True])
def test_counts_from_another_input_give_that_inputs_value(reset, options):
    make = after_resets if reset else lambda state: trotter_circuit(4, 1.0, 6, state=state)
    meant, other = make("neel"), make("0101")
    made = planned(meant, "Z0", NOISE, shots=40_000, seed=0, **options)
    # The two inputs differ by an X on every qubit of the chain, just before its first gate.
    simulator, counts = AerSimulator(noise_model=NOISE.noise_model), []
    for index, circuit in enumerate(made.to_circuits()):
        waiting, changed = set(circuit.qubits[:4]), circuit.copy_empty_like()
        for item in circuit.data:
            for qubit in waiting.intersection(item.qubits) if item.name == "unitary" else ():
                changed.x(qubit)
                waiting.remove(qubit)
            changed.append(item)
        run = simulator.run(changed, shots=circuit.metadata["shots"], seed_simulator=index << 32)
        counts.append(run.result().get_counts())
    result = made.estimate(counts)
    assert ideal_values(other, ["Z0"]) == pytest.approx(-ideal_values(meant, ["Z0"]))
    assert abs(result.values - ideal_values(other, ["Z0"])) < 3 * whole_error(result) < 0.3


@pytest.mark.parametrize("method", ["none", "folded", "sampled"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bias_on_the_users_input_after_imperfect_resets(method, seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(3, 2, rng)
    circuit.reset([0, 2])
    circuit.compose(random_circuit(3, 2, rng), inplace=True)
    circuit.reset(0)
    circuit.cx(0, 1)
    model = NoiseModel(basis_gates=["cx", "u"])
    model.add_all_qubit_quantum_error(
        amplitude_damping_error(0.02).tensor(amplitude_damping_error(0.01)), "cx"
    )
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.05), ("I", 0.95)]), "reset")
    made = planned(circuit, "Z1 + X2", model, method=method, shots=2000)
    bias = made.candidate.biases[0]
    limit = analysis.expectation(circuit, "Z1 + X2", model, denoiser=made.denoiser)
    error = abs(limit[0] - ideal_values(circuit, ["Z1", "X2"]).sum())
    assert abs(bias.on_input) == pytest.approx(error, abs=1e-5)
    assert made.biases[0] >= abs(bias.on_input) > 0


def test_a_reset_that_depends_on_the_state_before_it():
    rng = np.random.default_rng(0)
    blocks = compile_problem(random_circuit(2, 1, rng), None, NOISE, Options()).compiled.blocks()
    reset = np.outer([1.0, 0, 0, 1], [1, 0, 0, 0])
    faulty = reset + np.vstack([np.zeros(4), rng.normal(scale=0.05, size=(3, 4))])
    blocks = [*blocks, Block((1,), faulty, reset), *blocks]
    start, letters = rng.uniform(-1, 1, (2, 4)), np.array([[3, 0], [1, 2], [0, 3]])
    start[:, 0] = 1
    wires = to_wires(blocks, 2)
    assert wires.width == 3
    for channels in (noisy_channels, ideal_channels):
        padded = np.pad(letters, ((0, 0), (0, 1)))
        found = pauli_means(channels(wires.blocks), wires.state(start), padded)
        assert found == pytest.approx(pauli_means(channels(blocks), start, letters))


def kicked_ising(graph, steps, angle):
    circuit = QuantumCircuit(graph.num_nodes())
    for _ in range(steps):
        circuit.rx(angle, circuit.qubits)
        for edge in graph.edge_list():
            circuit.rzz(-np.pi / 2, *edge)
    return circuit


def test_windows_on_a_heavy_hexagon_lattice_are_connected_and_own_up_to_their_leak():
    graph = CouplingMap.from_heavy_hex(7).graph.to_undirected(multigraph=False)
    reach = rx.distance_matrix(graph).max(axis=1)
    centre = min(graph.node_indices(), key=lambda qubit: (-graph.degree(qubit), reach[qubit]))
    found = []
    for angle in (0.3, 0.7):
        circuit = kicked_ising(graph, 20, angle)
        cone = compile_problem(circuit, None, NOISE, Options()).light_cones.cone([centre])
        assert all(rx.is_connected(graph.subgraph(cone[:size])) for size in range(1, len(cone)))
        found.append(folded_forecast(circuit, f"Z{centre}"))
    assert found[1].gammas[0] > 1.2 * found[0].gammas[0]
    assert found[0].biases[0] < 0.04 < found[1].biases[0] < 0.3


def folded_forecast(circuit, label):
    """The forecast of the folded denoiser alone."""
    problem = compile_problem(circuit, label, NOISE, Options(method="folded", max_strings=2000))
    choice = choose(problem)
    return choice.chosen.forecast(choice.allocation, 0.01)


@pytest.mark.parametrize("angle", [0.5, 0.9])
def test_the_bias_covers_an_operator_that_leaves_its_window(angle):
    """Thirteen qubits are too many for the exact check, and few strings are followed."""
    edges = [(5, 0), (5, 1), (5, 2), (0, 3), (1, 4), (2, 6), (3, 7), (4, 8), (6, 9), (7, 10)]
    graph = rx.PyGraph()
    graph.extend_from_edge_list([*edges, (8, 10), (9, 11), (11, 12)])
    circuit = kicked_ising(graph, 10, angle)
    options = Options(method="folded", window=4, max_strings=16, gains=[1])
    chosen = choose(compile_problem(circuit, "Z5", NOISE, options)).chosen
    limit = analysis.expectation(circuit, "Z5", NOISE, denoiser=chosen.denoiser)
    error = abs(limit - ideal_values(circuit, ["Z5"]))[0]
    assert chosen.biases[0].lost > 0.1
    assert error < 2 * chosen.forecast(chosen.allocation(100_000), 0.01).biases[0] < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 4}, "depth = 4 has no effect.*sampled"),
        ({"method": "folded", "starts": 3, "shared": True}, "shared = True and starts = 3 have no"),
        ({"sampling": "independent"}, "independent.* has no effect"),
        ({"method": "sampled", "terms": "own", "max_bases": 3}, "max_bases = 3 has no effect"),
        ({"method": "sampled", "bond_dimension": 3}, "bond_dimension = 3 has no effect"),
    ],
)
def test_an_option_without_effect_is_reported(options, message):
    with pytest.warns(MitigationWarning, match=message):
        mitigate(trotter_circuit(3, 1.0, 2), "Z0", NOISE, **options)


def test_options_for_a_fit_do_nothing_to_a_given_denoiser():
    circuit = trotter_circuit(3, 1.0, 2)
    table = fit(circuit, NOISE, "Z0")
    with pytest.warns(MitigationWarning, match="max_gamma = 1.0 has no effect.*was given"):
        mitigate(circuit, "Z0", NOISE, denoiser=table, max_gamma=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", MitigationWarning)
        mitigate(circuit, "Z0", NOISE, denoiser=table, max_gamma=2)


def test_what_a_noise_learner_cannot_tell_apart_is_in_the_bias():
    """Repeating a CZ shows only the sum of the rates of X and ZX, which the learner then halves."""
    model = NoiseModel(basis_gates=["cz", "rz", "sx"])
    model.add_all_qubit_quantum_error(pauli_error([("IX", 0.02), ("II", 0.98)]), "cz")
    simulator = AerSimulator(noise_model=model)
    wanted = QuantumCircuit(2)
    wanted.h(1)
    wanted.cz(0, 1)
    reported = PauliLindbladMap.from_list([("IX", 0.0102), ("ZX", 0.0102)])
    backend = with_learned_noise(simulator, learning_layers(wanted, simulator), [reported])
    result = mitigate(wanted, ["X1", "Z0"], backend, shots=200_000, seed=0, shots_per_draw=2000)
    errors = np.abs(result.values - 1)
    assert errors[0] > 0.015 > 5 * result.stds[0]
    assert result.biases[0] == pytest.approx(errors[0], rel=0.02)
    assert errors[1] < 4 * result.stds[1] + result.biases[1] < 0.005


def zeros_projector(width):
    circuit = QuantumCircuit(width)
    circuit.ry(0.3, range(width))
    circuit.cx(range(width - 1), range(1, width))
    return circuit, SparseObservable("0" * width)


@pytest.mark.parametrize("width", [8, 11])
def test_a_projector_with_thousands_of_terms(width, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**31)
    result = mitigate(*zeros_projector(width), NOISE, seed=1)
    ideal = np.cos(0.15) ** (2 * width)
    assert abs(result.values[0] - ideal) < 3 * whole_error(result)[0] < 0.01
    assert result.raw_values[0] < ideal - 0.04


@each_method
def test_work_that_cannot_fit_in_memory_is_refused_before_it_starts(options, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**26)
    with pytest.raises(InputError, match="of memory"):
        mitigate(*zeros_projector(12), depolarizing(0.02), **options)


def test_a_rotation_that_may_be_the_input_is_not_repeated_in_silence():
    kicked = trotter_circuit(4, 1.0, 3, model="kicked-ising", state="neel")
    rotated = QuantumCircuit(4)
    rotated.ry(0.3, 1)
    rotated.compose(kicked, inplace=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", MitigationWarning)
        analysis.expectation(kicked, "Z0", stack=2)
        analysis.expectation(rotated, "Z0")
    for call in (
        lambda: analysis.expectation(rotated, "Z0", stack=2),
        lambda: analysis.correlator(rotated),
        lambda: analysis.domain_wall(rotated),
    ):
        with pytest.warns(MitigationWarning, match="'ry' that opens qubit 1"):
            call()
