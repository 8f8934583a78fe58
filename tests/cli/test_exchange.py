"""`sample` and `estimate`, with the circuits run by Qiskit alone in between."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm3, qpy
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import (
    InputError,
    depolarizing,
    estimate_manifest,
    load_job,
    plan,
    trotter_circuit,
    write_manifest,
)
from tests.support import ideal_values

#: Written by release 0.1.0 from `JOB`. Every later release must read it to the same values.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "manifest-v1"
JOB = """
seed = 3
[circuit]
qubits = 2
time = 0.15
steps = 3
state = "01"
[backend]
depolarizing = 0.05
[denoiser]
method = "sampled"
objective = "frobenius"
starts = 1
[estimate]
observables = ["Z0", "2 + X0 Y1 - Z0 Z1"]
shots = 20000
"""


def sample(command, text, *options):
    Path("job.toml").write_text(text)
    said = command("sample", "job.toml", "--out", "out", *options).err
    manifest = json.loads(Path("out/manifest.json").read_text())
    circuits = []
    for entry in manifest["circuits"]:
        with Path("out", entry["file"]).open("rb") as stream:
            is_qpy = entry["file"].endswith(".qpy")
            circuits.append(qpy.load(stream)[0] if is_qpy else qasm3.loads(stream.read().decode()))
    assert ("one noisy gate" in said) == ("matrix_0" in circuits[0].count_ops())
    return manifest, circuits


def by_hand(manifest, counts):
    """The values by the formula in the manual, from the manifest's readable part alone."""
    values = np.array([observable["constant"] for observable in manifest["observables"]])
    for entry in manifest["circuits"]:
        for outcome, number in counts[entry["file"]].items():
            for index, weights in enumerate(entry["weights"]):
                for term, weight in weights.items():
                    scores = [
                        manifest["scores"][q]["IXYZ".index(letter)][int(outcome[-1 - q])]
                        for letter, q in ((word[0], int(word[1:])) for word in term.split())
                    ]
                    values[index] += weight * np.prod(scores) * number / entry["shots"]
    return values


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("qasm3", ("", "")),
        ("QPY", ("starts = 1", 'starts = 1\nsampling = "independent"')),
        ("qasm3", ('"sampled"\nobjective = "frobenius"', '"folded"')),
    ],
)
def test_written_circuits_run_elsewhere_and_give_the_ideal_values(command, kind, change):
    manifest, circuits = sample(command, JOB.replace(*change), "--format", kind)
    assert any("if_else" in c.count_ops() for c in circuits) == ("folded" not in change[1])
    simulator, counts = AerSimulator(noise_model=depolarizing(0.05).noise_model), {}
    for index, (entry, circuit) in enumerate(zip(manifest["circuits"], circuits, strict=True)):
        # OpenQASM has no matrices, so a general two-qubit gate comes back as a defined one.
        for place, item in enumerate(circuit.data):
            if item.name.startswith("matrix_"):
                circuit.data[place] = item.replace(operation=UnitaryGate(Operator(item.operation)))
        job = simulator.run(circuit, shots=entry["shots"], seed_simulator=10**6 * index)
        counts[entry["file"]] = job.result().get_counts()
    Path("counts.json").write_text(json.dumps(dict(reversed(counts.items()))), "utf-16")

    result = command("estimate", "out", "counts.json", "--json").json
    assert result["shots"] == manifest["shots"] == 20_000
    z, xy, zz = ideal_values(load_job(Path("job.toml")).circuit, ["Z0", "X0 Y1", "Z0 Z1"])
    for row, exact in zip(result["observables"], (z, 2 + xy - zz), strict=True):
        assert abs(row["value"] - exact) < 5 * row["std"] + 3 * row["bias"] < 0.15
    assert by_hand(manifest, counts) == pytest.approx([r["value"] for r in result["observables"]])


def test_circuits_for_a_device_stand_on_its_qubits_in_its_gates(command):
    text = JOB.replace("depolarizing = 0.05", 'name = "fake_manila"\nlayout = [3, 2]')
    text = text.replace('"sampled"\nobjective = "frobenius"', '"folded"\nmax_bases = 3')
    manifest, circuits = sample(command, text)
    assert "$3" in Path("out", manifest["circuits"][0]["file"]).read_text()
    shutil.rmtree("out")
    target = FakeManilaV2().target

    def listed(circuit):
        return [
            (item.name, tuple(circuit.find_bit(q).index for q in item.qubits), item.params)
            for item in circuit.data
        ]

    for circuit, exact in zip(circuits, sample(command, text, "--format", "qpy")[1], strict=True):
        assert listed(circuit) == listed(exact)
        steps = [step for step in listed(circuit) if step[0] != "barrier"]
        assert all(target.instruction_supported(name, qubits) for name, qubits, _ in steps)
        assert [qubits[0] for _, qubits, _ in steps[-2:]] == manifest["qubits"]


def test_openqasm_of_ordinary_gates_runs_on_aer_untouched(command):
    text = JOB.replace("qubits = 2", 'qubits = 2\nmodel = "ising"').replace("20000", "400")
    manifest, circuits = sample(command, text)
    simulator = AerSimulator(noise_model=depolarizing(0.05).noise_model)
    counts = [
        simulator.run(circuit, shots=entry["shots"]).result().get_counts()
        for entry, circuit in zip(manifest["circuits"], circuits, strict=True)
    ]
    Path("counts.json").write_text(json.dumps(counts))
    assert "400 shots" in command("estimate", "out", "counts.json", "--out", "values.csv").out
    assert len(Path("values.csv").read_text().splitlines()) == 3


@pytest.fixture
def counts(command):
    shutil.copytree(FIXTURE, "kept")
    return json.loads(Path("kept/counts.json").read_text())


def estimate(command, counts, *options, code=0):
    Path("given.json").write_text(json.dumps(counts))
    return command("estimate", "kept", "given.json", *options, code=code)


def test_a_version_1_manifest_is_read_with_named_or_listed_counts(command, counts):
    exact = by_hand(json.loads(Path("kept/manifest.json").read_text()), counts)
    stems = {Path(name).stem.upper(): value for name, value in counts.items()}
    for given in (counts, stems, list(counts.values())):
        rows = estimate(command, given, "--json").json["observables"]
        assert [row["value"] for row in rows] == pytest.approx(exact)


def test_other_shots_than_planned_are_counted_and_said(command, counts):
    name = next(iter(counts))
    counts[name] = {key: 2 * number for key, number in counts[name].items()}
    found = estimate(command, counts, "--json")
    assert found.json["shots"] == 20_000 + sum(counts[name].values()) // 2
    assert "other shots than planned" in found.err
    assert "other shots than planned" in found.json["warnings"][-1]


def test_counts_that_would_give_a_wrong_value_are_refused(command, counts):
    first, *rest = counts
    for given, message in [
        ({name: counts[name] for name in rest}, f"missing for 1 of {len(counts)} circuits"),
        (counts | {"abcdef-00000.qasm": counts[first]}, "no circuit of this manifest"),
        (counts | {Path(first).stem: counts[first]}, "twice"),
        (list(counts.values())[::-1], "manifest's order"),
        (list(counts.values())[1:], "one for each"),
        (counts | {first: {"0": 5}}, "2 bits"),
        (counts | {first: {"00": 0.5, "01": 0.5}}, "whole number"),
        (counts | {first: {}}, "planned for"),
        (counts | {first: ["00"]}, "not a table"),
        (7, "file name with its counts"),
    ]:
        assert message in estimate(command, given, code=2).err


def test_a_changed_or_newer_manifest_is_refused(command, counts):
    text = Path("kept/manifest.json").read_text()
    for changed, message in [
        (text.replace('"version": 1', '"version": 3'), "Upgrade"),
        (text.replace('"mass": 1.0', '"mass": 0.9'), "checksum"),
        (text.replace("-00001.", "-00002."), "not those that were drawn"),
        (text[:-200], "cut short"),
    ]:
        Path("kept/manifest.json").write_text(changed)
        assert message in estimate(command, counts, code=2).err


def test_a_plan_is_written_and_estimated_from_python(tmp_path):
    circuit, backend = trotter_circuit(2, 0.15, 3, state="01"), depolarizing(0.05)
    planned = plan(circuit, "Z0", backend, method="folded", shots=20_000, seed=1)
    with pytest.raises(InputError, match="Did you mean 'qpy'"):
        write_manifest(planned, tmp_path, format="qpi")
    counts, simulator = {}, AerSimulator(noise_model=backend.noise_model)
    for entry in json.loads(write_manifest(planned, str(tmp_path), "qpy").read_text())["circuits"]:
        with (tmp_path / entry["file"]).open("rb") as stream:
            job = simulator.run(qpy.load(stream), shots=entry["shots"], seed_simulator=1)
        counts[entry["file"]] = job.result().get_counts()
    result = estimate_manifest(str(tmp_path), counts)
    assert abs(result.values[0] - ideal_values(circuit, ["Z0"])[0]) < 4 * result.stds[0] < 0.05
    assert estimate_manifest(tmp_path, tuple(counts.values())).values[0] == result.values[0]
    with pytest.raises(InputError, match="Counts are missing"):
        estimate_manifest(tmp_path, {})
    with pytest.raises(InputError, match="not an empty folder"):
        write_manifest(planned, tmp_path)
