"""Runs with measured or learned noise, opened again from their directory."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from pec_denoiser import (
    Calibration,
    InputError,
    Run,
    depolarizing,
    imperfect,
    learning_layers,
    submit,
    trotter_circuit,
    with_learned_noise,
)
from pec_denoiser._util.cache import forget
from pec_denoiser.execution.imperfect.device import ImperfectDevice
from pec_denoiser.runs.run import stored
from tests.support import ideal_values

pytestmark = pytest.mark.filterwarnings("error:.*published data")
FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED_CIRCUIT = trotter_circuit(2, 0.3, 1, state="neel")


def routed():
    circuit = QuantumCircuit(3)
    circuit.ry(0.8, 0)
    circuit.cx([0, 1, 0], [1, 2, 2])
    circuit.rx(0.3, 1)
    return circuit


def device():
    return imperfect(depolarizing(0.015), qubits=4, seed=2)


def send(backend, directory, **options):
    options = {"shots": 10_000, "seed": 1, "max_bases": 1, "confirm": True} | options
    return submit(routed(), ["Z0", "Z1"], backend, directory, **options)


def assert_ideal(result):
    stated = np.hypot(result.stds, result.biases)
    assert np.all(np.abs(result.values - ideal_values(routed(), result.labels)) < 4 * stated)
    assert np.all(stated < 0.08)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run = send(device(), tmp_path_factory.mktemp("calibrated") / "run")
    assert_ideal(run.collect())
    return run


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.directory, tmp_path / "run")


def test_an_imperfect_device_is_reopened_and_repeats_no_random_stream(folder, monkeypatch):
    streams, sampled = [], ImperfectDevice._sampled
    monkeypatch.setattr(
        ImperfectDevice, "_sampled", lambda d, *a: streams.append(d.circuits_used) or sampled(d, *a)
    )
    before, first = Run(folder).calibration, len(stored(folder).planned.experiment.settings)
    Run(folder).add_shots(1000, confirm=True)
    send(device(), folder).add_shots(1000, confirm=True)
    assert len(set(streams)) == len(streams) > 0 and min(streams) >= first
    assert Run(folder).calibration.shots > before.shots
    result = Run(folder).collect()
    assert (result.shots, result.calibration.shots) == (12_000, Run(folder).calibration.shots)
    assert_ideal(result)
    further = Run(folder).estimate(["Z0 Z1", "Z1"])
    assert_ideal(further)
    assert further.values[1] == pytest.approx(result.values[1], abs=result.stds[1] / 2)


def test_new_published_data_neither_stop_nor_move_a_calibrated_run(folder):
    changed, qubits = device(), stored(folder).header.backend["qubits"]
    for pair, found in changed.target["cz"].items():
        found.error = 0.1 if set(pair) <= set(qubits) else 0.001
    run = Run(folder, changed)
    run.add_shots(1000, confirm=True)
    assert changed.shots_used == run.collect().shots == 11_000
    assert_ideal(run.collect())

    recipe = json.loads((folder / "recipe.json").read_text())
    recipe["refit"]["circuits"][0]["segments"][0][1][1][0][0] += 1e-4
    (folder / "recipe.json").write_text(json.dumps(recipe))
    with pytest.raises(InputError, match="cannot be compiled again"):
        Run(folder).add_shots(1000, confirm=True)


def test_a_reused_calibration_comes_from_the_directory(finished, tmp_path):
    send(device(), tmp_path, shots=1000, calibrate=finished.calibration).collect()
    run = Run(tmp_path)
    assert run.calibration.to_json() == finished.calibration.to_json()
    run.add_shots(3000, confirm=True)
    assert_ideal(run.collect())
    assert not any(group.calibrates for group in stored(run).planned.experiment.groups)


def test_a_run_that_is_read_a_month_later_has_the_same_bias(finished, tmp_path, monkeypatch):
    result = send(device(), tmp_path, shots=1000, calibrate=finished.calibration).collect()
    monkeypatch.setattr(Calibration, "age", timedelta(days=30))
    forget()
    run = stored(Run(tmp_path))
    assert run.planned.estimate(run.counts()).biases == pytest.approx(result.biases)


def test_a_run_that_began_uncalibrated_goes_on_so(tmp_path):
    """Version 0.1 had no option `calibrate`, so its runs do not name it."""
    send(device(), tmp_path, calibrate=False).collect()
    header = json.loads((tmp_path / "run.json").read_text())
    del header["identity"]["calibrate"], header["options"]["calibrate"]
    (tmp_path / "run.json").write_text(json.dumps(header))
    for options in ({}, {"calibrate": False}):
        send(device(), tmp_path, **options).add_shots(1000, confirm=True)
    result = Run(tmp_path).collect()
    assert (result.shots, result.noise, Run(tmp_path).calibration) == (12_000, "published", None)
    with pytest.raises(InputError, match=r"different job.*calibrate"):
        send(device(), tmp_path, calibrate=True)


def test_learned_maps_are_kept_with_the_run(tmp_path):
    layers = learning_layers(routed(), device())
    maps = [PauliLindbladMap.from_list([("XYI", 0.001), ("IIX", 0.004), ("ZII", 0.002)])]
    learned = with_learned_noise(device(), layers, maps * len(layers))
    first = send(learned, tmp_path, shots=500).collect()
    assert Run(tmp_path).estimate("Z1").values == pytest.approx(first.values[1], abs=0.01)
    for run in (Run(tmp_path), Run(tmp_path, device())):
        run.add_shots(250, confirm=True)
    assert (Run(tmp_path).collect().shots, first.noise) == (1000, "learned")
    (tmp_path / "learned.json").write_text("{")
    with pytest.raises(InputError, match=r"learned\.json is missing or damaged"):
        Run(tmp_path).add_shots(250, confirm=True)


def test_a_stored_run_of_version_2_is_read_and_extended(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-v2", tmp_path / "run")
    assert json.loads((folder / "recipe.json").read_text())["version"] == 2
    then = json.loads((folder / "result.json").read_text())["observables"]
    result = Run(folder).collect()
    # The fit to the same counts may improve, but flips that were lost would show.
    for row, value in zip(then, result.values, strict=True):
        assert value == pytest.approx(row["value"], abs=row["std"])
    assert result.raw_values == pytest.approx([row["raw"] for row in then], abs=1e-12)
    Run(folder).add_shots(4000, confirm=True)
    more, ideal = Run(folder).collect(), ideal_values(STORED_CIRCUIT, result.labels)
    assert more.shots == 12_000
    assert np.all(np.abs(more.values - ideal) < 4 * np.hypot(more.stds, more.biases))


def test_a_stored_calibration_is_reused(tmp_path):
    known = Calibration.load(FIXTURES / "calibration-v1.json")
    same = imperfect(depolarizing(0.02), qubits=2, seed=3)
    options = {"shots": 4000, "seed": 1, "confirm": True, "calibrate": known}
    result = submit(STORED_CIRCUIT, "Z0", same, tmp_path, **options).collect()
    (ideal,) = ideal_values(STORED_CIRCUIT, ["Z0"])
    assert known.qubits == (0, 1)
    assert abs(result.values[0] - ideal) < 4 * result.stds[0] < 0.1
