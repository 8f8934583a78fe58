"""`pec-denoiser sweep`, through its files and its output."""

import csv
import json
import tomllib

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pec_denoiser
from pec_denoiser import (
    Denoiser,
    InputError,
    MitigationWarning,
    analysis,
    depolarizing,
    fit,
    mitigate,
    trotter_circuit,
)
from pec_denoiser._util import ibm_account
from pec_denoiser._util.tables import csv_text
from pec_denoiser.cli import main
from pec_denoiser.sweeps import driver as sweep_driver
from pec_denoiser.sweeps import store

JOB = """
[circuit]
qubits = 2
time = 1.0
steps = 3
state = "neel"
[backend]
depolarizing = 0.02
[denoiser]
method = "sampled"
objective = "frobenius"
starts = 1
"""
ESTIMATE = '[estimate]\nobservables = ["-Z0"]\nshots = 2000\n'
GRID = '[sweep]\ncircuit.time = [0.2, 0.3, 0.4]\n"backend.depolarizing" = [0.01, 0.03]\n'


@pytest.fixture
def sweep(tmp_path, capsys):
    """Runs the command, and returns its JSON or, for exit code 2, None; and standard error."""

    def run(text, *arguments, out="out"):
        (tmp_path / "job.toml").write_text(text)
        with pytest.raises(SystemExit) as ended:
            main(
                [
                    "sweep",
                    str(tmp_path / "job.toml"),
                    "--out",
                    str(tmp_path / out),
                    "--json",
                    *arguments,
                ]
            )
        printed = capsys.readouterr()
        assert ended.value.code in (0, 2, 130)
        return None if ended.value.code else json.loads(printed.out), printed.err

    return run


def read(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_an_interrupted_sweep_resumes_to_the_same_numbers(sweep, tmp_path, monkeypatch):
    whole, _ = sweep(JOB + GRID, out="whole")
    assert (whole["computed"], len(whole["plots"])) == (6, 2)
    last = whole["rows"][-1]
    circuit, table = trotter_circuit(2, 0.4, 3), Denoiser.load(tmp_path / "whole" / last["table"])
    assert last["epsilon"] == pytest.approx(
        analysis.epsilon(circuit, depolarizing(0.03), denoiser=table).value
    )

    seen, compute = [], sweep_driver.compute

    def interrupted(point):
        seen.append(point)
        if len(seen) == 4:
            raise KeyboardInterrupt
        return compute(point)

    monkeypatch.setattr(sweep_driver, "compute", interrupted)
    assert sweep(JOB + GRID)[0] is None
    assert [point.neighbour is not None for point in seen] == [False, False, True, True]
    (tmp_path / "out" / whole["rows"][0]["table"]).write_text("{")

    def backwards(function, points, stage):
        return [function(point) for point in points[::-1]][::-1]

    monkeypatch.setattr(store, "run_tasks", backwards)
    resumed, _ = sweep(JOB + GRID)
    assert (resumed["computed"], resumed["reused"]) == (4, 2)
    assert (tmp_path / "out/sweep.csv").read_bytes() == (tmp_path / "whole/sweep.csv").read_bytes()


def test_cold_points_are_plain_fits_and_a_changed_job_is_noticed(sweep):
    def point(time, p):
        return fit(trotter_circuit(2, time, 3), depolarizing(p), starts=1).epsilon

    found, _ = sweep(JOB, "--set", "circuit.time=.2,0.4", "--cold")
    assert [row["epsilon"] for row in found["rows"]] == [point(0.2, 0.02), point(0.4, 0.02)]
    found, _ = sweep(JOB, "--set", "circuit.time=.2,0.4,0.6", "--cold")
    assert (found["computed"], found["reused"]) == (1, 2)
    found, errors = sweep(JOB.replace("0.02", "0.05"), "--set", "circuit.time=.2")
    assert "The job has changed" in errors
    assert found["rows"][0]["epsilon"] == point(0.2, 0.05)


def test_a_changed_circuit_file_is_noticed(sweep, tmp_path):
    job = '[circuit]\nfile = "c.qasm"\n[backend]\ndepolarizing = 0.02\n[denoiser]\nstarts = 1\n'
    before = []
    for count in (1, 2):
        gates = "cx q[0],q[1];" * count
        (tmp_path / "c.qasm").write_text(f'OPENQASM 2.0;include "qelib1.inc";qreg q[2];{gates}')
        before.append(sweep(job, "--set", "seed=1")[0]["rows"][0]["epsilon_before"])
    assert before[1] > 3 * before[0]


def test_runs_have_their_own_repeatable_shots_and_text_stays_text(sweep, tmp_path):
    arguments = ("--task", "run", "--set", "circuit.state=01,10")
    first, second = (rows := sweep(JOB + ESTIMATE, *arguments)[0]["rows"])
    assert first["run_seed"] != second["run_seed"]
    circuit = trotter_circuit(2, 1.0, 3, state="10")
    options = {"method": "sampled", "objective": "frobenius", "starts": 1, "shots": 2000}
    again = mitigate(circuit, "-Z0", depolarizing(0.02), seed=second["run_seed"], **options)
    assert again.values[0] == second["value"]
    cells = read(tmp_path / "out/sweep.csv")
    assert [(c["circuit.state"], c["label"]) for c in cells] == [("'01", "'-Z0"), ("'10", "'-Z0")]
    assert float(cells[1]["value"]) == second["value"]
    for path in (tmp_path / "out/points").iterdir():
        path.unlink()
    assert sweep(JOB + ESTIMATE, *arguments)[0]["rows"] == rows


def test_each_width_gets_its_own_imperfect_device(tmp_path):
    job = tomllib.loads(JOB) | {"denoiser": {"method": "none"}, "estimate": {"observables": "Z0"}}
    job["circuit"] |= {"periodic": False, "steps": 1}
    job["backend"] |= {"imperfect": True}
    rows = pec_denoiser.sweep(job, {"circuit.qubits": [2, 3]}, tmp_path, task="fit")
    assert [len(Denoiser.load(tmp_path / r["table"]).fitted_for.qubits) for r in rows] == [2, 3]


@pytest.mark.filterwarnings("ignore:The job has changed")
def test_new_published_data_under_an_imperfect_device_are_noticed(tmp_path, monkeypatch):
    job = tomllib.loads(JOB) | {"denoiser": {"method": "none"}, "estimate": {"observables": "Z0"}}
    job["backend"] = {"name": "fake_manila", "imperfect": True}
    job["estimate"]["calibrate"] = False
    device = FakeManilaV2()
    monkeypatch.setattr(ibm_account, "named_backend", lambda *_, **__: device)

    def swept():
        return pec_denoiser.sweep(job, {"circuit.steps": [1]}, tmp_path, task="fit")

    before = swept()
    assert swept().reused == 1
    for gate in device.target["cx"].values():
        gate.error *= 4
    after = swept()
    assert after.computed == 1 and after[0]["epsilon_before"] > before[0]["epsilon_before"]


def test_a_point_that_is_found_again_keeps_its_warnings(tmp_path):
    job = tomllib.loads(JOB)
    job["circuit"] |= {"qubits": 4, "steps": 1, "periodic": False}
    job["denoiser"] |= {"bond_dimension": 1}
    # The second time the point is on disk, and the third time its fit is in memory.
    for folder, reused in (("one", 0), ("one", 1), ("other", 0)):
        with pytest.warns(MitigationWarning, match="Raise bond_dimension"):
            rows = pec_denoiser.sweep(job, {"circuit.time": [1.0]}, tmp_path / folder)
        assert rows.reused == reused and "Raise bond_dimension" in rows[0]["notes"]


def test_no_cell_is_a_formula(tmp_path):
    texts = ["=1+1", " @x", "+Z0", "\tZ", 'a,"b"\nc']
    rows = [{"=key": text, "number": -1.5} for text in texts]
    (tmp_path / "t.csv").write_text(csv_text(rows), newline="")
    cells = read(tmp_path / "t.csv")
    assert [c["'=key"] for c in cells] == [*(f"'{text}" for text in texts[:4]), texts[4]]
    assert cells[0]["number"] == "-1.5"


def test_an_analysis_over_stacks(sweep):
    found, _ = sweep(JOB + '[sweep]\nstack = [1, 3]\nquantities = ["czz"]\n')
    expected = analysis.correlator(trotter_circuit(2, 1.0, 3), depolarizing(0.02), stack=[1, 3])
    assert [row["noisy"] for row in found["rows"]] == pytest.approx(expected)


def test_a_refused_point_does_not_stop_the_others(sweep, tmp_path):
    job = JOB + '[estimate]\nobservables = ["Z0"]\n'
    found, errors = sweep(job, "--task", "plan", "--set", "estimate.tolerance=1e-7,0.1")
    assert found is None
    assert "1 of 2 points were refused" in errors
    refused, planned = read(tmp_path / "out/sweep.csv")
    assert "max_shots" in refused["notes"]
    assert (refused["shots"], int(planned["shots"]) > 100) == ("", True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Nothing is swept"),
        ("--set circuit.time", "Write it like"),
        ("--set circuit.tme=1,2", "Did you mean 'time'"),
        ("--set circuit.time=1,1", "twice"),
        ("--set circuit.steps=2,0", "At circuit.steps = 0"),
        ("--set circuit.time.x=1", "is no table"),
        ("--set seed=1 --task rn", "Did you mean 'run'"),
        ("--set seed=1 --task run", "no observables"),
        ("--set stack=2 --task fit", "circuit.repeat"),
        ("--set seed=1 --quantity zz", "Did you mean 'czz'"),
    ],
)
def test_bad_grids_are_refused_before_anything_is_written(sweep, tmp_path, arguments, message):
    found, errors = sweep(JOB, *arguments.split())
    assert found is None
    assert message in errors
    assert not (tmp_path / "out").exists()


def test_a_foreign_or_newer_directory_is_left_alone(sweep, tmp_path):
    assert "holds other files" in sweep(JOB + GRID, out=".")[1]
    (tmp_path / "sweep.json").write_text('{"format": "pec-denoiser sweep", "version": 2}')
    assert "format version 2" in sweep(JOB + GRID, out=".")[1]


def test_python_and_the_command_share_their_points(sweep, tmp_path):
    job, axes = tomllib.loads(JOB), {"circuit.steps": np.arange(1, 3)}
    rows = pec_denoiser.sweep(job, axes, str(tmp_path / "out"), warm=False)
    assert (
        rows[1]["epsilon"] == fit(trotter_circuit(2, 1.0, 2), depolarizing(0.02), starts=1).epsilon
    )
    found, _ = sweep(JOB, "--set", "circuit.steps=1,2", "--cold")
    assert (found["rows"], found["reused"], rows.computed) == (rows, 2, 2)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["circuit.time"], "Give a dict"),
        ({"circuit.time": 0.5}, "Give a list"),
        ({"seed": range(10**12)}, "Split the sweep"),
        ({"estimate.observables": [[object()]]}, "text, numbers, lists"),
    ],
)
def test_bad_axes_from_python_are_refused(tmp_path, axes, message):
    with pytest.raises(InputError, match=message):
        pec_denoiser.sweep(tomllib.loads(JOB), axes, tmp_path / "out")
    assert not (tmp_path / "out").exists()
