"""A list of circuits as one experiment, its covariance, and functions of its values."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

from pec_denoiser import (
    Estimator,
    InputError,
    Run,
    depolarizing,
    imperfect,
    mitigate,
    plan,
    submit,
    trotter_circuit,
)

NOISE = depolarizing(0.02)
DEVICE = imperfect(NOISE, qubits=3, seed=1)
OBSERVABLES = ["Z0", "Z1", "Z0 Z1", "Z0 + Z1"]
OPERATORS = [SparsePauliOp(each) for each in ("IIZ", "IZI", "IZZ", ["IIZ", "IZI"])]
CIRCUITS = [trotter_circuit(3, 0.15 * n, n, state="neel") for n in (1, 2, 4)]


def ideal(circuits, operators=OPERATORS):
    return np.real([[Statevector(c).expectation_value(o) for o in operators] for c in circuits])


def assert_near(result, expected):
    assert (np.abs(result.values - expected) < 4 * np.hypot(result.stds, result.biases)).all()


@pytest.fixture(scope="module")
def calibrated():
    return mitigate(CIRCUITS, OBSERVABLES, DEVICE, shots=200_001, seed=1, confirm=True)


def test_a_series_has_a_row_for_each_circuit_and_spends_its_total(calibrated):
    assert calibrated.values.shape == calibrated.error_budget.fit.shape == (3, 4)
    assert (calibrated.shots, calibrated.labels) == (200_001, tuple(OBSERVABLES))
    assert calibrated.noise == "calibrated"
    assert_near(calibrated, ideal(CIRCUITS))


def test_the_shots_go_where_the_error_is_worst():
    noise = depolarizing(0.06)
    found = plan(CIRCUITS, "Z0", noise, shots=90_000)
    alone = [plan(circuit, "Z0", noise, shots=30_000).stds[0] for circuit in CIRCUITS]
    assert found.stds.max() < 0.8 * max(alone)
    np.testing.assert_allclose(found.stds, found.stds.max(), rtol=0.05)


def test_a_tolerance_holds_for_each_value():
    found = plan(CIRCUITS, "Z0", NOISE, tolerance=0.02)
    # All three hold at once, so each may fail a third as often.
    sure = 1 - (1 - found.confidence) / 3
    alone = [
        plan(circuit, "Z0", NOISE, tolerance=0.02, confidence=sure).shots for circuit in CIRCUITS
    ]
    assert found.shots == pytest.approx(sum(alone), rel=0.02)


def test_a_first_circuit_without_gates_does_not_name_the_method():
    circuits = [QuantumCircuit(3), *CIRCUITS]
    found = plan(circuits, "Z0", NOISE, seed=1)
    assert found.method == mitigate(circuits, "Z0", NOISE, seed=1).method == "folded"
    assert [each.method for each in found.forecasts][:2] == ["folded", "none"]


@pytest.mark.slow
def test_the_covariance_is_the_scatter_of_repeated_runs():
    repeats = 150
    arguments = CIRCUITS[1:], OBSERVABLES[:3], NOISE
    results = [mitigate(*arguments, shots=4000, seed=seed) for seed in range(repeats)]
    scatter = np.cov([each.values.ravel() for each in results], rowvar=False)
    stated = np.mean([each.covariance for each in results], axis=0)
    scale = np.sqrt(np.outer(stated.diagonal(), stated.diagonal()))
    assert np.abs(stated / scale - np.eye(6)).max() > 0.4
    assert (np.abs(scatter - stated) < 4 * np.hypot(scale, stated) / np.sqrt(repeats)).all()


def test_one_calibration_correlates_the_circuits(calibrated):
    covariance = calibrated.covariance
    np.testing.assert_allclose(covariance.diagonal(), calibrated.stds.ravel() ** 2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    assert np.abs(covariance[:4, 4:]).max() > 0.01 * covariance.diagonal().min()


def test_a_linear_function_has_the_errors_of_the_covariance(calibrated):
    weights = np.random.default_rng(0).normal(size=(2, 12))
    found = calibrated.derive(lambda values: weights @ values.ravel())
    np.testing.assert_allclose(found.covariance, weights @ calibrated.covariance @ weights.T, 1e-6)
    assert not found.sampled.any()
    same = calibrated.derive(lambda values: values)
    np.testing.assert_allclose([same.stds, same.biases], [calibrated.stds, calibrated.biases], 1e-6)


def test_a_sum_of_values_has_the_errors_of_the_summed_observable(calibrated):
    found = calibrated.derive(lambda values: values[:, 0] + values[:, 1])
    np.testing.assert_allclose(found.stds, calibrated.stds[:, 3], rtol=0.03)
    assert not np.allclose(np.hypot(*calibrated.stds[:, :2].T), found.stds, rtol=0.06)


def test_a_ratio_with_a_small_denominator_is_sampled():
    result = mitigate(CIRCUITS[0], ["Z0", "Z1"], NOISE, shots=10_000, seed=1)
    offset = result.values[1] - 3 * result.stds[1]
    found = result.derive(lambda z: [z[0] / (z[1] - offset), z[0] / z[1]])
    assert found.sampled.tolist() == [True, False]
    z = np.random.default_rng(1).multivariate_normal(result.values, result.covariance, 10**5).T
    low, high = np.quantile(z[0] / (z[1] - offset), [0.02275, 0.97725])
    # 4,000 draws place the 2.3% quantile within 0.045σ, which 1/x stretches to 6% of this width.
    assert found.stds[0] == pytest.approx((high - low) / 4, rel=0.2)
    assert found.stds[0] > 1.5 * abs(found.values[0]) / 3


def test_a_function_that_fails_within_the_error_bars_warns():
    result = mitigate(CIRCUITS[0], "Z0", NOISE, shots=10_000, seed=1)
    edge = result.values[0] - result.stds[0]
    with pytest.warns(UserWarning, match="fails or is not finite"):
        result.derive(lambda z: np.log(z - edge))


@pytest.mark.parametrize("function", [3, lambda z: "text", lambda z: 1j, lambda z: np.nan])
def test_a_function_must_give_real_numbers(calibrated, function):
    with pytest.raises(InputError, match="function"):
        calibrated.derive(function)


def test_a_result_keeps_its_correlations_through_a_pickle(calibrated):
    copy = pickle.loads(pickle.dumps(calibrated))
    assert copy.derive(np.mean).stds == calibrated.derive(np.mean).stds


def test_a_bad_circuit_is_named_by_its_index(tmp_path):
    bad = CIRCUITS[0].copy()
    bad.rx(Parameter("t"), 0)
    with pytest.raises(InputError, match=r"[Cc]ircuit 2"):
        submit([*CIRCUITS[:2], bad], "Z0", NOISE, directory=tmp_path / "run")
    assert not (tmp_path / "run" / "run.json").exists()
    with pytest.raises(InputError, match="empty"):
        plan([], "Z0", NOISE)


@pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
def test_a_tiny_total_is_spent_exactly_or_refused():
    with pytest.raises(InputError, match="5 shots are too few for 3 circuits"):
        plan(CIRCUITS, "Z0", NOISE, shots=5)
    for shots in range(6, 30):
        assert plan(CIRCUITS, "Z0", depolarizing(0), shots=shots).shots == shots
        assert plan([QuantumCircuit(3), *CIRCUITS[1:]], "Z0", NOISE, shots=shots).shots == shots


@pytest.mark.filterwarnings("error")
def test_constants_have_no_errors():
    found = mitigate(CIRCUITS, "III", NOISE).derive(np.sum)
    assert (found.values[0], found.stds[0], found.biases[0]) == (3, 0, 0)


def test_names_label_the_observables():
    assert plan(CIRCUITS, ["Z0", "Z1"], NOISE, names=["left", "right"]).labels == ("left", "right")
    with pytest.raises(InputError, match="names"):
        plan(CIRCUITS, ["Z0", "Z1"], NOISE, names=["left"])
    with pytest.raises(InputError, match="names"):
        Estimator(NOISE, names=["left"])


@pytest.mark.parametrize("backend", [NOISE, DEVICE], ids=["exact", "imperfect"])
def test_a_stored_series_resumes_grows_and_gives_further_observables(tmp_path, backend):
    arguments = CIRCUITS, OBSERVABLES[:2], backend
    options = {"shots": 60_000, "seed": 1, "directory": tmp_path, "names": ["a", "b"]}
    options["confirm"] = True
    first = submit(*arguments, **options).collect()
    assert np.array_equal(submit(*arguments, **options).collect().values, first.values)
    with pytest.raises(InputError, match="different job"):
        submit(CIRCUITS[:2], *arguments[1:], **options)
    with pytest.raises(InputError, match="names"):
        submit(*arguments, **options | {"names": ["b", "a"]})
    run = Run(tmp_path, backend)
    run.add_shots(180_000, confirm=True)
    more = run.collect()
    assert (more.shots, more.labels) == (240_000, ("a", "b"))
    np.testing.assert_allclose(more.stds, first.stds / 2, rtol=0.3)
    assert_near(more, ideal(CIRCUITS)[:, :2])
    further = run.estimate("Z0 Z1", names=["pair"])
    assert further.labels == ("pair",)
    assert_near(further, ideal(CIRCUITS)[:, 2:3])


def test_a_stored_run_of_version_3_is_read_and_extended(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-v3", tmp_path / "run")
    assert json.loads((folder / "recipe.json").read_text())["version"] == 3
    then = json.loads((folder / "result.json").read_text())["observables"]
    result = Run(folder).collect()
    assert result.labels == ("left", "pair")
    # The fit to the same counts may improve, but the counts stay what they are.
    assert result.raw_values.ravel() == pytest.approx([row["raw"] for row in then], abs=1e-12)
    for row, value in zip(then, result.values.ravel(), strict=True):
        assert value == pytest.approx(row["value"], abs=row["std"])
    Run(folder).add_shots(4000, confirm=True)
    circuits = [trotter_circuit(2, 0.2 * n, n, state="neel") for n in (1, 2)]
    more = Run(folder).collect()
    assert more.shots == 12_000
    assert_near(more, ideal(circuits, [SparsePauliOp("IZ"), SparsePauliOp("XX")]))


def test_the_estimators_metadata_carry_the_covariance(monkeypatch):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    pubs = [(circuit, [["IZ"], ["ZI"]], [[1.0], [2.0]]), (CIRCUITS[0], "IIZ")]
    results = Estimator(NOISE, shots=10_000, seed=1).run(pubs).result()
    own, whole = results[0].metadata["covariance"], results.metadata["covariance"]
    stds = np.append(results[0].data.stds, results[1].data.stds)
    np.testing.assert_allclose(whole.diagonal(), stds**2)
    np.testing.assert_allclose(whole[:4, :4], own)
    # In cos|00⟩ + sin|11⟩ both qubits read alike, and different angles share no shots.
    expected = np.eye(5)
    expected[[0, 2, 1, 3], [2, 0, 3, 1]] = 1
    np.testing.assert_allclose(whole / np.outer(stds, stds), expected, atol=0.1)

    monkeypatch.setattr("pec_denoiser.runs.pubs._MOST_AT_ONCE", 4)
    lazy = Estimator(NOISE, shots=10_000, seed=1).run(pubs).result().metadata["covariance"]
    assert not isinstance(lazy, np.ndarray)
    np.testing.assert_allclose(np.asarray(lazy), whole)
