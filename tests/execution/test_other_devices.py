"""Runs on a `BackendV2` that is not IBM's: each shot is confirmed, taken and counted once."""

import copy
import pickle
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.providers import JobError, JobStatus

from pec_denoiser import Estimator, InputError, MitigationWarning, Run, mitigate, plan, submit
from pec_denoiser.execution import backend_v2, provider
from pec_denoiser.execution.backend_v2 import read_counts
from pec_denoiser.execution.batching import JobRow, batched
from pec_denoiser.execution.limits import Limits
from pec_denoiser.report.page import page
from pec_denoiser.runs.directory import RunDirectory
from pec_denoiser.runs.ledger import Ledger
from pec_denoiser.runs.run import stored
from tests.execution.device import Device, Job, Retrieving

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
OBSERVABLES, IDEAL = ["Z0", "X0 X1"], [np.cos(0.8), np.sin(0.8)]
SMALL = {"method": "none", "shots": 1600, "seed": 1}


def pair():
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    return circuit


@pytest.fixture
def go(tmp_path):
    def call(device, function=mitigate, **options):
        options = SMALL | {"confirm": True, "directory": tmp_path / "run"} | options
        return function(pair(), OBSERVABLES, device, **options)

    return call


def as_a_new_process():
    backend_v2._handles.clear()


@pytest.mark.parametrize("method", ["folded", "sampled"])
def test_the_device_takes_exactly_the_shots_and_gives_the_ideal_values(go, method):
    device, bills = Device(circuits=50, queued=True), []
    options = {"method": method, "shots": 20_011, "seed": 1, "calibrate": False}
    options |= {"depth": 1, "starts": 1} if method == "sampled" else {}
    planned = plan(pair(), OBSERVABLES, device, **options)
    assert not device.jobs and planned.qpu_seconds is None
    result = go(device, confirm=lambda bill: bills.append(bill) or True, **options)
    assert device.shots_used == result.shots == 20_011
    assert np.all(abs(result.values - IDEAL) < 4 * result.stds + 2 * result.biases)
    jobs, rows = len(device.jobs), sum(len(job.circuits) for job in device.jobs)
    assert device.events == ["run"] * jobs + ["result"] * jobs
    assert bills == [f"20,011 shots on other-device take {jobs} jobs with {rows} circuits in all."]
    assert planned.jobs == jobs and f"On the device this is {jobs} jobs." in str(planned)


def test_nothing_is_sent_unconfirmed_or_under_a_cap_that_cannot_be_kept(go, tmp_path, monkeypatch):
    device = Device()
    for options, cause in [
        ({"confirm": None}, "unconfirmed"),
        ({"confirm": lambda _: False}, "not confirmed"),
        ({"max_qpu_seconds": 60}, "max_qpu_seconds cannot be kept"),
    ]:
        with pytest.raises(InputError, match=cause):
            go(device, **options)
    assert not device.jobs and not list(tmp_path.iterdir())
    monkeypatch.chdir(tmp_path)
    with pytest.warns(MitigationWarning, match="for IBM alone"):
        result = go(device, mode="batch", directory=None)
    (kept,) = (tmp_path / "runs").iterdir()
    assert Run(kept).collect().values.tolist() == result.values.tolist()


def test_limits_are_read_wherever_they_are_published():
    device = Device(circuits=None)
    assert Limits.of(device) == (300, 1000, 1)
    device.options.set_validator("shots", (10, 9000))
    assert Limits.of(device) == (300, 9000, 10)
    device.configuration = lambda: SimpleNamespace(max_shots=8000, max_experiments=20)
    assert Limits.of(device) == (20, 8000, 10)
    device.max_shots, device.most_circuits = 700, 5
    assert Limits.of(device) == (5, 700, 10)
    assert Limits().after_refusal("1000 shots exceed your monthly limit of 50", 4, 1000) is None
    assert Limits().after_refusal("Too many shots", 4, 1000).shots == 500
    assert Limits().after_refusal("Up to 30 circuits of up to 2,000 shots", 90, 900)[:2] == (
        30,
        1000,
    )


@given(st.lists(st.integers(0, 20_000), max_size=12), st.integers(1, 400), st.integers(50, 100_000))
def test_every_shot_is_placed_once_within_the_limits(shots, circuits, most):
    placed = np.zeros(len(shots), int)
    for batch in batched(shots, Limits(circuits, most)):
        assert 0 < len(batch.rows) <= circuits and 0 < batch.shots <= most
        np.add.at(placed, batch.rows, batch.shots)
    assert placed.tolist() == shots


def test_jobs_are_few_and_circuits_are_spread_over_them():
    assert len(batched([500] * 3000, Limits(300, 4000))) == 10
    found = batched([60_000, 30_000, 9_000, 1_000], Limits(25, 4000))
    rows = np.concatenate([batch.rows for batch in found])
    assert len(found) <= 4
    for circuit in range(3):
        # With even distances d, the mean time is within d/2 of the middle.
        times = (np.flatnonzero(rows == circuit) + 0.5) / len(rows)
        assert abs(times.mean() - 0.5) < 0.5 / len(times) + 0.02
    with pytest.raises(InputError, match="no fewer than 100"):
        batched([5000, 30], Limits(least_shots=100))


def test_unpublished_limits_and_a_full_queue_are_met(go):
    class Silent(Device):
        max_circuits = None

    device, bills = Silent(circuits=10, shots=40, queued=True, room=2), []
    result = go(device, confirm=lambda bill: bills.append(bill) or True)
    assert device.shots_used == result.shots == 1600
    assert len(bills) > 1 and f"take {len(device.jobs)} jobs" in bills[-1]


def test_counts_are_read_in_any_spelling_and_no_other_layout():
    registers = (QuantumRegister(3), ClassicalRegister(3), ClassicalRegister(2))
    circuit = QuantumCircuit(*registers)
    for key in ("01 011", "01011", "1011", "0xb", "0b1011", 11, "0 1 0 1 1"):
        assert read_counts({key: 7}, circuit).to_counts() == {"011": 7}
    for counts in ({"011 01": 7}, {"011": 7}, {"001011": 7}, {"0x20": 7}, {"01011": 0.5}, {}):
        with pytest.raises(ValueError, match=r"registers of 2 \+ 3|whole number|no counts"):
            read_counts(counts, circuit)


def spoil(change):
    def fault(result):
        data = result.results[0].data
        data.counts = change(data.counts)

    return fault


@pytest.mark.parametrize(
    ("fault", "cause", "lacking", "wasted"),
    [
        (JobError("a laser unlocked"), r"failed \(job id-1: a laser unlocked", 400, 0),
        (spoil(lambda counts: {"0x0": 60}), "60 shots, not 100", 40, 40),
        (spoil(lambda counts: {"0x0": 101}), "101 shots, not 100", 100, 100),
        (spoil(lambda counts: {"0x7": 100}), "does not fit", 100, 100),
    ],
)
def test_a_bad_job_costs_only_its_own_shots(go, tmp_path, fault, cause, lacking, wasted):
    device = Device(queued=True)
    device.faults[1] = fault
    with pytest.raises(InputError, match=f"(?s)lacks {lacking} shots.*{cause}"):
        go(device)
    status = Run(tmp_path / "run").status()
    assert (status["state"], status["shots_collected"]) == ("failed", 1600 - lacking)
    with pytest.raises(InputError, match="unconfirmed"):
        go(device, confirm=None)
    with pytest.raises(InputError, match=r"Run\(directory, backend\)"):
        Run(tmp_path / "run").collect(confirm=True)
    assert len(device.jobs) == 4
    result = go(device)
    assert (result.shots, device.shots_used) == (1600, 1600 + wasted)
    assert any("fewer shots" in text for text in result.warnings) == (lacking == 40)


def test_a_failed_job_that_tells_no_status_is_sent_again(go, monkeypatch):
    monkeypatch.setattr(Job, "status", None)
    device = Device(queued=True)
    device.faults[0] = JobError("gone")
    with pytest.raises(InputError, match=r"(?s)lacks 400 shots.*gone"):
        go(device)
    assert go(device).shots == device.shots_used == 1600


def test_results_in_another_order_are_matched_by_name(go, tmp_path):
    device = Device()
    device.faults = dict.fromkeys(range(4), lambda result: result.results.reverse())
    plain = go(Device(), directory=tmp_path / "plain")
    assert go(device).values.tolist() == plain.values.tolist()


@pytest.mark.parametrize(
    ("kind", "killed", "wasted"), [(Device, False, 0), (Retrieving, True, 0), (Device, True, 800)]
)
def test_an_interrupted_wait_loses_nothing_that_can_be_had(go, kind, killed, wasted):
    device, bills = kind(queued=True), []
    device.faults[2] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        go(device)
    if killed:
        as_a_new_process()
    result = go(device, confirm=lambda bill: bills.append(bill) or True)
    assert (result.shots, device.shots_used) == (1600, 1600 + wasted)
    assert ["800 shots were sent before" in bill for bill in bills] == [True] * bool(wasted)


@pytest.mark.parametrize("stop", [KeyboardInterrupt(), RuntimeError("down for maintenance")])
def test_stored_circuits_are_sent_after_the_published_data_have_changed(go, tmp_path, stop):
    device = Device()
    device.refusals[2] = stop
    with pytest.raises((KeyboardInterrupt, InputError)):
        go(device)
    as_a_new_process()
    for found in device.target["cx"].values():
        found.error = 0.2
    with pytest.warns(MitigationWarning, match="have changed since the fit"):
        result = go(device, confirm=lambda bill: True)
    assert device.shots_used == result.shots == 1600
    assert all(
        c in device.jobs[0].circuits + device.jobs[1].circuits for c in device.jobs[3].circuits
    )
    with pytest.raises(InputError, match="start a new run"):
        Run(tmp_path / "run", device).add_shots(100, confirm=True)


def test_a_lost_connection_is_no_reason_to_pay_again(go):
    device = Retrieving(queued=True)
    run = go(device, submit)
    device.faults[0] = ConnectionError("no route")
    with pytest.raises(InputError, match=r"(?s)no route.*Collect again later"):
        run.collect(confirm=True)
    assert run.collect(confirm=True).shots == device.shots_used == 1600
    (run.directory / "counts" / "chunk-00001.json").unlink()
    assert run.collect().shots == device.shots_used == 1600


def test_later_jobs_are_kept_while_the_first_is_stuck(go, monkeypatch):
    monkeypatch.setattr(provider, "POLL", (0.01, 0.01))
    device, seen = Device(queued=True), []
    with pytest.warns(MitigationWarning, match="only this process can fetch"):
        run = go(device, submit)

    def stuck(_):
        device.jobs[3].state = JobStatus.DONE
        for _ in range(2000):
            if (run.directory / "counts" / "chunk-00003.json").exists():
                return seen.append(True)
            threading.Event().wait(0.01)

    device.faults[0] = stuck
    assert run.collect().shots == 1600 and seen


def test_a_submitted_run_is_watched_cancelled_extended_and_reported(go):
    device = Retrieving(queued=True)
    run = go(device, submit)
    assert run.status()["state"] == "queued" and "result" not in device.events
    with pytest.raises(InputError, match="Collect again later"):
        run.collect(wait=False)
    as_a_new_process()
    alone = Run(run.directory)
    assert alone.status()["state"] == "sent"
    with pytest.raises(InputError, match=r"Run\(directory, backend\)"):
        alone.collect(confirm=True)
    with pytest.warns(MitigationWarning, match="may still run"):
        alone.cancel()
    run = Run(run.directory, device)
    device.jobs[0].state = JobStatus.DONE
    run.cancel()
    assert (run.status()["state"], device.shots_used) == ("cancelled", 400)
    assert copy.deepcopy(run).collect(confirm=True).shots == device.shots_used == 1600

    with pytest.raises(InputError, match="unconfirmed"):
        run.add_shots(400)
    for call in (lambda: alone.add_shots(400, confirm=True), lambda: alone.estimate("Z1")):
        with pytest.raises(InputError, match=r"Run\(directory, backend\)"):
            call()
    run.add_shots(400, confirm=True)
    assert run.collect().shots == device.shots_used == 2000
    further = pickle.loads(pickle.dumps(run)).estimate("Z1")
    assert abs(further.values[0] - IDEAL[0]) < 4 * further.stds[0] + 0.1
    assert "On the device this is 4 jobs" in page(stored(alone))


def test_an_estimator_and_its_copies_use_the_one_device(tmp_path):
    device = Device()
    estimator = Estimator(device, method="none", shots=200, confirm=True, directory=tmp_path)
    for each in (estimator, copy.deepcopy(estimator)):
        assert each.run([(pair(), "ZZ")]).result()[0].data.evs > 0.7
    assert device.shots_used == 400


def test_a_backend_that_cannot_be_pickled_stays_behind(go):
    device = Device()
    device.connection = threading.Lock()
    planned, run = plan(pair(), OBSERVABLES, device, **SMALL), go(device, submit)
    assert pickle.loads(pickle.dumps(planned)).to_dict() == planned.to_dict()
    assert pickle.loads(pickle.dumps(run)).collect().shots == 1600


def test_any_circuits_go_through_without_a_fit(tmp_path):
    circuits = [QuantumCircuit(3, 3) for _ in range(8)]
    for number, circuit in enumerate(circuits):
        for qubit in range(3):
            if number >> qubit & 1:
                circuit.x(qubit)
        circuit.measure(range(3), range(3))
    directory, device, shots = RunDirectory(tmp_path), Device(), [50 * n for n in range(1, 9)]
    rows = [JobRow(circuit, np.zeros(0)) for circuit in circuits]
    packing = SimpleNamespace(first=0, chunks=[], rows=lambda _: (rows, list(range(8))))
    adapter = backend_v2.BackendProvider(device.name, device, "pec-test", tmp_path)
    ledger = Ledger(directory, shots, [0] * 8, lambda: adapter, lambda _: (None, packing), set())
    ledger.finish(True, wait=True)
    experiment = SimpleNamespace(width=3, settings=[SimpleNamespace(shots=n) for n in shots])
    found = [counts.to_counts() for _, counts in sorted(directory.counts(experiment))]
    assert [sum(counts.values()) for counts in found] == shots
    assert [int(max(counts, key=counts.get), 2) for counts in found] == list(range(8))
