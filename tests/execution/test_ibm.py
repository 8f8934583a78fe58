"""The real Runtime client against the stand-in: what is sent, and what each failure leads to."""

import json
import logging
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import qiskit_ibm_runtime
import requests
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from pec_denoiser import (
    InputError,
    MitigationWarning,
    Run,
    learning_layers,
    mitigate,
    plan,
    submit,
    trotter_circuit,
    with_learned_noise,
)
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.api import execute
from pec_denoiser.execution.ibm import packing
from pec_denoiser.execution.ibm import provider as ibm
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.runs.run import stored
from tests.execution.client import assert_counted_once
from tests.execution.standin import TOKEN, instructions
from tests.execution.support import only_measuring
from tests.support import ideal_values

CIRCUIT = trotter_circuit(model="heisenberg", qubits=2, time=0.3, steps=1, state="neel")
OBSERVABLES = ["Z0", "X0 X1"]
SMALL = {"method": "none", "shots": 600, "shots_per_draw": 50, "seed": 3}
ONCE = {0: 1, 1: 1, 2: 1}


def send(confirm=True, **options):
    backend = named_backend("ibm_loop")
    return submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=confirm, **SMALL | options)


def with_ibms_limits(standin, monkeypatch, **limits):
    standin.limits |= {"executions": 1e7} | limits
    monkeypatch.setattr(packing, "LIMITS", packing.LIMITS._replace(executions=1e7, **limits))


def set_error(props, gate, value):
    for entry in (e for g in props["gates"] if g["gate"] in gate for e in g["parameters"]):
        if entry["name"] == "gate_error":
            entry["value"] = value


def test_other_hosts_are_blocked_before_any_client_exists():
    assert socket.getaddrinfo.__name__ == socket.socket.connect.__name__ == "guarded"


@pytest.mark.parametrize(("name", "method"), [("ibm_loop", "sampled"), ("ibm_plain", "folded")])
def test_values_from_a_device_are_the_ideal_ones(standin, monkeypatch, name, method):
    with_ibms_limits(standin, monkeypatch)
    circuit = trotter_circuit(model="heisenberg", qubits=2, time=0.1, steps=1, state="neel")
    observables, backend = ["Z0", "Z1", "Z0 Z1"], named_backend(name)
    options = {"method": method, "shots": 8030, "shots_per_draw": 100, "layout": [2, 1], "seed": 1}
    # The plain table runs measuring branches.
    options |= {"calibrate": False, "terms": "own" if method == "sampled" else "all"}
    planned = plan(circuit, observables, backend, **options)
    result = mitigate(circuit, observables, backend, directory="run", confirm=True, **options)

    ideal = ideal_values(circuit, observables)
    assert np.all(np.abs(result.values - ideal) < 4 * result.stds + 2 * result.biases)
    assert np.all(np.abs(result.raw_values - ideal) > np.abs(result.values - ideal))
    assert_counted_once(standin, "run", 8030)
    assert len(standin.jobs) == planned.jobs == 2
    sent = [i for job in standin.jobs for circuit in job.circuits for i in instructions(circuit)]
    for job in standin.jobs:
        distinct = {repr(list(instructions(circuit))) for circuit in job.circuits}
        assert len(job.program.items) <= len(distinct)
    names = {name for name, _, _ in sent}
    assert ("rzz" in names) == (name == "ibm_loop")
    assert bool(names & {"measure_2", "reset_2"}) == (method == "sampled")
    assert {qubit for _, qubits, _ in sent for qubit in qubits} == {1, 2}


@pytest.mark.parametrize(
    ("limit", "amount"), [("conditions", 6), ("instructions", 3000), ("bytes", 60_000)]
)
def test_each_limit_splits_the_run(standin, monkeypatch, limit, amount):
    only_measuring(monkeypatch)
    with_ibms_limits(standin, monkeypatch, **{limit: amount})
    standin.hold = True
    options = {"objective": "frobenius", "starts": 1, "shots": 2000, "shots_per_draw": 50}
    send(method="sampled", calibrate=False, **options)
    assert len(standin.jobs) > 1
    assert sum(job.program.shots * len(job.circuits) for job in standin.jobs) == 2000


@pytest.mark.parametrize("confirm", [None, False, lambda cost: False, "no", lambda cost: "n"])
def test_nothing_is_sent_or_written_unconfirmed(standin, confirm):
    with pytest.raises(InputError, match="confirm"):
        send(confirm)
    assert not standin.jobs
    assert not Path("run").exists()


def test_the_confirmation_is_shown_what_the_plan_says(standin):
    planned = plan(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), **SMALL)
    assert planned.to_dict()["device"] | {"calibrated": None} == {
        "remote": True,
        "calibrated": None,
        "mode": "job",
        "jobs": 3,
        "qpu_seconds": 18,
        "max_qpu_seconds": None,
    }
    asked = []
    send(lambda cost: asked.append(cost) or True).collect(confirm=asked.append)
    assert asked == ["600 shots on ibm_loop take 3 jobs, about 18 s of QPU time."]


def test_the_cap_holds_for_first_jobs_retries_and_added_shots(standin):
    with pytest.raises(InputError, match="over max_qpu_seconds = 17"):
        send(max_qpu_seconds=17)
    assert not standin.jobs
    standin.script = ["fail"] * 3
    run = send(max_qpu_seconds=22)
    assert [job.request["cost"] for job in standin.jobs] == [7, 7, 7]
    # The failed jobs were charged 2 s each, which leaves too little for all three again.
    with pytest.raises(InputError, match=r"6 s of the run's earlier jobs.*over max_qpu_seconds"):
        run.collect(confirm=True)
    assert standin.per_chunk() == ONCE
    send(max_qpu_seconds=24).collect()
    with pytest.raises(InputError, match="over max_qpu_seconds = 24"):
        Run("run").add_shots(600, confirm=True)
    assert Run("run").collect().shots == 600
    assert_counted_once(standin, "run", 600)


def test_batch_mode_sends_into_one_batch_and_closes_it(standin):
    send(mode="Batch").collect()
    assert [job.request["session_id"] for job in standin.jobs] == ["batch0"] * 3
    assert [(b["mode"], b["accepting_jobs"]) for b in standin.batches.values()] == [
        ("batch", False)
    ]
    assert_counted_once(standin, "run", 600)


def test_the_submission_rate_is_kept(standin, monkeypatch):
    standin.rate = (2, 1.0)
    monkeypatch.setattr(ibm, "RATE", (2, 1.05))
    send()
    assert standin.per_chunk() == ONCE


@pytest.mark.parametrize(
    "script",
    [[429, None, 429, 429], [500], ["accept-500"] * 3, [None, "accept-late"], ["accept-drop"]],
    ids=str,
)
def test_a_troubled_submission_makes_one_job(standin, script):
    standin.script = list(script)
    send().collect()
    assert standin.script == []
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)


@pytest.mark.parametrize("script", [[None, 409], [None, 429, 429, 429, 429]], ids=str)
def test_a_lasting_refusal_leaves_a_run_that_resumes(standin, script):
    standin.script = list(script)
    with pytest.raises(InputError, match=rf"did not take chunk 1: .*{script[1]}"):
        send()
    with pytest.raises(InputError, match=r"(?s)lacks 400 shots.*chunk 1: unsent.*chunk 2: unsent"):
        Run("run").collect()
    assert standin.per_chunk() == {0: 1}
    Run("run").collect(confirm=True)
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)


@pytest.mark.parametrize("cause", ["the service", "the client"])
def test_twin_jobs_are_cancelled_and_counted_once(standin, monkeypatch, cause):
    standin.script = ["twin" if cause == "the service" else "accept-500"]
    if cause == "the client":
        mount = requests.Session.mount
        monkeypatch.setattr(
            requests.Session, "mount", lambda *given: given[1].endswith("/jobs") or mount(*given)
        )
    run = send()
    with pytest.warns(MitigationWarning, match="2 jobs for chunk 0"):
        result = run.collect()
    assert "2 jobs for chunk 0" in result.warnings[-1]
    assert sorted(job.status for job in standin.jobs[:2]) == ["Cancelled", "Completed"]
    assert_counted_once(standin, "run", 600)


def test_a_failed_job_is_named_and_sent_again_only_when_confirmed(standin):
    standin.script = [None, "fail"]
    with pytest.raises(InputError, match=r"chunk 1: failed \(job job1: .*fridge is warm"):
        send().collect()
    assert Run("run").status()["state"] == "failed"
    assert standin.per_chunk() == ONCE
    assert not Path("run/result.json").exists()
    Run("run").collect(confirm=True)
    assert standin.per_chunk() == {0: 1, 1: 2, 2: 1}
    assert_counted_once(standin, "run", 600)


def test_a_chunk_that_keeps_failing_is_tried_twice(standin):
    standin.script = [None, "fail", None, "fail", "fail"]
    run = send()
    with pytest.raises(InputError, match="chunk 1: failed"):
        run.collect(confirm=True)
    assert standin.per_chunk() == {0: 1, 1: 2, 2: 1}
    run.collect(confirm=True)
    assert standin.per_chunk() == {0: 1, 1: 4, 2: 1}
    assert_counted_once(standin, "run", 600)


@pytest.mark.parametrize(
    ("fate", "named"),
    [("cancel", "cancelled"), ("too-long", "cancelled.*limit of QPU time"), ("short", "unusable")],
)
def test_other_endings_are_not_retried_behind_the_users_back(standin, fate, named):
    standin.script = [fate]
    run = send()
    with pytest.raises(InputError, match=f"chunk 0: {named}"):
        run.collect(confirm=True)
    assert standin.per_chunk() == ONCE
    run.collect(confirm=True)
    assert standin.per_chunk() == {0: 2, 1: 1, 2: 1}
    assert_counted_once(standin, "run", 600)


def test_a_cancelled_run_can_be_taken_up_again(standin):
    standin.hold = True
    run = send()
    with pytest.raises(InputError, match=r"(?s)chunk 2: queued.*later"):
        run.collect(wait=False)
    Run("run").cancel()
    assert [job.status for job in standin.jobs] == ["Cancelled"] * 3
    assert run.status()["state"] == "cancelled"
    standin.hold = False
    Run("run").collect(confirm=True)
    assert_counted_once(standin, "run", 600)


def test_cancelling_stops_a_process_that_is_still_sending(standin):
    standin.hold, standin.script = True, [lambda: Path("run/cancelled").touch()]
    with pytest.raises(InputError, match="was cancelled"):
        send()
    assert [job.status for job in standin.jobs] == ["Cancelled"]


def test_jobs_are_found_in_paged_listings_even_without_the_ledger(standin):
    standin.page = 2
    submit(CIRCUIT, OBSERVABLES, named_backend("ibm_loop"), "other", confirm=True, **SMALL)
    send(shots=1000)
    shutil.rmtree("run/jobs")
    Run("run").collect(confirm=True)
    assert len(standin.jobs) == 3 + 5
    assert_counted_once(standin, "run", 1000)


def test_an_outage_while_collecting_loses_nothing(standin):
    run = send()
    standin.outages = {"/jobs": [429, 500], "/results": [429] * 4}
    with pytest.raises(InputError, match="Nothing is lost"):
        run.collect(confirm=True)
    run.collect(confirm=True)
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)


def test_what_ibm_no_longer_serves_does_not_hold_up_the_rest(standin):
    standin.script = [None, "fail"]
    run = send()
    standin.outages = {end: [404] * 99 for end in ("job0/results", "job1/results", "/metrics")}
    with pytest.raises(InputError, match=r"(?s)lacks 400.*0: unusable.*1: failed"):
        run.collect()
    with pytest.warns(MitigationWarning, match="did not tell the published data"):
        run.collect(confirm=True)
    assert_counted_once(standin, "run", 600)


def test_a_run_with_learned_noise_is_twirled_and_keeps_to_its_maps(standin):
    device = named_backend("ibm_plain")
    layers = learning_layers(CIRCUIT, device)

    def learned(rate):
        noise = PauliLindbladMap.from_list([("ZZ", rate)])
        return with_learned_noise(device, layers, [noise] * len(layers))

    def again(backend):
        return submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=True, **SMALL)

    again(learned(0.01))
    Run("run").collect()
    for other in (learned(0.02), device):
        with pytest.raises(InputError, match=r"different job.*noise"):
            again(other)
    Run("run").add_shots(100, confirm=True)
    Run("run").collect()
    Path("run/learned.json").unlink()  # As version 0.1 left it.
    with pytest.raises(InputError, match="needs the backend's noise model"):
        Run("run").add_shots(100, confirm=True)
    again(learned(0.01)).add_shots(100, confirm=True)
    Run("run").collect()
    sent = {repr(list(instructions(c))) for job in standin.jobs for c in job.circuits}
    assert len(sent) > 10
    assert_counted_once(standin, "run", 800)


def test_lost_counts_are_fetched_again_and_a_finished_run_needs_no_network(standin):
    first = send().collect()
    Path("run/counts/chunk-00001.json").unlink()
    assert Run("run").collect().to_dict() == first.to_dict()
    assert standin.per_chunk() == ONCE
    standin.requests.clear()
    run = Run("run")
    assert (run.status()["state"], run.collect().to_dict()) == ("finished", first.to_dict())
    assert run.estimate("2 Z0").values == pytest.approx(2 * first.values[0])
    assert standin.requests == []


def test_new_published_data_are_warned_of_and_change_no_circuit(standin):
    def slower_and_worse(props):
        set_error(props, ("cz", "rzz"), 0.05)
        for entry in (e for g in props["gates"] if g["gate"] == "sx" for e in g["parameters"]):
            entry["value"] *= 3

    standin.script = [None, 409]
    with pytest.raises(InputError, match="did not take"):
        send()
    table = Path("run/table.json").read_bytes()
    standin.recalibrate(slower_and_worse)
    changed = "published data have changed.*from 0.03 to 0.05"
    with pytest.warns(MitigationWarning, match=changed):
        run = send()
    with pytest.warns(MitigationWarning, match=changed):
        run.collect()
    with pytest.warns(MitigationWarning, match=changed):
        Run("run").add_shots(400, confirm=True)
        assert any("published data have changed" in line for line in Run("run").collect().warnings)
    assert "published data have changed" in stored("run").estimation.warnings[-1]
    assert Path("run/table.json").read_bytes() == table
    sent = [{repr(list(instructions(c))) for c in job.circuits} for job in standin.jobs]
    assert len(sent[0]) == 2
    assert all(circuits == sent[0] for circuits in sent)
    assert_counted_once(standin, "run", 1000)


def test_added_shots_need_a_confirmation_of_their_own(standin):
    run = send()
    with pytest.raises(InputError, match="Collect it before adding"):
        run.add_shots(100, confirm=True)
    run.collect()
    with pytest.raises(InputError, match=r"100 shots on ibm_loop.*unconfirmed"):
        run.add_shots(100)
    assert run.collect().shots == 600
    assert standin.per_chunk() == ONCE


def test_a_coupler_that_died_since_the_fit_stops_the_sending(standin):
    backend = named_backend("ibm_loop")
    standin.recalibrate(lambda props: set_error(props, ("cz", "rzz"), 1))
    with pytest.raises(InputError, match="faulty coupler"):
        submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=True, **SMALL)
    assert not standin.jobs


def test_a_device_run_always_has_a_directory(standin):
    backend = named_backend("ibm_loop")
    arguments = Arguments.read(CIRCUIT, OBSERVABLES, backend, SMALL)
    with pytest.raises(InputError, match="unconfirmed"):
        execute(arguments)
    with pytest.warns(MitigationWarning, match="kept in runs"):
        results = [
            execute(arguments, confirm=True),
            mitigate(CIRCUIT, OBSERVABLES, backend, confirm=True, **SMALL),
        ]
    kept = [Run(folder).collect().to_dict() for folder in Path("runs").iterdir()]
    assert len(kept) == 2
    assert all(result.to_dict() in kept for result in results)


def test_the_account_is_remembered_and_the_token_is_not(standin, caplog):
    caplog.set_level(logging.DEBUG)
    backend = named_backend("IBM_Loop", account="lab", fractional=False)
    submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=True, **SMALL)
    Run("run").collect()
    assert standin.accounts == ["lab", "lab"]
    assert json.loads(Path("run/run.json").read_text())["backend"]["fractional"] is False
    files = [file.read_bytes() for file in Path("run").rglob("*") if file.is_file()]
    for content in [*files, caplog.text.encode()]:
        assert TOKEN.encode() not in content
        assert b"Bearer" not in content


def test_device_names_that_cannot_be_served(standin, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'ibm_loop'"):
        named_backend("ibm_lopp")
    with pytest.raises(InputError, match="no fractional gates"):
        named_backend("ibm_plain", fractional=True)

    def no_account(**_):
        raise AccountNotFoundError("none")

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", no_account)
    with pytest.raises(InputError, match=r"save_account.*fake_fez"):
        named_backend("ibm_fez")
