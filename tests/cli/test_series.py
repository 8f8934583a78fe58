"""A series from a job file, through every command."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qpy
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from pec_denoiser import InputError, depolarizing, load_job, trotter_circuit
from pec_denoiser.io.job import Job

CHAIN = {"qubits": 2, "state": "neel"}
QUENCH = """
seed = 3
circuit = {qubits = 2, state = "neel", time_step = 0.1, steps = [0, 1, 3]}
backend = {depolarizing = 0.03}
estimate = {observables = ["Z0", "Z0 Z1"], names = ["=left", "both"], shots = 30000}
report = {ideal = true, plot = true}
"""
#: ⟨Z0⟩ = cos 4t on two Heisenberg spins, whose Trotter steps are exact.
EXACT = np.cos(4 * np.array([0, 0.1, 0.3]))


def job_of(**circuit):
    return Job({"circuit": circuit, "backend": {"depolarizing": 0.01}}, Path())


def assert_covered(rows, exact):
    for row, value in zip(rows, exact, strict=True):
        assert abs(row["value"] - value) <= 4 * np.hypot(row["std"], row["bias"]) + 1e-12


@pytest.mark.parametrize(
    ("keys", "clock", "points"),
    [
        ({"time_step": 0.1, "steps": [0, 3]}, [(0, 0), (0.3, 3)], ("time", [0, 0.3])),
        ({"time_step": 0.1, "time": [0.3, 0.7]}, [(0.3, 3), (0.7, 7)], ("time", [0.3, 0.7])),
        ({"time": [0.5, 1], "steps": 2}, [(0.5, 2), (1, 2)], ("time", [0.5, 1])),
        ({"time": 1, "steps": [1, 2]}, [(1, 1), (1, 2)], ("steps", [1, 2])),
        ({"time": [1, 2], "steps": [3, 4]}, [(1, 3), (2, 4)], ("time", [1, 2])),
        ({"time": [1], "steps": 1}, [(1, 1)], ("time", [1])),
        ({"time": [1, 1], "steps": 1}, [(1, 1)] * 2, ("circuit", [0, 1])),
        ({"time": [1, 2], "steps": 1, "points": {"h": ["a", "b"]}}, [(1, 1), (2, 1)], None),
    ],
)
def test_lists_give_a_circuit_for_each_entry(keys, clock, points):
    job = job_of(**CHAIN, **keys)
    assert job.circuit == [trotter_circuit(2, *each, state="neel") for each in clock]
    assert job.points == (points or ("h", ["a", "b"]))


def test_a_time_step_alone_makes_no_series():
    job = job_of(**CHAIN, time_step=0.25, steps=2)
    assert (job.circuit, job.points) == (trotter_circuit(2, 0.5, 2, state="neel"), None)


def test_step_zero_is_the_initial_state():
    for model in ("xxz", "ising", "kicked-ising"):
        found = Statevector(trotter_circuit(3, 0, 0, model=model, state="neel"))
        assert found == Statevector.from_label("010")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time": [], "steps": 1}, "'time' is an empty list"),
        ({"time": [1, 2], "steps": [1, 2, 3]}, "'time' has 2 and 'steps' has 3"),
        ({"time": 1, "steps": [1, 2.5]}, r"entry 2 of 'steps' under \[circuit\] is 2.5"),
        ({"time": [1, True], "steps": 1}, "entry 2 of 'time'.*a number is needed"),
        ({"time": 1, "steps": 1, "time_step": 1}, "Keep two"),
        ({"time": [0.25], "time_step": 0.1}, "0.25 is no whole number of steps"),
        ({"time": [0.2], "time_step": 0}, "no whole number of steps"),
        ({"time": 1, "steps": [1, 0]}, "Circuit 1 of the series: 'steps' must be"),
        ({"time": 1, "steps": 1, "points": {"t": [1]}}, "'points' goes with a series"),
        ({"time": [1, 2], "steps": 1, "points": {"t": [1]}}, "a name with 2 numbers"),
        ({"time": [1, 2], "steps": 1, "points": [1, 2]}, "a name with 2 numbers"),
    ],
)
def test_a_bad_series_is_refused_with_its_cause(keys, words):
    with pytest.raises(InputError, match=words):
        _ = job_of(**CHAIN, **keys).circuit


def test_a_quench_is_planned_run_topped_up_and_exported(command):
    Path("job.toml").write_text(QUENCH)
    plan = command("plan", "job.toml").out
    assert "worst observable" in plan and "\n0.3 " in plan

    first = command("run", "job.toml", "--out", "r", "--json").json
    assert first["points"] == {"name": "time", "values": [0, 0.1, 0.3]}
    left = first["observables"][::2]
    assert [(row["circuit"], row["label"]) for row in left] == [(k, "=left") for k in range(3)]
    assert [row["ideal"] for row in left] == pytest.approx(EXACT)
    assert_covered(left, EXACT)
    assert Path("r/values.png").read_bytes().startswith(b"\x89PNG")

    Path("job.toml").write_text(QUENCH.replace("plot = true", "plot = false"))
    assert "60,000 shots" in command("run", "job.toml", "--out", "r", "--add-shots", 30000).out
    rows = list(csv.DictReader(io.StringIO(command("export", "r").out)))
    assert list(rows[0])[:4] == ["circuit", "time", "label", "value"]
    assert [(row["time"], row["label"]) for row in rows[-2:]] == [
        ("0.3", "'=left"),
        ("0.3", "both"),
    ]
    assert float(rows[4]["std"]) < 0.8 * left[2]["std"]
    further = command("collect", "r", "--observable", "2 Z0", "--json").json
    assert_covered(further["observables"], 2 * EXACT)


def test_files_go_out_and_their_counts_come_back(command):
    exact = []
    for name, angle in (("a", 0.4), ("b", 2.0)):
        circuit = QuantumCircuit(2)
        circuit.ry(angle, 0)
        circuit.cx(0, 1)
        qasm2.dump(circuit, f"{name}.qasm")
        exact.append(Statevector(circuit).expectation_value(SparsePauliOp("ZI")).real)
    Path("job.toml").write_text(
        'seed = 1\ncircuit = {file = ["a.qasm", "b.qasm"]}\nbackend = {depolarizing = 0.1}\n'
        'estimate = {observables = "Z1", shots = 20000}\n'
    )
    assert load_job("job.toml").points == ("file", ["a.qasm", "b.qasm"])
    command("sample", "job.toml", "--out", "out", "--format", "qpy")
    entries = json.loads(Path("out/manifest.json").read_text())["circuits"]
    assert {entry["circuit"] for entry in entries} == {0, 1}
    aer, counts = AerSimulator(noise_model=depolarizing(0.1).noise_model, seed_simulator=1), {}
    for entry in entries:
        with Path("out", entry["file"]).open("rb") as stream:
            job = aer.run(qpy.load(stream), shots=entry["shots"])
        counts[entry["file"]] = job.result().get_counts()
    Path("counts.json").write_text(json.dumps(counts))
    found = command("estimate", "out", "counts.json", "--json").json
    assert found["points"]["values"] == ["a.qasm", "b.qasm"]
    assert_covered(found["observables"], exact)


@pytest.mark.parametrize(
    "words",
    [("fit", "--out", "t.json"), ("analyse",), ("sweep", "--out", "s", "--set", "seed=1,2")],
    ids=lambda words: words[0],
)
def test_work_on_one_circuit_refuses_a_series(command, words):
    Path("job.toml").write_text(QUENCH)
    error = command(words[0], "job.toml", *words[1:], code=2).err
    assert "The list 'steps' under [circuit] makes the job a series" in error
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


def test_a_sweep_may_replace_the_list(command):
    Path("job.toml").write_text(QUENCH + "sweep = {circuit.steps = [1, 2], task = 'plan'}")
    rows = command("sweep", "job.toml", "--out", "s", "--json").json["rows"]
    assert [row["circuit.steps"] for row in rows] == [1, 1, 2, 2]
