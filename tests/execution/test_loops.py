"""An `Estimator` on a device: one run for a call, and what its calls have in common."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator

from pec_denoiser import Estimator, InputError, Run, depolarizing, imperfect, mitigate
from pec_denoiser._util.ibm_account import named_backend
from tests.execution.device import Device
from tests.execution.test_ibm import with_ibms_limits

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
PLAIN = {"method": "none", "shots": 100, "seed": 1, "confirm": True, "directory": "kept"}


def ansatz():
    circuit, angle = QuantumCircuit(2), Parameter("t")
    circuit.ry(0.9, 0)
    circuit.rzz(angle, 0, 1)
    circuit.ry(angle, 1)
    circuit.cx(0, 1)
    return circuit


def values_of(estimator, *angles, observables=(["IZ"], ["ZZ"])):
    pub = (ansatz(), list(observables), np.reshape(angles, (-1, 1)))
    (found,), (exact,) = (e.run([pub]).result() for e in (estimator, StatevectorEstimator()))
    stated = np.hypot(found.data.stds, found.metadata["biases"])
    assert np.all(np.abs(found.data.evs - exact.data.evs) < 4 * stated)
    return found, stated


def test_many_values_make_one_job_at_ibm_with_one_calibration(standin, monkeypatch):
    with_ibms_limits(standin, monkeypatch)
    bills, options = [], {"default_precision": 0.04, "max_bases": 1, "seed": 1, "directory": "kept"}
    backend = named_backend("ibm_plain")
    estimator = Estimator(backend, confirm=lambda bill: bills.append(bill) or True, **options)
    found, stated = values_of(estimator, 0.3, 0.8, 2.6)
    assert stated.max() < 0.06
    (job,), (folder,) = standin.jobs, Path("kept").iterdir()
    shots = job.program.shots * sum(item.size() for item in job.program.items)
    assert shots == found.metadata["shots"] == estimator.shots_spent
    assert [bill.split()[0] for bill in bills] == [f"{shots:,}"]

    whole = Run(folder).collect()
    assert whole.labels[2:4] == ("1: Z0", "1: Z0 Z1")
    assert whole.values.tolist() == found.data.evs.T.ravel().tolist()
    # The circuits of all values have one template, and so one item.
    depths = [item.circuit.count_ops().get("cz") for item in job.program.items]
    assert depths.count(3) == 1
    assert Run(folder).estimate("Z1").labels == ("0: Z1", "1: Z1", "2: Z1")
    with pytest.raises(InputError, match="different job: other circuits, parameter values"):
        values_of(Estimator(backend, **options), 0.3, 0.8, 2.7)


def test_a_calibration_serves_later_calls_until_it_is_too_old(tmp_path):
    def script(lifetime, directory):
        device = imperfect(depolarizing(0.02), qubits=2, seed=1)
        options = {"shots": 6000, "max_bases": 1, "seed": 1, "confirm": True}
        estimator = Estimator(device, calibration_lifetime=lifetime, directory=directory, **options)
        found = [values_of(estimator, *angles)[0] for angles in ([0.3, 0.9], [0.5])]
        return device.shots_used, found, [Run(f).calibration for f in sorted(directory.iterdir())]

    used, found, (first, second) = script(3600, tmp_path / "long")
    assert first.to_json() == second.to_json()
    assert used == sum(each.metadata["shots"] for each in found) < 3 * 6000 - first.shots / 2
    # Run again when the calibration has expired, the script still finds all its shots on disk.
    used, again, _ = script(0, tmp_path / "long")
    assert used == 0 and again[1].data.evs.tolist() == found[1].data.evs.tolist()
    first, second = script(0, tmp_path / "short")[2]
    assert first.to_json() != second.to_json()


def test_pubs_run_together_if_they_use_the_same_couplers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flip, bills = QuantumCircuit(1), []
    flip.x(0)
    estimator = Estimator(Device(), **PLAIN | {"confirm": lambda b: bills.append(b) or True})
    pubs = [(ansatz(), "ZZ", [0.0]), (flip, "Z"), (ansatz(), "ZZ", [[np.pi]] * 2)]
    found = estimator.run(pubs).result()
    assert [bill.split()[0] for bill in bills] == ["300", "100"]
    assert [each.metadata["shots"] for each in found] == [100, 100, 200]
    assert found[0].data.evs > 0.5 and found[1].data.evs < -0.5 and max(found[2].data.evs) < -0.5


def test_the_total_of_shots_is_capped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    device = Device()
    for backend in (depolarizing(0.01), device):
        estimator = Estimator(backend, max_total_shots=350, **PLAIN | {"directory": None})
        estimator.run([(ansatz(), "ZZ", [[0.1], [0.2], [0.3]])]).result()
        for each in (estimator, copy.copy(estimator)):
            with pytest.raises(InputError, match="spent 300 shots, and 100 more are over max_tot"):
                each.run([(ansatz(), "ZZ", [0.4])]).result()
    assert device.shots_used == 300
    with pytest.raises(InputError, match="max_total_qpu_seconds cannot be kept"):
        Estimator(device, max_total_qpu_seconds=60)
    with pytest.raises(InputError, match="'calibration_lifetime'"):
        Estimator(device, calibration_lifetime=-1)


def test_the_total_of_qpu_time_counts_failed_jobs_too(standin):
    estimator = Estimator(named_backend("ibm_loop"), max_total_qpu_seconds=11, **PLAIN)
    standin.script = ["fail"]
    for _ in range(2):
        estimator.run([(ansatz(), "ZZ", [0.1])]).result()
    # The stand-in charges 2 s a job, and each job may use what is left.
    assert [job.request["cost"] for job in standin.jobs] == [11, 9, 7]
    with pytest.raises(InputError, match="spent 6 s of QPU time, and about 6 s more"):
        estimator.run([(ansatz(), "ZZ", [0.1])]).result()
    assert (len(standin.jobs), estimator.qpu_seconds_spent) == (3, 6)


@pytest.mark.parametrize("cap", [None, 100])
def test_a_session_stays_open_between_calls(standin, cap):
    def call():
        estimator.run([(ansatz(), "ZZ", [0.1])]).result()

    backend = named_backend("ibm_loop")
    with Estimator(backend, mode="session", max_total_qpu_seconds=cap, **PLAIN) as estimator:
        call()
        pickle.loads(pickle.dumps(estimator)).close()
        call()
        (session,) = standin.batches.values()
        assert (session["mode"], session.get("max_ttl")) == ("dedicated", cap)
        session["accepting_jobs"] = False
        if cap:
            with pytest.raises(InputError, match="IBM has ended the session"):
                call()
        else:
            call()
    used = [job.request["session_id"] for job in standin.jobs]
    assert used == ["batch0"] * 2 + ["batch1"] * (not cap)
    assert not any(session["accepting_jobs"] for session in standin.batches.values())


def test_a_single_run_closes_its_session(standin):
    bills, circuit = [], ansatz().assign_parameters([0.1])
    options = PLAIN | {"confirm": lambda bill: bills.append(bill) or True, "max_qpu_seconds": 30}
    mitigate(circuit, "ZZ", named_backend("ibm_loop"), mode="session", **options)
    (session,) = standin.batches.values()
    assert (session["mode"], session["max_ttl"], session["accepting_jobs"]) == (
        "dedicated",
        30,
        False,
    )
    assert "also charges the time between jobs" in bills[0]
