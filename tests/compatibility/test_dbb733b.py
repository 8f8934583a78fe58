"""What the release dbb733b stored opens whole, gives its values, and goes on. Public names only."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from qiskit.quantum_info import Pauli, Statevector

from pec_denoiser import Calibration, Denoiser, ExecutionError, Run, estimate_manifest, mitigate
from tests.compatibility.script import assert_holds, read
from tests.fixtures.dbb733b import script

FIXTURES = Path(script.__file__).parent
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
FIRST_JOINT = "00000-000-00000-joint"


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "stored", tmp_path / "stored"))


def assert_as_then(values, stds, raw_values, then):
    """The same counts give the same raw values. The fit may improve by a tenth of the error."""
    assert_allclose(np.ravel(raw_values), np.ravel(then["raw_values"]), atol=1e-12)
    stated = np.hypot(then["stds"], then["biases"]).ravel()
    assert_array_less(np.abs(np.ravel(values) - np.ravel(then["values"])), stated / 10)
    assert_allclose(np.ravel(stds), np.ravel(then["stds"]), rtol=0.25)


def assert_same_result(result, then):
    assert_as_then(result.values, result.stds, result.raw_values, then)
    assert result.shots == then["shots"]


def assert_ideal(values, stds, biases, ideal):
    stated = np.hypot(stds, biases)
    assert_array_less(np.abs(values - ideal), 4 * stated)
    assert_array_less(stated, 0.05)


def ideal_of(circuit, labels):
    return np.array([Statevector(circuit).expectation_value(Pauli(p)).real for p in labels])


def ideal_of_pub(circuit, labels, values):
    """With the labels along the first axis, and the sets of parameter values along the second."""
    found = [ideal_of(circuit.assign_parameters(row), np.ravel(labels)) for row in values]
    return np.transpose(found)


def counts_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("counts/*")}


@pytest.mark.parametrize("version", EXPECTED["tables"])
def test_a_table_opens_whole_and_gives_its_values(version):
    then, table = EXPECTED["tables"][version], Denoiser.load(f"table-{version}.json")
    for key in ("method", "gamma", "epsilon", "epsilon_before"):
        assert getattr(table, key) == then[key]
    assert list(table.gains) == then["gains"]
    table.save("again.json")
    assert_holds(read("again.json"), read(f"table-{version}.json"))
    result = mitigate(*script.table_job(int(version))[0], denoiser=table, shots=10**6, seed=1)
    then = then["result"]
    # These shots are new, and may be drawn in another way.
    assert_array_less(np.abs(result.values - then["values"]), 4 * 2**0.5 * np.array(then["stds"]))
    assert_allclose(result.stds, then["stds"], rtol=0.1)


@pytest.mark.parametrize("name", EXPECTED["calibrations"])
def test_a_calibration_gives_its_errors_and_is_reused(name):
    then, known = EXPECTED["calibrations"][name], Calibration.load(f"calibration-{name}.json")
    assert [known.backend, list(known.qubits), known.shots] == [
        then[key] for key in ("backend", "qubits", "shots")
    ]
    # A tenth of the standard error of a rate p = 0.025 from these shots, √(p/shots).
    bound = np.sqrt(0.025 / known.shots) / 10
    for key in ("gate_errors", "readout_errors"):
        assert_allclose(list(getattr(known, key).values()), then[key], atol=bound)
    device = script.backend_of(name)
    result = script.submitted(name, device, "new", calibrate=known, shots=2000).collect()
    assert (device.shots_used, result.calibration.taken) == (2000, known.taken)
    ideal = ideal_of(script.circuit_of(name), script.LABELS)
    assert_array_less(np.abs(result.values - ideal), 4 * np.hypot(result.stds, result.biases))


def test_a_calibrated_manifest_gives_its_values():
    assert_same_result(estimate_manifest("manifest", "counts.json"), EXPECTED["manifest"])


def test_a_sweep_gives_its_values_and_takes_a_further_point():
    for row in EXPECTED["sweep"]:
        assert Denoiser.load(f"sweep/{row['table']}").method == row["method"]
    rows = script.swept([0.01, 0.02, 0.03])
    assert len(rows) == 6 and rows.reused in (0, 2)
    # A later version computes the points anew, and may draw their shots in another way.
    allowed = 0.1 if rows.reused else 4 * 2**0.5
    for row, then in zip(rows, EXPECTED["sweep"], strict=False):
        assert row.keys() >= then.keys() and row["run_seed"] == then["run_seed"]
        assert row["value"] == pytest.approx(then["value"], abs=allowed * then["std"])


@pytest.mark.parametrize("name", EXPECTED["runs"])
def test_a_run_gives_its_values_is_resumed_and_is_topped_up(name):
    then, folder, backend = EXPECTED["runs"][name], f"run-{name}", script.backend_of(name)
    counts = counts_in(folder)
    result = Run(folder).collect()
    assert_same_result(result, then)
    assert (result.method, result.noise) == (then["method"], then["noise"])
    assert script.submitted(name, backend).status()["state"] == "finished"
    assert counts_in(folder) == counts and not getattr(backend, "shots_used", 0)

    # A directory can hold every backend here but the one made from an Aer noise model.
    run = Run(folder, backend if name == "rzz" else None)
    run.add_shots(2000, confirm=True)
    more = run.collect()
    assert more.shots == then["shots"] + 2000 and counts_in(folder).items() > counts.items()
    # The old shots are among the new, so the values move by less than the old error.
    assert_array_less(np.abs(more.values - result.values), 3 * result.stds)
    assert_allclose(more.stds, result.stds * np.sqrt(result.shots / more.shots), rtol=0.25)


@pytest.mark.parametrize("name", EXPECTED["joint"]["runs"])
def test_a_joint_run_gives_its_values(name):
    run = Run(f"joint/{name}")
    assert run.status()["state"] == "finished"
    assert_same_result(run.collect(), EXPECTED["joint"]["runs"][name])


def test_repeating_the_estimators_script_buys_no_shot():
    device, counts = script.line_of_four(), counts_in("joint")
    _, results = script.estimated(device, "joint")
    assert device.shots_used == 0 and counts_in("joint") == counts
    for found, then in zip(results, EXPECTED["joint"]["pubs"], strict=True):
        assert found.data.evs.shape == np.shape(then["values"])
        assert_as_then(found.data.evs, found.data.stds, found.metadata["raw_values"], then)
        assert found.metadata["shots"] == then["shots"]


def test_repeating_the_estimators_script_buys_only_the_missing_shots(monkeypatch):
    then, folder = EXPECTED["unfinished_joint"], f"joint-unfinished/{FIRST_JOINT}"
    status = Run(folder).status()
    assert [status[key] for key in ("shots", "shots_collected")] == [
        then[key] for key in ("shots", "shots_collected")
    ]
    with pytest.raises(ExecutionError, match="confirm=True"):
        Run(folder).collect()

    device, counts, bought = script.line_of_four(), counts_in(folder), []
    run = type(device).run

    def counted(self, circuits, *, shots, **options):
        bought.append(len(circuits) * shots)
        return run(self, circuits, shots=shots, **options)

    monkeypatch.setattr(type(device), "run", counted)
    pubs, results = script.estimated(device, "joint-unfinished", count=1)
    assert sum(bought) == then["shots"] - then["shots_collected"]
    assert counts_in("joint-unfinished").items() > counts.items()
    assert Run(folder).status()["shots_collected"] == then["shots"]
    for pub, found, old in zip(pubs, results, then["pubs"], strict=False):
        ideal = ideal_of_pub(*pub).reshape(found.data.evs.shape)
        assert_ideal(found.data.evs, found.data.stds, found.metadata["biases"], ideal)
        assert_allclose(found.data.stds, old["stds"], rtol=0.25)
