"""Calibrated runs on devices whose noise is not what they publish."""

import json
import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import (
    Calibration,
    InputError,
    depolarizing,
    fit,
    imperfect,
    plan,
    trotter_circuit,
)
from pec_denoiser.errors import collecting
from tests.calibration.support import CHAIN, EVERY_Z, ghz, line, pulls, run
from tests.support import ideal_values

IDEAL = ideal_values(CHAIN, EVERY_Z)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_error_falls_and_is_stated_truly_on_several_chips(first):
    results = [first, *(run(CHAIN, EVERY_Z, line(seed=k), seed=k) for k in (2, 3, 4))]
    assert all(r.noise == "calibrated" and r.shots == 40_000 for r in results)
    assert (
        rms([r.values - IDEAL for r in results]) < rms([r.raw_values - IDEAL for r in results]) / 3
    )
    assert 0.4 < rms([pulls(r, IDEAL) for r in results]) < 1.7
    gates = np.array([row for r in results for row in r.calibration.gate_errors.values()])
    np.testing.assert_allclose(gates[:, 0], 0.02)
    assert 1.2 < gates[:, 1].mean() / 0.02 < 2.2


def test_the_bias_allows_for_pulses_whose_x_and_y_errors_differ():
    model = NoiseModel(["cz", "rz", "sx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.001, 2), "cz")
    model.add_all_qubit_quantum_error(depolarizing_error(0.004, 1), "sx")
    circuit, observables = QuantumCircuit(2), ["X0", "Z1"]
    for _ in range(6):
        circuit.rx(0.25, [0, 1])
        circuit.rzz(0.4, 0, 1)
    chips = [imperfect(model, qubits=2, seed=k) for k in range(8)]
    results = [run(circuit, observables, chip, shots=10**6, shots_per_draw=1000) for chip in chips]
    ideal = ideal_values(circuit, observables)
    assert rms([(r.values - ideal) / r.stds for r in results]) > 2
    # The root mean square of 16 normal numbers has a standard error of 0.18.
    assert 0.46 < rms([pulls(r, ideal) for r in results]) < 1.54


def test_published_data_alone_get_a_realistic_bias():
    results = [run(CHAIN, EVERY_Z, line(seed=k), calibrate=False) for k in range(6)]
    assert all(r.noise == "published" and r.calibration is None for r in results)
    assert 0.4 < rms([pulls(r, IDEAL) for r in results]) < 1.7
    trusting = [run(CHAIN, EVERY_Z, line(seed=k), calibrate=False, model_error=0) for k in range(6)]
    assert rms([pulls(r, IDEAL) for r in trusting]) > 3


def test_the_partial_layers_of_a_staircase_share_their_rates():
    result = run(ghz(6), ["X0 X1 X2 X3 X4 X5", "Z0 Z5"], line(6), shots=80_000, shots_per_draw=320)
    assert [len(layer) for layer in result.calibration.prior.model.layers] == [3, 2, 0]
    assert np.abs(pulls(result, 1)).max() < 3.5
    assert rms(result.values - 1) < rms(result.raw_values - 1) / 4


def small(width, *gates):
    circuit = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


TRIANGLE = small(3, ("h", 0), ("cx", 0, 1), ("cx", 1, 2), ("cx", 0, 2), ("ry", 0.3, 2))


@pytest.mark.parametrize(
    ("circuit", "observables"),
    [
        (small(1, ("ry", 0.4, 0)), ["Z0", "X0"]),
        (small(2), ["Z0", "Z0 Z1"]),
        (small(4, ("h", 0), ("cx", 0, 1), ("x", 3)), ["X0 X1", "Z2", "Z3"]),
        (TRIANGLE, ["X0 X1", "Z2"]),
    ],
    ids=["one qubit", "no gate", "idle qubits", "routed"],
)
def test_odd_circuits(circuit, observables):
    result = run(circuit, observables, line(circuit.num_qubits))
    assert result.noise == "calibrated" and np.hypot(result.stds, result.biases).max() < 0.025
    assert np.abs(pulls(result, ideal_values(circuit, observables))).max() < 3.5


def test_a_transpiled_circuit_is_calibrated_on_its_own_qubits():
    device, wanted = imperfect(FakeManilaV2()), ideal_values(TRIANGLE, ["X0 X1", "Z2"])
    circuit = transpile(TRIANGLE, device, initial_layout=[4, 3, 2], seed_transpiler=1)
    result = run(circuit, ["IXX", "ZII"], device)
    assert sorted(result.calibration.readout_errors) == [2, 3, 4]
    assert np.abs(pulls(result, wanted)).max() < 3.5
    assert rms(result.values - wanted) < rms(result.raw_values - wanted) / 3


def test_a_circuit_on_physical_qubits_stays_there():
    circuit = qasm3.loads('OPENQASM 3; include "stdgates.inc"; h $3; cx $3, $4;')
    result = run(circuit, "X3 X4", imperfect(FakeManilaV2()), shots=16_000, shots_per_draw=200)
    assert result.calibration.qubits == (3, 4) and abs(pulls(result, 1)[0]) < 3.5


def test_a_device_that_publishes_no_error_is_learned():
    device = imperfect(AerSimulator(), qubits=2, severity=4)
    result = run(ghz(2), ["X0 X1", "Z0 Z1"], device)
    assert np.abs(pulls(result, 1)).max() < 3.5
    assert rms(result.values - 1) < rms(result.raw_values - 1) / 3


@pytest.mark.parametrize("cause", ["reset", "shots or more", "two-qubit gates"])
def test_what_cannot_be_calibrated_falls_back_with_a_warning(cause):
    circuit, options = ghz(2), {"shots": 1000 if "shots" in cause else 20_000}
    if cause == "reset":
        circuit.reset(0)
        circuit.cx(1, 0)
    if cause == "two-qubit gates":
        circuit = trotter_circuit(2, 0.3, 1)
        options["denoiser"] = fit(circuit, depolarizing(0.02), starts=1)
    result = run(circuit, "Z0 Z1", line(2), **options)
    assert result.noise == "published"
    assert any("is not measured" in text and cause in text for text in result.warnings)
    with pytest.raises(InputError, match=cause):
        run(circuit, "Z0 Z1", line(2), calibrate=True, **options)


def test_a_tolerance_counts_twirls_as_draws_and_a_precision_is_reached():
    with collecting():
        single, tens = (
            plan(ghz(2), "X0 X1", line(2), tolerance=0.1, shots_per_draw=n) for n in (None, 10)
        )
    hoeffding = 2 * np.log(2 / 0.05) / 0.1**2
    for found, unit in ((single, 1), (tens, 10)):
        assert found.circuits == found.shots // unit
        assert (found.shots - found.calibration_shots) / unit > hoeffding
    result = run(ghz(2), "X0 X1", line(2), precision=0.01)
    assert 0.003 < result.stds[0] < 0.0125 and abs(pulls(result, 1)[0]) < 3.5


@pytest.mark.parametrize("segments", [1, 2])
def test_a_sampled_denoiser_is_calibrated(segments):
    circuit = trotter_circuit(2, 0.1, 4, state="neel")
    options = {"method": "sampled", "segments": segments, "starts": 1, "shots_per_draw": 150}
    result, wanted = run(circuit, "Z0", line(2), shots=60_000, **options), np.cos(0.4)
    assert (result.method, result.noise) == ("sampled", "calibrated")
    assert abs(pulls(result, wanted)[0]) < 3.5
    assert abs(result.values[0] - wanted) < abs(result.raw_values[0] - wanted) / 2


def test_drift_is_measured_and_averaged_out():
    result = run(CHAIN, EVERY_Z, line(drift=25))
    # The incoherent errors double, which is two thirds of their mean.
    assert result.calibration.drift == pytest.approx(2 / 3, abs=0.2)
    assert any("drifted" in text for text in result.warnings)
    assert np.abs(pulls(result, IDEAL)).max() < 3.5


def test_a_saved_calibration_is_reused_and_its_age_enters_the_bias(first, tmp_path):
    first.calibration.save(path := tmp_path / "noise.json")
    loaded = Calibration.load(path)
    np.testing.assert_allclose(loaded.rates, first.calibration.rates, atol=1e-12)
    old = replace(loaded, taken=loaded.taken - timedelta(days=9))
    assert "9 days old" in repr(old)
    fresh, stale = (run(CHAIN, EVERY_Z, line(), calibrate=c, shots=10_000) for c in (path, old))
    assert fresh.calibration.shots == first.calibration.shots
    assert np.abs(pulls(fresh, IDEAL)).max() < 3.5
    assert (stale.biases > 2 * fresh.biases).all() and (fresh.biases > first.biases).all()

    with pytest.raises(InputError, match="calibration is of"):
        run(CHAIN, EVERY_Z, line(severity=2), calibrate=loaded)
    with pytest.raises(InputError, match="other layers"):
        run(ghz(2), "Z0", line(), calibrate=loaded)
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"worth": content["worth"][::-1]}))
    with pytest.raises(InputError, match="damaged"):
        Calibration.load(path)


def test_circuits_run_elsewhere_give_the_same_and_all_of_it_pickles(first):
    device = line()
    with collecting():
        found = plan(CHAIN, EVERY_Z, device, shots=40_000, shots_per_draw=200, seed=1)
    found = pickle.loads(pickle.dumps(found))
    assert found.calibration_shots == first.calibration.shots
    counts = device.run(list(found.to_circuits()), shots=200).result().get_counts()
    result = pickle.loads(pickle.dumps(found.estimate(counts)))
    np.testing.assert_allclose(result.values, first.values, atol=1e-9)
    np.testing.assert_allclose(result.calibration.rates, first.calibration.rates, atol=1e-9)
    # All twirls have equal shots, so only the calibration can tell that their order is wrong.
    assert any("nearly random bits" in text for text in found.estimate(counts[::-1]).warnings)
