"""What dbb733b stored for gates that now take fewer CZ goes on with the gates that it had."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Pauli

from pec_denoiser import Calibration, Denoiser, Run, mitigate
from pec_denoiser.runs.run import stored
from tests.compatibility import two_cz
from tests.support import ideal_values

FIXTURES = Path(__file__).parents[1] / "fixtures"
IDEAL = ideal_values(two_cz.circuit(), list(map(Pauli, two_cz.LABELS)))
BEFORE, NOW = 6, 4


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "two-cz", tmp_path / "stored"))


def assert_ideal(result):
    stated = np.hypot(result.stds, result.biases)
    assert np.all(np.abs(result.values - IDEAL) < 4 * stated) and stated.max() < 0.05


def cz_gates(run):
    return stored(run).example_circuit.count_ops()["cz"]


@pytest.mark.parametrize("name", two_cz.RUNS)
def test_a_run_is_collected_resumed_and_topped_up(name):
    then = json.loads(Path(name, "result.json").read_text())
    first = Run(name).collect()
    raw = [observable["raw"] for observable in then["observables"]]
    assert first.raw_values == pytest.approx(raw, abs=1e-12)
    run = two_cz.submitted(name)
    assert run.status()["state"] == "finished"
    # A directory can hold every backend here but the Aer noise model.
    run = run if name == "simulator" else Run(name)
    run.add_shots(2000, confirm=True)
    more = run.collect()
    assert more.shots == first.shots + 2000
    # The old shots are among the new, so the values move by less than the old error.
    stored_values = [observable["value"] for observable in then["observables"]]
    assert np.all(np.abs(first.values - stored_values) < first.stds / 10)
    assert np.all(np.abs(more.values - stored_values) < 3 * first.stds)
    if name != "learned":  # Its maps are made up, and are not the device's noise.
        assert_ideal(more)


@pytest.mark.parametrize(
    ("path", "gates"), [("table.json", BEFORE), (FIXTURES / "table-v5-fewest-gates.json", NOW)]
)
def test_a_table_meets_the_gates_that_it_was_fitted_to(path, gates):
    table, backend = Denoiser.load(path), two_cz.backend("simulator")
    table.save("again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(Path(path).read_text())
    options = {"denoiser": table, "shots": 10**6, "seed": 1, "directory": "new"}
    result = mitigate(two_cz.circuit(), two_cz.LABELS, backend, **options)
    assert cz_gates("new") == gates and not result.warnings
    assert_ideal(result)


def test_a_calibration_is_reused_with_the_layers_that_it_has():
    known = Calibration.load("calibrated/noise.json")
    run = two_cz.submitted("calibrated", "new", calibrate=known, shots=4000)
    assert cz_gates(run) == BEFORE
    run.add_shots(1000, confirm=True)
    assert_ideal(run.collect())


def test_a_new_run_takes_fewer_gates_and_is_topped_up():
    run = two_cz.submitted("simulator", "new")
    assert cz_gates(run) == NOW and json.loads(Path("new/table.json").read_text())["version"] == 5
    run = two_cz.submitted("simulator", "new")
    run.add_shots(2000)
    assert_ideal(run.collect())
