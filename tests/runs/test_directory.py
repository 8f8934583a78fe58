"""Run directories on Aer, from Python."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import InputError, Run, depolarizing, fit, mitigate, submit, trotter_circuit
from pec_denoiser.planning import plan as planning
from pec_denoiser.runs import directory
from pec_denoiser.runs import simulated as workers
from pec_denoiser.runs.run import stored
from tests.support import ideal_values

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-v1"
OBSERVABLES = ["Z0", "Z1 Z2"]
NOISE = depolarizing(0.02)


def chain(state="neel", time=0.3):
    return trotter_circuit(model="heisenberg", qubits=3, time=time, steps=2, state=state)


def simulator(p):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(p, 2), "cx")
    return AerSimulator(noise_model=model)


def interrupt_after(patch, settings):
    simulate = workers.simulate

    def interrupted(*arguments, **options):
        for done, item in enumerate(simulate(*arguments, **options)):
            if done == settings:
                raise KeyboardInterrupt
            yield item

    patch.setattr(workers, "simulate", interrupted)


@pytest.mark.parametrize("method", ["sampled", "folded"])
def test_an_interrupted_run_ends_as_an_unbroken_one(tmp_path, monkeypatch, method):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 2)
        mitigate(chain(), OBSERVABLES, NOISE, method=method, directory=tmp_path)
    run = Run(tmp_path)
    status = run.status()
    assert status["state"] == "interrupted"
    assert 0 < status["shots_collected"] < status["shots"]
    with pytest.raises(InputError, match="lacks"):
        run.collect(wait=False)
    whole = mitigate(chain(), OBSERVABLES, NOISE, method=method, seed=stored(run).seed)

    monkeypatch.setattr(planning, "choose", lambda *_, **__: pytest.fail("fitted again"))
    resumed = run.collect()
    assert resumed.values == pytest.approx(whole.values, abs=1e-12)
    assert resumed.stds == pytest.approx(whole.stds, abs=1e-12)
    monkeypatch.setattr(workers, "simulate", lambda *_, **__: pytest.fail("run again"))
    again = mitigate(chain(), OBSERVABLES, NOISE, method=method, directory=tmp_path)
    assert again.to_dict() == resumed.to_dict()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"circuit": chain("zero")}, "the circuit"),
        ({"circuit": chain(time=0.300001)}, "the circuit"),
        ({"observables": ["Z0"]}, "the observables.*--observable"),
        ({"backend": depolarizing(0.02)}, "backend"),
        ({"backend": simulator(0.0201)}, "the noise"),
        ({"shots": 2000}, r"shots \(1000 there, 2000 here\).*--add-shots"),
        ({"seed": 2}, "seed"),
        ({"method": "folded"}, "method"),
    ],
)
def test_a_different_job_is_refused(tmp_path, change, named):
    job = {"circuit": chain(), "observables": OBSERVABLES, "backend": simulator(0.02)}
    job |= {"shots": 1000, "seed": 1, "method": "none", "directory": tmp_path}
    first = mitigate(**job)
    with pytest.raises(InputError, match=f"different job.*{named}"):
        mitigate(**job | change)
    assert mitigate(**job | {"backend": simulator(0.02)}).to_dict() == first.to_dict()


def test_added_shots_are_fresh_and_shrink_the_error(tmp_path):
    run = submit(chain(), OBSERVABLES, NOISE, tmp_path, method="sampled", shots=50_000, seed=1)
    first = run.collect()
    Run(tmp_path).add_shots(50_000)
    assert not (tmp_path / "result.json").exists()
    both = run.collect()
    assert both.shots == 100_000
    assert both.stds == pytest.approx(first.stds / np.sqrt(2), rel=0.05)
    assert np.all(np.abs(both.values - first.values) < 4 * both.stds)
    old, new = (json.loads(f.read_text())["counts"] for f in sorted(tmp_path.glob("counts/*")))
    assert next(iter(old.values())) not in new.values()
    for bad in (0, -5, 1.5, True, "many", float("nan"), float("inf"), 10**12):
        with pytest.raises(InputError, match="shots"):
            run.add_shots(bad)


@pytest.mark.parametrize("method", ["sampled", "folded"])
def test_further_observables_come_from_the_same_shots(tmp_path, method):
    options = {"objective": "frobenius", "starts": 1} if method == "sampled" else {}
    submit(chain(), OBSERVABLES, NOISE, tmp_path, method=method, seed=1, **options)
    run, further = Run(tmp_path), ["Z2", "Z0 Z1 - 0.5 Z2 + 1"]
    own, found = run.collect(), run.estimate(further)
    z2, z01 = ideal_values(chain(), ["Z2", "Z0 Z1"])
    ideal = np.array([z2, z01 - 0.5 * z2 + 1])
    assert (found.labels, found.shots) == (tuple(further), own.shots)
    assert np.all(np.abs(found.values - ideal) < 4 * found.stds + 2 * found.biases)
    assert np.all(np.abs(found.values - ideal) < np.abs(found.raw_values - ideal))
    assert run.estimate(OBSERVABLES).values == pytest.approx(own.values, abs=1e-12)
    assert json.loads((tmp_path / "result.json").read_text())["shots"] == own.shots


def test_further_observables_follow_a_layout_and_need_their_basis(tmp_path):
    backend = FakeManilaV2()
    circuit = transpile(chain("100", 0.05), backend, initial_layout=[3, 2, 1], seed_transpiler=1)
    submit(circuit, "IIZ", backend, tmp_path, method="none", seed=1)
    run = Run(tmp_path)
    logical, physical = run.estimate(["IIZ", "ZII"]), run.estimate(["Z3", "Z1"])
    assert logical.values == pytest.approx(physical.values)
    assert np.sign(logical.values) == pytest.approx(
        np.sign(ideal_values(chain("100", 0.05), ["Z0", "Z2"]))
    )
    with pytest.raises(InputError, match="qubit 0 of the transpiled circuit"):
        run.estimate("Z0")
    with pytest.raises(InputError, match="basis was not measured"):
        run.estimate("IIX")


def test_a_users_own_simulator_must_be_given_again(tmp_path):
    job = (chain(), OBSERVABLES, simulator(0.02), tmp_path)
    submit(*job, method="folded")
    for action in (lambda run: run.estimate("Z2"), lambda run: run.add_shots(100)):
        with pytest.raises(InputError, match=r"noise model.*`submit`"):
            action(Run(tmp_path))
    assert Run(tmp_path).collect().shots == 100_000
    run = submit(*job, method="folded")
    run.add_shots(100)
    assert run.estimate("Z2").shots == 100_100


def test_a_given_denoiser_is_kept_and_thousands_of_circuits_take_few_writes(tmp_path, monkeypatch):
    circuit = trotter_circuit(model="heisenberg", qubits=2, time=1, steps=2)
    noise = depolarizing(0.2)
    denoiser = fit(circuit, noise, segments=1, starts=1)
    run = submit(circuit, "Z0", noise, tmp_path, denoiser=denoiser, shots=1000)
    assert run.denoiser == Run(tmp_path).denoiser == denoiser
    Run(tmp_path).add_shots(10)

    syncs = []
    monkeypatch.setattr(os, "fsync", syncs.append)
    histogram = next(stored(run).counts())[1]
    directory.RunDirectory(tmp_path / "many").save_stream((k, histogram) for k in range(5000))
    assert 1 <= len(syncs) < 10


def test_cancelling_stops_a_simulation_and_collect_finishes_it(tmp_path, monkeypatch):
    simulate = workers.simulate

    def cancelled(*arguments, **options):
        assert Run(tmp_path).status()["state"] == "running"
        Run(tmp_path).cancel()
        return simulate(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="cancelled"):
        patch.setattr(directory, "SAVE_INTERVAL", 0)
        patch.setattr(workers, "simulate", cancelled)
        submit(chain(), ["Z0", "X0"], NOISE, tmp_path, method="none")
    assert Run(tmp_path).status()["state"] == "cancelled"
    assert Run(tmp_path).collect().shots == 100_000


def test_constant_observables_make_a_run_without_shots(tmp_path):
    result = mitigate(chain(), "2 III", NOISE, directory=tmp_path)
    assert (result.values.tolist(), result.shots) == ([2], 0)
    assert stored(tmp_path).example_circuit is None


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    for place in (tmp_path, tmp_path / "job.toml", tmp_path / "job.toml" / "below"):
        with pytest.raises(InputError, match="Give a"):
            submit(chain(), "Z0", NOISE, place)
    with pytest.raises(InputError, match="no run in"):
        Run(tmp_path)
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("job.toml", "mine")]


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "run"))


def test_a_directory_of_format_1_opens(old):
    then, run = json.loads((old / "result.json").read_text()), Run(old)
    now = run.collect().to_dict()
    for row, kept in zip(now["observables"], then["observables"], strict=True):
        assert {key: row[key] for key in kept} == pytest.approx(kept)
    record = stored(run)
    assert "if_else" in record.example_circuit.count_ops()
    assert (record.seed, record.plan["shots"]) == (7, then["shots"])
    assert "heisenberg" in record.job_text
    assert "qiskit" in record.versions
    assert sum(histogram.shots for _, histogram in record.counts()) == then["shots"]
    run.add_shots(1000)
    assert run.estimate("Z2").shots == then["shots"] + 1000


@pytest.mark.parametrize("name", ["run.json", "recipe.json", "counts/aer-0000000.json"])
def test_damaged_or_newer_files_are_named(old, name):
    text = (old / name).read_text()
    for damaged in (
        text[: len(text) // 2],
        "[]",
        json.dumps(dict(list(json.loads(text).items())[:2])),
    ):
        (old / name).write_text(damaged)
        with pytest.raises(InputError, match=f"{name} is missing or damaged"):
            Run(old).collect()
    (old / name).write_text(json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Run(old).collect()


def test_counts_are_never_counted_twice_or_left_short(old):
    file = old / "counts/aer-0000000.json"
    copy = shutil.copy(file, old / "counts/aer-0000000 copy.json")
    with pytest.raises(InputError, match="more shots of circuit 0"):
        Run(old).collect()
    os.remove(copy)
    content = json.loads(file.read_text())
    content["counts"]["0"].popitem()
    file.write_text(json.dumps(content))
    with pytest.raises(InputError, match="lacks"):
        Run(old).collect()
