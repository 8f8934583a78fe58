"""An experiment of several circuits: one placement, one calibration, one run and one budget."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator

from pec_denoiser import (
    Estimator,
    InputError,
    Run,
    depolarizing,
    estimate_manifest,
    imperfect,
    mitigate,
    plan,
    submit,
    write_manifest,
)
from pec_denoiser._util.tables import with_error
from pec_denoiser.api import execute
from pec_denoiser.circuits import compiled
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning import choice
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import make_plan
from pec_denoiser.planning.problems import Entry
from pec_denoiser.report.page import page
from pec_denoiser.runs.run import stored
from tests.support import ideal_values

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
LABELS = ["Z0", "Z1 Z2"]
SMALL = {"shots": 12_000, "shots_per_draw": 60, "max_bases": 1, "seed": 1}


def chain(*bonds, angle=0.7):
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    for bond in bonds:
        circuit.cx(*bond)
        circuit.ry(angle, bond[1])
    return circuit


#: The first two have no layer in common.
CIRCUITS = [chain((0, 1), (0, 1)), chain((1, 2)), chain((0, 1), (1, 2), (0, 1), angle=0.2)]
IDEAL = np.ravel([ideal_values(circuit, LABELS) for circuit in CIRCUITS])


def arguments(backend, **options):
    entries = [Entry(circuit, LABELS, Options.read(options)) for circuit in CIRCUITS]
    return Arguments(entries, Backend.of(backend))


def line(p=0.03):
    return imperfect(depolarizing(p), qubits=3, seed=2)


def assert_near(result, ideal=IDEAL):
    assert np.all(np.abs(result.values - ideal) < 4 * np.hypot(result.stds, result.biases))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, device, bills = tmp_path_factory.mktemp("several") / "run", line(), []
    result = execute(arguments(device, **SMALL), folder, lambda bill: bills.append(bill) is None)
    return folder, device, bills, result


def test_circuits_with_other_layers_share_one_calibration(finished):
    folder, device, bills, result = finished
    assert_near(result)
    assert result.labels[1:3] == ("0: Z1 Z2", "1: Z0")
    assert len(bills) == 1 and device.shots_used == result.shots
    assert set(result.calibration.gate_errors) == {(0, 1), (1, 2)}
    # Each circuit's budget holds the whole calibration, which then runs once.
    assert result.shots <= 3 * SMALL["shots"] - result.calibration.shots
    assert Run(folder).collect().values.tolist() == result.values.tolist()


def test_such_a_run_is_reported_read_again_and_topped_up(finished):
    folder, _, _, before = finished
    run = Run(folder)
    html = page(stored(run), ideal=True)
    assert "<summary>Z1 Z2</summary>" in html
    assert all(with_error(v, s) in html for v, s in zip(before.values, before.stds, strict=True))
    assert_near(run.estimate("Z2"), np.ravel([ideal_values(each, ["Z2"]) for each in CIRCUITS]))
    run.add_shots(2 * before.shots, confirm=True)
    after = run.collect()
    assert_near(after)
    assert after.shots == 3 * before.shots and np.all(after.raw_stds < before.raw_stds)


def test_the_parts_of_the_error_add_up_in_result_and_plan(finished):
    result, planned = finished[3], make_plan(arguments(line(), **SMALL))
    for found in (result, planned):
        budget = found.error_budget
        assert list(budget) == ["shots", "calibration", "fit", "truncation", "noise_model"]
        squares = np.square(list(budget.values()))
        assert squares[:2].sum(axis=0) == pytest.approx(found.stds**2)
        assert squares[2:].sum(axis=0) == pytest.approx(found.biases**2)
        assert budget.calibration.max() > 0 and budget.noise_model.max() > 0
        assert not budget.truncation.any()
    exact = mitigate(CIRCUITS[0], LABELS, depolarizing(0.03), method="none", seed=1).error_budget
    assert exact.fit.min() > 0 and not exact.calibration.any() and not exact.noise_model.any()


@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_a_list_on_a_simulator_and_through_the_export(method, tmp_path):
    given = arguments(depolarizing(0.05), method=method, starts=1, shots=200_000, seed=1)
    result = execute(given)
    assert_near(result)
    assert np.abs((result.raw_values - IDEAL) / result.raw_stds).max() > 8
    if method == "folded":
        made, aer = make_plan(given), AerSimulator(noise_model=depolarizing(0.05).noise_model)
        write_manifest(made, tmp_path / "out", "qpy")
        jobs = [
            aer.run(each, shots=each.metadata["shots"], seed_simulator=10**7 * (k + 1))
            for k, each in enumerate(made.to_circuits())
        ]
        assert_near(estimate_manifest(tmp_path / "out", [j.result().get_counts() for j in jobs]))


@pytest.mark.parametrize(("gate", "forms"), [("cz", 1), ("auto", 2)])
def test_a_call_places_each_circuit_once_and_writes_it_once_a_gate(
    gate, forms, monkeypatch, tmp_path
):
    """With "auto", a device that also has `rzz` gets the circuit in that gate for comparison."""
    calls = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.update([name]) or original(*a, **k))

    count(Backend, "place")
    count(compiled.Placement, "_translated")
    execute(arguments(line(), twirled_gate=gate, **SMALL), tmp_path, True)
    assert calls == {"place": 1, "_translated": forms * len(CIRCUITS)}


def publish(device, factor):
    """Let the device say that its two-qubit errors have changed by `factor`."""
    for name in {"cz", "cx", "ecr"}.intersection(device.target.operation_names):
        for pair, old in list(device.target[name].items()):
            new = InstructionProperties(old.duration, old.error * factor)
            device.target.update_instruction_properties(name, pair, new)


def test_a_calibration_does_not_outlive_the_published_errors(tmp_path):
    device, circuit, options = line(), CIRCUITS[2], SMALL | {"confirm": True}
    estimator = Estimator(device, directory=tmp_path / "loop", **options)

    def calibration_of_a_call():
        estimator.run([(circuit, "IIZ")]).result()
        return Run(max((tmp_path / "loop").iterdir())).calibration

    first = calibration_of_a_call()
    assert calibration_of_a_call().to_json() == first.to_json()
    run = submit(circuit, "Z0", device, tmp_path / "reusing", calibrate=first, **options)
    before = plan(circuit, "Z0", device, calibrate=first, **SMALL).error_budget.noise_model

    # A small change enters the bias, and the Estimator measures again.
    publish(device, 1.4)
    after = plan(circuit, "Z0", device, calibrate=first, **SMALL).error_budget.noise_model
    assert after > 1.2 * before
    assert calibration_of_a_call().to_json() != first.to_json()

    publish(device, 3)
    spent = device.shots_used
    with pytest.raises(InputError, match=r"out of date.*calibrate=True"):
        mitigate(circuit, "Z0", device, calibrate=first, directory=tmp_path / "new", **options)
    with pytest.raises(InputError, match="out of date"):
        run.add_shots(1000, confirm=True)
    assert device.shots_used == spent and run.estimate("Z1").labels == ("Z1",)


def test_an_estimator_sees_a_new_noise_model():
    simulator = AerSimulator(noise_model=depolarizing(0.01).noise_model)
    estimator, circuit = Estimator(simulator, seed=1), CIRCUITS[0]
    (ideal,) = ideal_values(circuit, ["Z0"])
    for p in (0.01, 0.2):
        simulator.set_options(noise_model=depolarizing(p).noise_model)
        (found,) = estimator.run([(circuit, "IIZ")]).result()
        raw, error = found.metadata["raw_values"], found.metadata["raw_stds"]
        # Two gates, each of which shrinks a Pauli by 1 − 16p/15.
        assert abs(raw - ideal * (1 - 16 * p / 15) ** 2) < 4 * error
        assert abs(found.data.evs - ideal) < 4 * np.hypot(found.data.stds, found.metadata["biases"])


@pytest.mark.parametrize("budget", [{"shots": 10_000}, {"precision": 0.001}])
@pytest.mark.parametrize("device", [False, True])
def test_a_call_far_over_the_cap_is_refused_before_any_fit(budget, device, monkeypatch):
    monkeypatch.setattr(choice, "fit_folded", lambda *_, **__: pytest.fail("fitted"))
    backend = line() if device else depolarizing(0.01)
    estimator = Estimator(backend, max_total_shots=100_000, confirm=True, **budget)
    pub = (chain((0, 1), (1, 2), angle=Parameter("t")), "IIZ", np.linspace(0, 1, 60)[:, None])
    with pytest.raises(InputError, match=r"over max_total_shots.*Raise the cap"):
        estimator.run([pub]).result()
    assert estimator.shots_spent == 0


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("default_shots", "shots"),
        ("seed_simulator", "seed"),
        ("initial_layout", "layout"),
        ("maximum_shots", "max_shots"),
    ],
)
def test_another_tools_option_is_told_our_name(given, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        Estimator(depolarizing(0.01), **{given: 100})


@pytest.mark.parametrize(("drift", "words"), [(0.4, "rose by 40% of"), (-3.52, "fell severalfold")])
def test_a_drift_is_told_in_words_that_can_be_true(finished, drift, words):
    drifting = replace(finished[3].calibration, drift=drift, drift_error=0.01)
    assert words in list(drifting.cautions())[-1]
