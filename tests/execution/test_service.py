"""Odd answers of IBM's service, its allowances, and what outlives a connection."""

import copy
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from pec_denoiser import (
    Estimator,
    InputError,
    MitigationWarning,
    Run,
    learning_layers,
    plan,
    submit,
    with_learned_noise,
)
from pec_denoiser._util import ibm_client as connection
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.execution.ibm import provider
from pec_denoiser.execution.ibm.conformance import check_circuits
from pec_denoiser.execution.ibm.templates import templates
from tests.execution.client import assert_counted_once
from tests.execution.standin import TOKEN
from tests.execution.test_ibm import CIRCUIT, OBSERVABLES, ONCE, SMALL, send, set_error


def own_backend(name="ibm_loop", **options):
    """A backend as users get it, without our help."""
    return qiskit_ibm_runtime.QiskitRuntimeService().backend(name, **options)


def send_to(backend, **options):
    return submit(CIRCUIT, OBSERVABLES, backend, "run", confirm=True, **SMALL | options)


def test_a_mock_device_is_refused(standin):
    standin.devices.append("mock_loop")
    mock, flagged = own_backend("mock_loop"), own_backend()
    flagged._is_mock = mock.is_mock
    for backend in (mock, copy.deepcopy(mock), flagged):
        with pytest.raises(InputError, match=r"mock devices.*random bits.*Use the real device"):
            send_to(backend)
    assert not standin.jobs
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("cz", "rzz", "faulty"),
    [(0.03, 1, []), (1, 0.03, ["cz"]), (0.03, 0.7, ["rzz"]), (1, 1, ["cz", "rzz"])],
)
def test_a_coupler_is_faulty_only_for_the_gate_that_is(standin, cz, rzz, faulty):
    set_error(standin.props, ["cz"], cz)
    set_error(standin.props, ["rzz"], rzz)
    backend, refused = named_backend("ibm_loop"), []
    for gate, angles in (("cz", ()), ("rzz", (0.3,))):
        circuit = QuantumCircuit(4)
        getattr(circuit, gate)(*angles, 1, 0)
        try:
            check_circuits([circuit], backend.target, backend.properties(), "it")
        except InputError as error:
            assert "faulty coupler" in str(error)
            refused.append(gate)
    assert refused == faulty


@pytest.mark.parametrize("outage", [429, 404])
@pytest.mark.parametrize(
    "ending",
    [
        ("Cancelled", "Stopped", 1305),
        ("Cancelled", None, 1305),
        ("Failed", "Stopped", 1305),
        ("Cancelled - Ran too long", None, None),
    ],
    ids=str,
)
def test_a_job_that_ran_out_of_time_is_not_retried(standin, ending, outage):
    run = send(shots=200)
    job = standin.jobs[0]
    job.status, job.reason, job.code = ending
    standin.outages = {"/results": [outage] * 99}
    # The process that sent it watched it, and the other finds it ended.
    with pytest.raises(InputError, match=r"chunk 0: cancelled.*limit of QPU time"):
        (run if outage == 429 else Run("run")).collect(confirm=True)
    assert standin.jobs == [job]


def test_a_time_limit_that_proved_too_short_is_not_paid_for_twice(standin):
    standin.script = ["too-long"]
    run = send(shots=200, max_qpu_seconds=8)
    with pytest.raises(InputError, match="limit of QPU time"):
        run.collect(confirm=True)
    with pytest.raises(InputError, match=r"did not finish in 8 s.*Raise the cap"):
        run.collect(confirm=True)
    send(shots=200, max_qpu_seconds=20).collect()
    assert [job.request["cost"] for job in standin.jobs] == [8, 18]


def test_a_request_without_an_answer_is_made_again(standin, monkeypatch):
    run = send_to(own_backend(), shots=200)
    monkeypatch.setattr(connection, "TIMEOUT", (5.0, 0.5))
    standin.stalls = ["/jobs/job0"]
    assert run.collect().shots == 200
    assert standin.stalls == []
    assert len(standin.jobs) == 1


@pytest.mark.parametrize("miscount", [4, -1, -3])
def test_a_wrong_count_neither_hangs_a_listing_nor_hides_a_job(standin, miscount):
    standin.page, standin.miscount = 2, miscount
    send()
    shutil.rmtree("run/jobs")
    Run("run").collect(confirm=True)
    assert standin.per_chunk() == ONCE


def test_the_calibration_id_survives_reconnecting(standin):
    standin.calibrations["tuned"] = copy.deepcopy(standin.props)
    standin.recalibrate(lambda props: set_error(props, ("cz", "rzz"), 1))
    backend = own_backend(calibration_id="tuned")
    send_to(backend, shots=200)
    with pytest.raises(InputError, match="has calibration_id='tuned'"):
        Run("run", own_backend()).collect()
    Run("run").collect()
    Run("run").add_shots(200, confirm=True)
    assert not any("published data" in line for line in Run("run").collect().warnings)
    assert [job.request["calibration_id"] for job in standin.jobs] == ["tuned"] * 2
    assert pickle.loads(pickle.dumps(Estimator(backend))).backend.calibration_id == "tuned"


def test_a_run_on_a_retired_device_is_collected(standin):
    send()
    standin.devices.remove("ibm_loop")
    assert Run("run").status()["state"] == "running"
    with pytest.warns(MitigationWarning, match="did not tell the published data"):
        Run("run").collect()
    assert_counted_once(standin, "run", 600)
    with pytest.raises(InputError, match=r"no longer offers ibm_loop.*retired"):
        Run("run").add_shots(200, confirm=True)


def test_jobs_are_held_against_the_allowance(standin):
    for usage, cause in [
        ({"usage_limit_seconds": 600, "usage_consumed_seconds": 583}, "about 18 s.*has 17 s left"),
        ({"usage_limit_reached": True}, "used up its allowance"),
        ({"usage_limit_ru": 5, "usage_consumed_ru": 5}, "used up its allowance"),
    ]:
        standin.usage = usage
        with pytest.raises(InputError, match=cause):
            send(lambda cost: pytest.fail("asked to confirm what cannot run"))
    assert not standin.jobs
    assert not Path("run").exists()

    standin.usage = {"usage_limit_seconds": 18}
    standin.hold, standin.script = True, [None, 409]
    with pytest.raises(InputError, match="did not take"):
        send()
    standin.usage = {"usage_limit_seconds": 17}
    with pytest.raises(InputError, match=r"about 12 s.*earlier jobs will take 6 s"):
        send()
    standin.hold, standin.usage = False, {"usage_allocation_seconds": 1}
    with pytest.warns(MitigationWarning, match="no hard limit"):
        send().collect()
    assert standin.per_chunk() == ONCE


def test_repeats_go_out_as_rows_and_come_back_to_their_settings(standin):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.x(1)
    options = {"method": "none", "shots": 198, "shots_per_draw": 2, "seed": 1}
    backend, observables = named_backend("ibm_loop"), ["X0 Z1", "Y0 Z1", "Z0 Z1"]
    result = submit(circuit, observables, backend, "run", confirm=True, **options).collect()
    (job,) = standin.jobs
    assert len(job.circuits) == 99
    assert len(job.program.items) == 3
    assert np.all(np.abs(result.values - [-1, 0, 0]) < 4 * result.stds)
    assert np.all(result.stds < 0.2)


def test_templates_give_back_every_circuit():
    def circuit(angle=None, wait=8, inner=0.1, bit=0):
        made = QuantumCircuit(2, 2)
        made.delay(wait, 0)
        made.measure([0, 1], [0, 1])
        with made.if_test((bit, 1)):
            made.rz(inner, 1)
        for k in range(0 if angle is None else 12):
            made.rz(angle * k, k % 2)
        made.measure(0, 0)
        return made

    distinct = [circuit(0.1), circuit(0.2), circuit(0.1, wait=16), circuit(0.1, inner=0.2)]
    circuits = [*distinct * 3, circuit(0.1, bit=1), circuit(), circuit()]
    found = templates(circuits)
    assert [t.rows for t in found] == [[0, 1, 4, 5, 8, 9], [2, 6, 10], [3, 7, 11], [12], [13, 14]]
    for template in found[:3]:
        for row, angles in zip(template.rows, template.angles, strict=True):
            assert template.circuit.assign_parameters(angles) == circuits[row]
    assert found[3].circuit is circuits[12]
    first, *rest = found[4].circuit.assign_parameters(found[4].angles[1]).data
    assert (first.name, first.params, rest) == ("rz", [0], list(circuits[14].data))


def test_jobs_with_one_item_a_row_are_still_collected(standin, monkeypatch):
    def as_first_released(rows, shots, label):
        program = qiskit_ibm_runtime.QuantumProgram(shots, passthrough_data={"chunk": label})
        for row in rows:
            program.append_circuit_item(row.template)
        return program

    monkeypatch.setattr(provider, "program_of", as_first_released)
    send(shots=200).collect()
    assert len(standin.jobs[0].program.items) == 4
    assert_counted_once(standin, "run", 200)


def test_learned_noise_on_a_device_is_pickled_and_copied_without_the_token(standin):
    standin.calibrations["tuned"] = standin.props
    device = own_backend("ibm_plain", calibration_id="tuned")
    layers = learning_layers(CIRCUIT, device)
    maps = [PauliLindbladMap.from_list([("ZZ", 0.01)])] * len(layers)
    learned, options = with_learned_noise(device, layers, maps), SMALL | {"shots": 100}
    planned = plan(CIRCUIT, "Z0", learned, **options)
    things = (learned, planned, Estimator(learned, **options))
    pickles = [pickle.dumps(thing) for thing in things]
    assert not any(TOKEN.encode() in content for content in pickles)

    standin.requests.clear()
    assert pickle.loads(pickle.dumps(pickle.loads(pickles[1]))).to_dict() == planned.to_dict()
    copies = [copy.deepcopy(thing) for thing in things]
    assert copies[1].to_dict() == planned.to_dict()
    assert standin.requests == []
    loaded = pickle.loads(pickles[0])
    for twin in (copies[0], copies[2].backend, loaded, pickle.loads(pickles[2]).backend):
        assert twin.source.calibration_id == "tuned"
        assert plan(CIRCUIT, "Z0", twin, **options).to_dict() == planned.to_dict()
    assert send_to(loaded, shots=100).collect().shots == 100
