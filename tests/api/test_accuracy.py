"""The errors that the methods must reach, from really sampled shots."""

import numpy as np
import pytest
import scipy.stats
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeMiami, FakeSherbrooke

from pec_denoiser import InputError, depolarizing, fit, mitigate, plan, trotter_circuit
from pec_denoiser.engine.dense import reference
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.operators.blocks import ideal_channels, noisy_channels
from pec_denoiser.operators.channels import adjoint
from pec_denoiser.operators.paulis import product_vector
from tests.estimation.support import planned
from tests.support import ideal_values, noisy_simulator, operator, random_circuit

NOISE = depolarizing(0.01)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error_operator(made, circuit):
    """The planned estimator's operator minus the ideal one, at the input, as 4^n coefficients.

    The noisy side is plain NumPy, and the ideal side is Qiskit's unitary.
    """
    made, width = made, circuit.num_qubits
    (measured,), (label,) = made.candidate.measured, made.labels
    backwards = adjoint(noisy_channels(made.candidate.denoised.blocks()))
    error = reference.evolve(measured.vector(range(width)), backwards, width)
    unitary = Operator(circuit).data
    ideal = unitary.conj().T @ operator(label, width).to_matrix() @ unitary
    terms = SparsePauliOp.from_operator(ideal, atol=0, rtol=0)
    letters = np.where(terms.paulis.z, 3 - terms.paulis.x, terms.paulis.x)
    error[letters @ 4 ** np.arange(width)] -= terms.coeffs.real
    return error


def means(coefficients, blochs):
    """An operator's value in each product state of `blochs`, of shape (states, 8 qubits, 3)."""
    low, high = (
        np.array([product_vector(np.insert(state, 0, 1, axis=1)) for state in half])
        for half in (blochs[:, :4], blochs[:, 4:])
    )
    return np.sum(high @ coefficients.reshape(256, 256) * low, axis=1)


def prepared(circuit, bloch):
    start = QuantumCircuit(circuit.num_qubits)
    for qubit, (x, y, z) in enumerate(bloch):
        start.u(np.arccos(z), np.arctan2(y, x), 0, qubit)
    return start.compose(circuit)


@pytest.mark.parametrize(
    ("steps", "method", "target"),
    [
        (32, "sampled", 0.042),
        # A fit to random inputs alone has 0.0196 on them, and 0.052 from the Néel state. Serving
        # ordered states too may cost the random ones 15%.
        (32, "folded", 1.15 * 0.0196),
        (16, "sampled", 0.025),
        (16, "folded", 0.010),
    ],
)
def test_headline_task(steps, method, target):
    """One fit for all inputs. The error is the bias on 10,000 of them, and the scatter on 24."""
    circuit, rng = trotter_circuit(8, 1.0, steps), np.random.default_rng(0)
    table = fit(circuit, NOISE, "Z4", method=method, terms="own" if method == "sampled" else "all")
    error = error_operator(planned(circuit, "Z4", NOISE, denoiser=table), circuit)
    blochs = rng.normal(size=(10_000, 8, 3))
    blochs /= np.linalg.norm(blochs, axis=2, keepdims=True)
    biases = means(error, blochs)

    # Zero, Néel, domain wall and period 4 come first.
    bits = np.array([[0] * 8, [0, 1] * 4, [1] * 4 + [0] * 4, [0, 0, 1, 1] * 2])
    inputs = np.concatenate([(1 - 2.0 * bits)[:, :, None] * [0, 0, 1], blochs[:20]])
    pulls, stds = [], []
    for seed, (bloch, bias) in enumerate(zip(inputs, means(error, inputs), strict=True)):
        run = prepared(circuit, bloch)
        result = mitigate(run, "Z4", NOISE, denoiser=table, shots=100_000, seed=seed)
        pulls.append((result.values[0] - ideal_values(run, ["Z4"])[0] - bias) / result.stds[0])
        stds.append(result.stds[0])
        assert result.biases[0] == pytest.approx(max(abs(bias), rms(biases)), rel=0.03)
    assert 0.001 < scipy.stats.chi2.sf(np.sum(np.square(pulls)), len(pulls)) < 0.999
    assert np.hypot(rms(biases), rms(stds[4:])) <= target
    if method == "folded":
        ordered = np.hypot(means(error, inputs[:4]), stds[:4])
        assert ordered.max() <= {16: 0.012, 32: 0.020}[steps]


@pytest.mark.parametrize("method", ["none", "sampled", "folded"])
def test_predicted_bias_is_the_root_mean_square_over_inputs(method):
    rng = np.random.default_rng(1)
    observable, backend = "Z0 + 0.5 X1 Y2", noisy_simulator("damping")
    made = planned(
        random_circuit(3, 4, rng), observable, backend, method=method, shots=2000, starts=1
    )
    compiled, (measured,), (wanted,) = (
        made.problem.compiled,
        made.candidate.measured,
        made.problem.operators,
    )
    readout = compiled.readout.blocks(corrected=method != "none")
    noisy, ideal = (
        noisy_channels(made.candidate.denoised.blocks() + readout),
        ideal_channels(compiled.blocks()),
    )
    squares = []
    for _ in range(400):
        bloch = rng.normal(size=(3, 3))
        state = np.column_stack([np.ones(3), bloch / np.linalg.norm(bloch, axis=1, keepdims=True)])
        found = (
            measured.constant + pauli_means(noisy, state, measured.letters) @ measured.coefficients
        )
        squares.append(
            (found - pauli_means(ideal, state, wanted.letters) @ wanted.coefficients) ** 2
        )
    typical = made.candidate.biases[0].typical
    assert typical**2 == pytest.approx(np.mean(squares), abs=4 * np.std(squares) / 20)
    assert made.biases[0] >= typical > 1e-3


def ghz():
    circuit = QuantumCircuit(8)
    circuit.h(0)
    circuit.cx(range(7), range(1, 8))
    return circuit, ["X0 X1 X2 X3 X4 X5 X6 X7", "Z0 Z7"]


def mirror():
    half = random_circuit(5, 8, np.random.default_rng(2))
    return half.compose(half.inverse()), ["Z0", "Z1 Z3"]


@pytest.mark.parametrize("case", [ghz, mirror])
def test_circuits_whose_own_input_is_special(case):
    circuit, labels = case()
    result = mitigate(circuit, labels, NOISE, shots=400_000, seed=0)
    assert np.abs(result.raw_values - 1).min() > 0.05
    assert np.all(np.abs(result.values - 1) < np.abs(result.raw_values - 1) / 8)


def test_auto_leaves_a_nearly_clean_circuit_alone():
    circuit = trotter_circuit(4, 1.0, 2, state="neel")
    assert mitigate(circuit, "Z0", depolarizing(1e-5), shots=1000).method == "none"
    assert mitigate(circuit, "Z0", NOISE, shots=100_000).method == "folded"


@pytest.mark.parametrize("method", ["auto", "folded", "sampled"])
@pytest.mark.parametrize("cap", [1.01, 1.5])
def test_a_cap_on_gamma_holds(method, cap):
    arguments = (trotter_circuit(4, 1.0, 16), ["Z0", "X0 X1 - Z2"], NOISE)
    assert planned(*arguments, method="folded").gammas.min() > 1.5
    made = planned(*arguments, method=method, max_gamma=cap)
    assert made.gammas.max() <= cap
    assert made.method != "folded" or made.gammas.min() > 0.999 * cap


def test_the_planner_shows_the_trade_of_segments():
    made = plan(trotter_circuit(4, 2.0, 16), "Z0", NOISE, segments=2, starts=1)
    found = {forecast.description: forecast for forecast in made.forecasts}
    one, two = found["sampled, depth 1"], found["sampled, depth 1, 2 segments"]
    assert "sampled, depth 1, 4 segments" in found
    assert two.biases[0] < one.biases[0]
    assert two.gammas[0] > one.gammas[0]


@pytest.mark.parametrize(
    ("device", "model"),
    [(FakeFez, "heisenberg"), (FakeBoston, "kicked-ising"), (FakeSherbrooke, "heisenberg")],
)
@pytest.mark.parametrize(("method", "gain"), [("auto", 3), ("sampled", 2)])
def test_on_device_snapshots(device, model, method, gain):
    time, steps = (1.0, 4) if model == "heisenberg" else (2.8, 8)
    circuit = trotter_circuit(6, time, steps, model=model, periodic=False, state="neel", field=0.8)
    labels = [f"Z{qubit}" for qubit in range(6)]
    result = mitigate(circuit, labels, device(), shots=10**6, method=method, starts=1, seed=0)
    ideal = ideal_values(circuit, labels)
    assert rms(result.raw_values - ideal) > gain * rms(result.values - ideal)


def test_a_device_without_control_flow():
    circuit, backend = trotter_circuit(4, 1.0, 4, periodic=False, state="neel"), FakeMiami()
    made = plan(circuit, "Z1", backend)
    assert made.method == "folded"
    assert "no control flow" in made.to_dict()["unavailable"]["sampled"]
    with pytest.raises(InputError, match=r"fake_miami cannot run .* no control flow"):
        mitigate(circuit, "Z1", backend, method="sampled")
