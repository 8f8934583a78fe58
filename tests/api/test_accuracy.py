"""The errors that the methods must reach, from really sampled shots."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeMiami, FakeSherbrooke

from pec_denoiser import InputError, depolarizing, fit, mitigate, plan, trotter_circuit
from pec_denoiser.api.planning import schedule_of
from pec_denoiser.engine import expectation
from pec_denoiser.model.blocks import ideal_channels, noisy_channels
from tests.support import ideal_values, noisy_simulator, random_circuit, with_random_input

NOISE = depolarizing(0.01)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("steps", "method", "target"),
    [(32, "sampled", 0.042), (32, "folded", 0.032), (16, "sampled", 0.025), (16, "folded", 0.018)],
)
def test_headline_task(steps, method, target):
    """One fit, then 40 inputs that it never saw. The tolerance is that of a mean of 40 squares."""
    circuit, rng = trotter_circuit(8, 1.0, steps), np.random.default_rng(0)
    table, errors, predicted = fit(circuit, NOISE, "Z4", method=method), [], []
    for seed in range(40):
        prepared = with_random_input(circuit, rng)
        result = mitigate(prepared, "Z4", NOISE, denoiser=table, shots=100_000, seed=seed)
        errors.append(result.values[0] - ideal_values(prepared, ["Z4"])[0])
        predicted.append(np.hypot(result.biases[0], result.stds[0]))
    assert np.median(predicted) <= target
    assert rms(errors) == pytest.approx(np.median(predicted), rel=3 / np.sqrt(80))


@pytest.mark.parametrize("method", ["none", "sampled", "folded"])
def test_predicted_bias_is_the_root_mean_square_over_inputs(method):
    rng = np.random.default_rng(1)
    observable, backend = "Z0 + 0.5 X1 Y2", noisy_simulator("damping")
    made = plan(random_circuit(3, 4, rng), observable, backend, method=method, shots=2000, starts=1)
    schedule = schedule_of(made)
    compiled, (measured,), (wanted,) = (
        schedule.problem.compiled,
        schedule.proposal.measured,
        schedule.problem.operators,
    )
    readout = compiled.readout.blocks(corrected=method != "none")
    noisy, ideal = (
        noisy_channels(schedule.program.blocks() + readout),
        ideal_channels(compiled.blocks()),
    )
    squares = []
    for _ in range(400):
        bloch = rng.normal(size=(3, 3))
        state = np.column_stack([np.ones(3), bloch / np.linalg.norm(bloch, axis=1, keepdims=True)])
        found = (
            measured.constant + expectation(noisy, state, measured.letters) @ measured.coefficients
        )
        squares.append(
            (found - expectation(ideal, state, wanted.letters) @ wanted.coefficients) ** 2
        )
    assert made.biases[0] ** 2 == pytest.approx(np.mean(squares), abs=4 * np.std(squares) / 20)
    assert made.biases[0] > 1e-3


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


def test_a_cap_on_gamma_holds_under_auto():
    made = plan(trotter_circuit(4, 1.0, 16), "Z0", NOISE, max_gamma=1.5)
    assert made.method == "sampled"
    assert made.gammas[0] <= 1.5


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
