"""Jobs on imperfect devices: the command, the manifest, the report and sweeps."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import qpy

from pec_denoiser import Calibration, InputError, load_job, sweep
from tests.support import ideal_values

#: Written with format version 2 from `JOB`. Every later release must read it.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "manifest-v2"
JOB = """
seed = 3
[circuit]
model = "kicked-ising"
qubits = 2
time = 0.4
steps = 2
periodic = false
[backend]
depolarizing = 0.04
imperfect = {seed = 1}
[estimate]
observables = ["Z0", "Z0 Z1"]
shots = 20000
shots_per_draw = 200
"""


def job(text=JOB, name="job.toml"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    return name


def assert_right(result):
    loaded = load_job(job(name="plain.toml"))
    for row, ideal in zip(
        result["observables"], ideal_values(loaded.circuit, loaded.observables), strict=True
    ):
        stated = np.hypot(row["std"], row["bias"])
        assert abs(row["value"] - ideal) < 3.5 * stated and stated < 0.05
    assert result["noise"] == "calibrated"


def test_a_run_is_calibrated_reported_and_reused(command):
    said = command("run", job(), "--out", "jobs/first", "--yes", "--json")
    assert_right(said.json)
    assert "measure the noise of 1 layer" in said.err and "noise.json" in said.err
    calibration = Calibration.load("jobs/first/noise.json")
    command("report", "jobs/first")
    page = Path("jobs/first/report.html").read_text()
    ((published, learned),) = calibration.gate_errors.values()
    assert f"<td>{published:.2%}</td><td>{learned:.2%}</td>" in page
    assert f"{calibration.shots:,}" in page and "The check." in page and "grey block" not in page
    assert command("collect", "jobs/first", "--observable", "Z1", "--json").json["shots"] == 20_000

    worse = job(JOB.replace("seed = 1", "seed = 1, severity = 2"))
    assert "different job" in command("run", worse, "--out", "jobs/first", "--yes", code=2).err

    reusing = job(JOB + 'calibrate = "first/noise.json"', "jobs/again.toml")
    said = command("run", reusing, "--out", "second", "--yes", "--json")
    assert_right(said.json)
    assert "min old" in said.err


def test_sampled_circuits_include_the_calibration(command):
    assert "measure the noise" in command("sample", job(), "--out", "out", "--format", "qpy").out
    manifest, device = json.loads(Path("out/manifest.json").read_text()), load_job(job()).backend
    entries, counts = manifest["circuits"], {}
    assert manifest["version"] == 2 and "scores" not in manifest and "weights" not in entries[0]
    for entry in entries:
        with Path("out", entry["file"]).open("rb") as stream:
            found = device.run(qpy.load(stream), shots=entry["shots"]).result().get_counts()
        counts[entry["file"]] = found
        assert not entry["calibrates"] or max(found, key=found.get) == entry["flips"]
    Path("counts.json").write_text(json.dumps(counts))
    assert_right(command("estimate", "out", "counts.json", "--json").json)
    own = sum(entry["shots"] for entry in entries if entry["calibrates"])
    assert 0 < Calibration.load("out/noise.json").shots == own < 20_000


def test_a_version_2_manifest_is_read(command):
    shutil.copytree(FIXTURE, "kept")
    assert_right(command("estimate", "kept", "kept/counts.json", "--json").json)


def test_a_sweep_rehearses(command):
    quick = job(JOB + "calibrate = false\nmodel_error = 0.3")
    rows = sweep(quick, {"backend.imperfect.severity": [0, 3]}, "swept", task="run")
    mild, severe = (row["raw"] for row in rows if row["label"] == "Z0")
    assert mild > severe + 0.05


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("{sevrity = 2}", "Did you mean 'severity'"),
        ("{drift = -1}", r"'imperfect.drift' under \[backend\] is -1"),
        ('"yes"', "true, or a table"),
    ],
)
def test_a_bad_imperfect_table_is_refused(command, table, message):
    with pytest.raises(InputError, match=message):
        load_job(job(JOB.replace("{seed = 1}", table)))


def test_the_example_job_names_an_imperfect_device(command):
    example = load_job(Path(__file__).parents[2] / "jobs" / "rehearsal.toml")
    assert example.backend.name == "imperfect_fake_fez_seed1"
    assert load_job(job(JOB.replace("{seed = 1}", "true"))).backend.num_qubits == 2
