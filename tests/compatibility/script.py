"""A user's script for version 0.1.0, with every public name, option, command, flag and job key.

It passed under that version and must pass under every later one, so do not adapt it to new code.
Each function `use_…` runs in a fresh copy of the folder `stored`, which that version wrote.
"""

import tests.conftest  # noqa: F401  (blocks the network before anything else loads)

# isort: split
import contextlib
import csv
import io
import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose, assert_array_less
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Pauli, PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pec_denoiser
from pec_denoiser import (
    Denoiser,
    Estimator,
    InputError,
    MitigationWarning,
    Plan,
    Result,
    Run,
    analysis,
    depolarizing,
    fit,
    learning_layers,
    mitigate,
    plan,
    submit,
    transfer,
    trotter_circuit,
    with_learned_noise,
)
from pec_denoiser.cli import main

NOISE = depolarizing(0.03)
CHAIN = trotter_circuit(2, 0.3, 2, periodic=False, state="neel")
RING = trotter_circuit(4, 0.1, 1, state="neel")
LABELS = ["IZ", "XY"]
ANGLES = [0.4, 0.8]
#: The arguments of the stored runs that Python made.
UNFINISHED = {"method": "folded", "shots": 4000, "seed": 3}
#: The arguments of each command that was called.
CALLED = []


def exact(circuit=CHAIN, labels=LABELS):
    return np.array([Statevector(circuit).expectation_value(Pauli(p)).real for p in labels])


def agree(values, stds, biases, expected):
    """Within the error bars, which must be too small to hide a wrong sign or qubit."""
    stds, biases = np.array(stds), np.array(biases)
    assert_array_less(np.abs(np.array(values) - expected), 4.5 * stds + 3 * biases + 1e-6)
    assert_array_less(stds, 0.05)
    assert_array_less(biases, 0.1)


def check(result, expected=None):
    agree(result.values, result.stds, result.biases, exact() if expected is None else expected)


def check_rows(rows, expected=None):
    columns = [[float(row[key]) for row in rows] for key in ("value", "std", "bias")]
    agree(*columns, exact() if expected is None else expected)


def command(line, code=0):
    """What the command prints, as JSON if that was asked for."""
    words, printed = line.split(), io.StringIO()
    CALLED.append(words)
    with contextlib.redirect_stdout(printed):
        try:
            main(words)
        except SystemExit as stop:
            assert stop.code == code, f"'{line}' exited with {stop.code}"
    return json.loads(printed.getvalue()) if "--json" in words else printed.getvalue()


def read(path):
    return json.loads(Path(path).read_text())


def estimator_in(directory):
    return Estimator(
        NOISE, seed=1, default_precision=0.05, directory=directory, confirm=True, method="folded"
    )


def estimated(estimator):
    angle = Parameter("t")
    pair = QuantumCircuit(2)
    pair.h(0)
    pair.cx(0, 1)
    pair.ry(angle, 0)
    job = estimator.run([(pair, "ZZ", [[value] for value in ANGLES])], precision=0.02)
    (found,) = job.result()
    assert job.done() and job.in_final_state() and job.job_id() and job.status().name == "DONE"
    assert not (job.running() or job.cancel() or job.cancelled())
    agree(found.data.evs, found.data.stds, found.metadata["biases"], np.cos(ANGLES))
    return found


def counts_of(folder, backend):
    """Run the circuits of a manifest as the manual says."""
    counts = {}
    for index, entry in enumerate(read(f"{folder}/manifest.json")["circuits"]):
        with Path(folder, entry["file"]).open("rb") as stream:
            (circuit,) = qpy.load(stream)
        job = backend.run(circuit, shots=entry["shots"], seed_simulator=10**6 * index)
        counts[entry["file"]] = job.result().get_counts()
    return json.dumps(counts)


def use_results():
    observables = [SparsePauliOp("IZ"), "Y0 X1"]
    result = mitigate(CHAIN, observables, NOISE, shots=20_000, method="folded", seed=1)
    check(result)
    assert isinstance(result, Result) and result.description and result.warnings == ()
    assert (result.shots, result.seed, result.method) == (20_000, 1, "folded")
    assert len(result.labels) == 2 <= result.circuits and np.all(result.gammas > 1)
    noisy = analysis.expectation(CHAIN, LABELS, NOISE)
    agree(result.raw_values, result.raw_stds, [0, 0], noisy)
    result.save(path="values.json")
    assert read("values.json") == json.loads(result.to_json()) == result.to_dict()
    check_rows(list(csv.DictReader(result.to_csv().splitlines())))
    assert issubclass(InputError, ValueError) and issubclass(MitigationWarning, UserWarning)
    np.testing.assert_raises(InputError, mitigate, CHAIN, "Z5", NOISE)


def use_options():
    sampled = {"method": "sampled", "starts": 1}
    for options in [
        {"method": "none"},
        {"tolerance": 0.05, "confidence": 0.9, "max_shots": 10**6, "max_bases": 4, "window": 2},
        {"precision": 0.02, "method": "folded", "route": "literal", "layout": [1, 0]},
        {"directory": "kept", "confirm": True, "mode": "job", "max_qpu_seconds": 60},
        sampled | {"objective": "frobenius", "depth": 1, "shared": True, "max_gamma": 2},
        sampled | {"sampling": "independent", "shots_per_draw": 10, "route": "fast"},
        sampled | {"segments": 2, "shots": 20_000},
    ]:
        check(mitigate(CHAIN, LABELS, NOISE, seed=1, **options))


def use_plans():
    device = FakeManilaV2()
    planned = plan(CHAIN, LABELS, device, tolerance=0.1, confidence=0.9, method="folded", seed=1)
    assert isinstance(planned, Plan) and planned.method == planned.denoiser.method == "folded"
    assert planned.tolerance <= 0.1 and planned.confidence == 0.9
    assert planned.jobs >= 1 and planned.qpu_seconds > 0 and planned.warnings == ()
    assert len(planned.labels) == len(planned.gammas) == len(planned.stds) == len(planned.biases)
    assert planned.to_dict().keys() >= read("finished/plan.json").keys() - {"format", "version"}
    for forecast in planned.forecasts:
        assert forecast.method and forecast.description and forecast.circuits and forecast.shots
        assert np.all(forecast.guaranteed_shots > 0) and np.all(forecast.expected_shots > 0)
        for name in ("gammas", "stds", "tolerances", "biases", "truncations"):
            assert len(getattr(forecast, name)) == 2
    circuits = list(planned.to_circuits())
    assert len(circuits) == planned.circuits
    assert sum(circuit.metadata["shots"] for circuit in circuits) == planned.shots
    jobs = [
        device.run(circuit, shots=circuit.metadata["shots"], seed_simulator=10**6 * index)
        for index, circuit in enumerate(circuits)
    ]
    check(planned.estimate(counts=[job.result().get_counts() for job in jobs]))


def use_learned_noise():
    flip, model = 0.05, NoiseModel(basis_gates=["u", "cx"])
    model.add_all_qubit_quantum_error(pauli_error([("XX", flip), ("II", 1 - flip)]), "cx")
    backend, pair = AerSimulator(noise_model=model), QuantumCircuit(2)
    pair.ry(0.8, 0)
    pair.cx(0, 1)
    layers = learning_layers(pair, backend, layout=[0, 1], segments=1)
    maps = [PauliLindbladMap.from_list([("XX", -np.log(1 - 2 * flip) / 2)]) for _ in layers]
    learned = with_learned_noise(backend, layers, maps)
    check(mitigate(pair, "Z0", learned, method="folded", shots=500, seed=1), np.cos(0.8))


def use_tables():
    fitted = fit(CHAIN, NOISE, LABELS, method="sampled", depth=1, objective="observables", seed=1)
    assert fitted.epsilon < fitted.epsilon_before and fitted.gamma > 1
    fitted.save(path="new.json")
    assert Denoiser.load(path="new.json").epsilon == fitted.epsilon
    for name in ("sampled", "folded", "none", "segments"):
        table, written = Denoiser.load(f"{name}.json"), read(f"{name}.json")
        for key in ("method", "gamma", "epsilon", "epsilon_before", "epsilon_error"):
            assert getattr(table, key) == written[key]
        table.save("again.json")
        assert_holds(read("again.json"), written)
        check(mitigate(CHAIN, LABELS, NOISE, denoiser=table, shots=20_000, seed=1))


def assert_holds(new, old):
    """Nothing of `old` is lost in `new`, which may have more keys and a later version."""
    if isinstance(old, dict):
        for key in old.keys() - {"version"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    elif isinstance(old, float):
        assert_allclose(new, old, rtol=1e-9, atol=1e-12)
    else:
        assert new == old, f"{old!r} has become {new!r}"


def use_transfer_and_tensor_networks():
    ring, wide = Denoiser.load("ring.json"), trotter_circuit(6, 0.1, 1, state="neel")
    moved = transfer(ring, wide, NOISE, layout=range(6), bond_dimension=None)
    assert_allclose(moved.epsilon, analysis.epsilon(wide, NOISE, denoiser=moved).value, rtol=0.05)
    assert moved.epsilon < moved.epsilon_before
    found = fit(CHAIN, NOISE, bond_dimension=16, starts=1)
    assert_allclose(found.epsilon, analysis.epsilon(CHAIN, NOISE, denoiser=found).value, rtol=1e-4)


def use_analysis():
    table, written = Denoiser.load("sampled.json"), read("sampled.json")
    denoised = {"backend": NOISE, "denoiser": table, "stack": 1, "layout": [0, 1]}
    value, error = analysis.epsilon(CHAIN, exact=True, seed=0, **denoised)
    assert_allclose([value, error], [written["epsilon"], 0], rtol=1e-6)
    assert_allclose(analysis.expectation(CHAIN, LABELS), exact(), atol=1e-9)
    assert_allclose(analysis.expectation(CHAIN, LABELS, **denoised), exact(), atol=0.06)

    u = Operator(trotter_circuit(2, 0.3, 2, periodic=False)).data
    moved, z1 = u @ Pauli("IZ").to_matrix() @ u.conj().T, Pauli("ZI").to_matrix()
    weights = np.linalg.svd(u.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4))[1] ** 2 / 4
    sites = {"source": 0, "target": 1}
    for function, extra, ideal in [
        (analysis.correlator, sites, np.trace(z1 @ moved).real / 4),
        (analysis.otoc, sites | {"backward": None}, np.trace(moved @ z1 @ moved @ z1).real / 4),
        (analysis.domain_wall, {}, 2 * exact()[0]),
        (analysis.entropy, {"denoiser_only": False}, -2 * weights @ np.log(weights)),
    ]:
        assert_allclose(function(CHAIN, **extra), ideal, atol=1e-9)
        assert_allclose(function(CHAIN, **extra, **denoised), ideal, atol=0.15)
    assert_allclose(np.abs(analysis.spectrum(CHAIN)), np.ones(16))
    assert np.abs(analysis.spectrum(CHAIN, denoiser_only=True, **denoised)).max() > 1
    found = analysis.distributions(denoiser=table)
    assert len(found.alphas) == len(found.half_layers)
    assert_allclose(np.prod(found.gammas), table.gamma)

    keys = {"coupling": 0.5, "anisotropy": 1, "field": 0.2, "repeat": 2, "model": "xxz"}
    assert Operator(trotter_circuit(2, 0.3, 2, periodic=False, **keys)).equiv(u)


def use_unfinished_run():
    run = Run(directory="unfinished")
    assert run.directory.samefile("unfinished") and run.denoiser.method == "folded"
    status = run.status()
    assert (status["shots_collected"], status["shots"]) == (4000, 6000)
    assert status["state"] == "interrupted"
    np.testing.assert_raises(InputError, run.collect, wait=False)
    run.cancel()
    run = submit(CHAIN, LABELS, NOISE, "unfinished", confirm=True, **UNFINISHED)
    check(run.collect(confirm=True))
    run.add_shots(shots=2000, confirm=True)
    assert run.collect().shots == 8000
    check(run.estimate(observables="Z0"), exact()[:1])


def use_finished_runs():
    for job, folder in [("chain.toml", "finished"), ("device.toml", "on-device")]:
        written = read(f"{folder}/result.json")
        assert command(f"status {folder} --json")["state"] == "finished"
        found = command(f"export {folder} --json")
        assert_holds(found, {key: written[key] for key in written.keys() - {"format"}})
        assert_holds(
            command(f"run {job} --out {folder} --json")["observables"], found["observables"]
        )
        more = command(f"run {job} --out {folder} --add-shots 2000 --yes --json")
        assert more["shots"] == written["shots"] + 2000
        check_rows(more["observables"])
        further = command(f"collect {folder} --observable Z0 --wait --yes --json")
        check_rows(further["observables"], exact()[:1])


def use_sampled_run_on_a_device():
    run, written = Run("sampled-on-device"), read("sampled-on-device/result.json")
    assert_holds(run.collect().to_dict()["observables"], written["observables"])
    run.add_shots(2000)
    assert run.collect().shots == written["shots"] + 2000
    check(run.collect())


def use_estimator():
    folders = sorted(path.parent for path in Path("estimator").rglob("run.json"))
    written = [read(folder / "result.json")["observables"][0]["value"] for folder in folders]
    assert_allclose([Run(folder).collect().values[0] for folder in folders], written)
    estimator = estimator_in("estimator")
    assert (estimator.backend, estimator.default_precision) == (NOISE, 0.05)
    found = estimated(estimator)
    assert_allclose(found.data.evs, written)
    arrays = {"biases", "gammas", "raw_values", "raw_stds", "methods"}
    others = {"shots", "target_precision", "warnings", "circuit_metadata"}
    assert found.metadata.keys() >= arrays | others
    # An estimator's runs hold no circuit to add shots to. More shots come as a further job.
    estimated(estimator)
    assert len(list(Path("estimator").rglob("run.json"))) == 2 * len(folders)


def use_manifests():
    found = command("estimate manifest counts.json --out values.csv --json")
    assert_holds(found["observables"], read("estimated.json")["observables"])
    check_rows(list(csv.DictReader(Path("values.csv").read_text().splitlines())))
    assert command("sample files.toml --out text --format qasm3 --json")["shots"] > 0
    for entry in read("text/manifest.json")["circuits"]:
        assert qasm3.load(f"text/{entry['file']}").num_clbits >= 2
    command("sample device.toml --out binary --format qpy")
    Path("new.json").write_text(counts_of("binary", FakeManilaV2()))
    check_rows(command("estimate binary new.json --json")["observables"])


def use_sweeps():
    with open("sweep/sweep.csv") as stream:
        written = [float(row["value"]) for row in csv.DictReader(stream)]
    tables = [Denoiser.load(path) for path in Path("sweep/points").glob("*.table.json")]
    assert [table.method for table in tables] == ["folded"] * 2
    rows = command("sweep files.toml --out sweep --set backend.depolarizing=0.01,0.02,0.03 --json")
    rows = rows["rows"]
    check_rows(rows, np.tile([np.cos(0.8), 0.5 + np.sin(0.8)], 3))
    agree([row["value"] for row in rows[:4]], [row["std"] * 2**0.5 for row in rows[:4]], 0, written)
    line = "sweep ring.toml --out new --task analyse --quantity epsilon --cold --json"
    once, twice = command(line)["rows"]
    assert once["denoised"] < once["noisy"] < twice["noisy"]


def use_commands():
    assert pec_denoiser.__version__ in command("--version")
    with mock.patch.object(sys, "argv", ["pec-denoiser", "init"]), contextlib.suppress(SystemExit):
        runpy.run_module("pec_denoiser", run_name="__main__")
    command("init mine.toml")
    assert Path("mine.toml").read_text() == Path("job.toml").read_text()
    assert command("plan --gamma 2 --tolerance 0.01 --confidence 0.95 --json")["shots"] == 295_111
    assert command("plan files.toml --shots 5000 --plot plan.svg --json")["shots"] == 5000
    assert command("fit chain.toml --out new.json --json")["gamma"] == read("new.json")["gamma"]
    assert command("submit files.toml --out new --yes --json")["state"] == "finished"
    assert command("cancel new --json")["shots_collected"] > 0
    expected = [np.cos(0.8), 0.5 + np.sin(0.8)]
    check_rows(command("collect new --no-wait -y --json")["observables"], expected)
    command("collect unfinished --no-wait", code=3)
    command("submit files.toml --out finished -y", code=2)
    found = command("run chain.toml --out shown -y --json")["observables"]
    assert_allclose([row["ideal"] for row in found], exact(), atol=1e-9)
    command("export finished --out values.json")
    check_rows(read("values.json")["observables"])
    command("report finished --ideal --out page.html")
    command("report on-device --no-ideal")
    line = "analyse chain.toml --table sampled.json --stack 2 --exact --quantity czz --plot a.png"
    assert "czz" in json.dumps(command(f"{line} --json"))
    command("figures --out figures --size quick --only circuit")
    for name in ("plan.svg", "shown/values.png", "page.html", "a.png", "figures/circuit.png"):
        assert Path(name).stat().st_size > 1000


def use_cluster():
    from distributed import LocalCluster

    # Without a host, Dask looks up the route to a public address.
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        check(mitigate(CHAIN, LABELS, NOISE, method="folded", seed=1, cluster=cluster))
        address, job = cluster.scheduler_address, Path("chain.toml").read_text()
        Path("far.toml").write_text(job.replace("[estimate]", f'[estimate]\ncluster = "{address}"'))
        far = command("fit far.toml --out far.json --json")
        same = command(f"--scheduler {address} fit chain.toml --out same.json --json")
    assert far["epsilon"] == same["epsilon"] < far["epsilon_before"]


USES = {name: function for name, function in globals().items() if name.startswith("use_")}
