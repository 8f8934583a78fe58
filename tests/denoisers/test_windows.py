"""Fits on the part of a wide circuit around each observable."""

import numpy as np
import pytest
import rustworkx as rx
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from pec_denoiser import (
    InputError,
    MitigationWarning,
    depolarizing,
    fit,
    mitigate,
    trotter_circuit,
)
from pec_denoiser.denoisers.folded import design as folded
from pec_denoiser.denoisers.sampled.termwise import Termwise
from pec_denoiser.engine.dense.engine import DenseEngine
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.sparse.engine import SparseEngine
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.observables import parse
from pec_denoiser.operators.paulis import indices_of
from pec_denoiser.planning.arguments import Arguments
from tests.estimation.support import planned
from tests.support import ideal_values, noisy_simulator, random_circuit

DAMPING = noisy_simulator("damping")


def kicked(qubits, steps, **options):
    return trotter_circuit(
        qubits, 0.35 * steps, steps, model="kicked-ising", periodic=False, **options
    )


def ghz(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    return circuit


@given(st.integers(0, 1000))
def test_strings_agree_with_dense_vectors(seed):
    circuit = random_circuit(3, 3, np.random.default_rng(seed))
    blocks = Backend(DAMPING).compile(circuit).blocks()
    wanted, measured = parse("X0 Z2 - 0.5 Y1", [3]), parse("Z0 + 2 X0 Z2 + 0.3", [3])
    window = LightCones(blocks, 3).window(range(3))
    found, exact = (
        kind(window).backpropagate(wanted, [measured]) for kind in (SparseEngine, DenseEngine)
    )
    dense = np.zeros((2, 64))
    dense[:, indices_of(found.strings.letters(np.arange(len(found.ideal))))] = (
        found.ideal,
        found.noisy[0],
    )
    assert dense == pytest.approx(np.array([exact.ideal, exact.noisy[0]]), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The truncation error")
@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_truncation_error_is_fair(method):
    """A fit on 4 of 8 qubits, judged on 6 as in a wide circuit, against the truth on all 8."""
    # The time is short enough for the dense engine: under 5% of the operator leaves 4 qubits.
    circuit, noise = trotter_circuit(8, 0.25, 6, periodic=False), depolarizing(0.01)
    labels = ["Z3"] * 13  # So many observables are not given the exact check that a few get.
    # A cap on γ, however loose, keeps the fit from turning to amplified noise.
    # It also keeps a sampled table plain, so the best fit has it too.
    options = {"method": method, "starts": 1, "max_gamma": 100}
    table = fit(circuit, noise, "Z3", window=4, **options)
    plans = (
        planned(circuit, labels, noise, denoiser=table, window=4),
        planned(circuit, "Z3", noise, denoiser=table, window=8),
        planned(circuit, "Z3", noise, window=8, **options),
    )
    stated, truth, best = (made.candidate.biases[0] for made in plans)
    lost = np.sqrt(abs(truth.typical**2 - best.typical**2))
    assert truth.truncation == 0 < stated.truncation
    assert abs(stated.truncation - lost) < truth.typical / 3
    assert 1 / 1.5 < stated.typical / truth.typical < 1.5
    # What leaves the window is added to that, and must not inflate the whole bias twofold.
    assert 1 / 1.5 < plans[0].biases[0] / plans[1].biases[0] < 2


def test_a_window_that_is_too_small_is_reported():
    circuit = trotter_circuit(8, 1.0, 6, periodic=False)
    with pytest.warns(MitigationWarning, match="truncation error .* dominates"):
        mitigate(circuit, "Z3", depolarizing(0.01), method="folded", window=4, max_strings=16)


def test_equal_windows_are_fitted_once(monkeypatch):
    calls, original = [], folded.select_strings
    monkeypatch.setattr(folded, "select_strings", lambda *r: calls.append(r) or original(*r))
    counts = []
    for qubits in (20, 40):
        calls.clear()
        labels = [f"Z{qubit}" for qubit in range(qubits)]
        fit(kicked(qubits, 2), depolarizing(0.01), labels, method="folded", window=5)
        counts.append(len(calls))
    assert counts[0] == counts[1] < 20


@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_a_wide_chain_on_matrix_product_states(method):
    """Two steps reach two qubits each way, so a short chain has the ideal values of a long one."""
    simulator = AerSimulator(
        method="matrix_product_state", noise_model=depolarizing(0.08).noise_model
    )
    labels = [f"Z{qubit}" for qubit in range(3, 21)]
    circuit = trotter_circuit(24, 0.4, 2, model="kicked-ising", periodic=False)
    result = mitigate(
        circuit, labels, simulator, method=method, shots=1500, window=5, starts=1, seed=0
    )
    (ideal,) = ideal_values(
        trotter_circuit(7, 0.4, 2, model="kicked-ising", periodic=False), ["Z3"]
    )
    assert np.all(np.abs(result.values - ideal) < 4 * result.stds + 3 * result.biases)
    assert abs(result.values.mean() - ideal) < abs(result.raw_values.mean() - ideal) / 3


@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_heavy_hex(method):
    graph = rx.generators.heavy_hex_graph(3)
    circuit = QuantumCircuit(graph.num_nodes())
    for _ in range(2):
        circuit.rx(0.6, circuit.qubits)
        for edge in graph.edge_list():
            circuit.rzz(0.7, *edge)
    hub = max(graph.node_indices(), key=graph.degree)
    made = planned(circuit, f"Z{hub}", depolarizing(0.01), method=method, starts=1, window=6)
    raw = next(forecast for forecast in made.forecasts if forecast.method == "none")
    assert made.biases[0] < raw.biases[0] / 3


@pytest.mark.parametrize("label", ["parity", "ends"])
def test_wide_ghz_observables_feel_every_gate(label):
    """Either meets all 29 noisy gates, of which a window would see only a few."""
    observable = "X" * 30 if label == "parity" else "Z0 Z29"
    made = planned(ghz(30), observable, depolarizing(0.01))
    (measured,) = made.candidate.measured
    assert measured.coefficients == pytest.approx([(1 - 0.16 / 15) ** -29], rel=1e-3)


@pytest.mark.parametrize("observable", ["X" * 20, "Z0 Z19"], ids=["parity", "ends"])
def test_a_sampled_denoiser_for_observables_that_no_window_holds(observable):
    made = planned(ghz(20), observable, depolarizing(0.01), method="sampled", starts=1, seed=0)
    result = mitigate(
        ghz(20), observable, depolarizing(0.01), denoiser=made.denoiser, shots=4000, seed=0
    )
    assert made.candidate.biases[0].input_value == pytest.approx(1)
    assert made.biases[0] < 0.01
    assert abs(result.values[0] - 1) < 4.5 * result.stds[0] < 0.3


def test_the_termwise_loss_has_its_gradient_and_is_exact_for_pauli_channels():
    rng = np.random.default_rng(0)
    terms = Termwise(np.array([0.7, 0.3]), np.array([[5, 1, 0], [12, 1, 15]]), 0.8)
    kept = rng.uniform(0.9, 1.3, (3, 16))
    matrices, step = kept[..., None] * np.eye(16), 1e-6 * rng.normal(size=(3, 16, 16))

    def loss(matrices):
        return terms.form(matrices)[0] @ np.array([1, -2, 1])

    errors = 0.8 * kept[range(3), terms.rows].prod(axis=1) - 1
    assert loss(matrices) == pytest.approx(terms.squares @ errors**2)
    matrices += 0.1 * rng.normal(size=matrices.shape)
    change = (loss(matrices + step) - loss(matrices - step)) / 2
    assert np.sum(terms.form(matrices)[1] * step) == pytest.approx(change, rel=1e-6)


def test_a_wide_term_that_scrambles_is_refused_with_the_remedy():
    circuit = random_circuit(14, 40, np.random.default_rng(0))
    with pytest.raises(InputError, match=r'14 qubits spreads .* Use method="folded"'):
        fit(circuit, depolarizing(0.01), "X" * 14, method="sampled", max_strings=16)


def test_a_value_too_large_for_a_typical_input_raises_the_bias():
    """On random inputs this correlator is about 0.02, and its bias smaller still."""
    arguments = (ghz(8), "Z0 Z7", depolarizing(0.02))
    result = mitigate(*arguments, method="none", seed=0)
    assert result.biases[0] == pytest.approx(1 - result.values[0], abs=4 * result.stds[0])
    # The same counts, read with the plan for an input on which the value and its bias vanish.
    other = QuantumCircuit(8)
    other.h(range(1, 8))
    made = planned(other.compose(arguments[0]), *arguments[1:], method="none")
    agree = round(made.shots * (1 + result.values[0]) / 2)
    late = made.estimate([{"0" * 8: agree, "0" * 7 + "1": made.shots - agree}])
    assert made.biases[0] < 0.01
    assert late.biases[0] == pytest.approx(1 - late.values[0], abs=4 * late.stds[0])


@pytest.mark.parametrize(("steps", "window"), [(3, 6), (4, 7), (6, 8)])
def test_many_observables_get_the_narrowest_window_that_holds_them(steps, window):
    """After k kicks a Z has spread over 2k − 1 qubits."""
    circuit = trotter_circuit(17, steps / 2, steps, model="kicked-ising", periodic=False)
    every_z = [f"Z{qubit}" for qubit in range(17)]
    assert Arguments.read(circuit, every_z, depolarizing(0.01), {}).problems[0].window == window
    assert Arguments.read(circuit, every_z[:9], depolarizing(0.01), {}).problems[0].window == 8
