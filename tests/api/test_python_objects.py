"""Public objects are pickled and copied, and calls work in threads and in worker processes."""

import copy
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator

import pec_denoiser as pec
from pec_denoiser import Estimator, InputError, analysis, depolarizing, mitigate, plan, submit
from pec_denoiser._util.ibm_account import named_backend
from pec_denoiser.errors import Unfinished
from pec_denoiser.runs.directory import Busy
from tests.execution.client import TOKEN
from tests.execution.conftest import standin  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
NOISE = depolarizing(0.02)
JOB = {"method": "folded", "shots": 2000, "seed": 3}


def pickled(value):
    return pickle.loads(pickle.dumps(value))


every_way = pytest.mark.parametrize("twin", [pickled, copy.copy, copy.deepcopy])


def pair(angle=0.8):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    return circuit


def values(estimator):
    return tuple(estimator.run([(pair(), ["IZ", "XX"])]).result()[0].data.evs)


@every_way
def test_plans_results_denoisers_and_backends(twin):
    result, planned = mitigate(pair(), "Z0", NOISE, **JOB), plan(pair(), "Z0", NOISE, **JOB)
    assert twin(result).to_dict() == result.to_dict()
    assert twin(planned).to_dict() == planned.to_dict()
    assert list(twin(planned).to_circuits()) == list(planned.to_circuits())
    assert twin(planned.forecasts[0]).stds.tolist() == planned.stds.tolist()
    again = mitigate(pair(), "Z0", twin(NOISE), denoiser=twin(planned.denoiser), **JOB)
    assert again.values.tolist() == result.values.tolist()


@every_way
def test_a_backend_with_learned_noise(twin):
    device = named_backend("fake_manila")
    layers = pec.learning_layers(pair(), device)
    maps = [PauliLindbladMap.from_list([("X" * len(box.qubits), 0.03)]) for box in layers]
    learned = pec.with_learned_noise(device, layers, maps)
    planned = plan(pair(), "Z0", learned, **JOB)
    assert plan(pair(), "Z0", twin(learned), **JOB).to_dict() == twin(planned).to_dict()


@every_way
def test_errors_and_what_analysis_returns(twin):
    for kind in (InputError, Unfinished, Busy, pec.MitigationWarning):
        assert (type(found := twin(kind("why"))), str(found)) == (kind, "why")
    chain = pec.trotter_circuit(qubits=2, time=0.3, steps=1)
    denoiser = pec.fit(chain, NOISE, depth=1, starts=1)
    for found in (
        analysis.distributions(denoiser),
        analysis.epsilon(chain, NOISE, denoiser=twin(denoiser)),
        analysis.spectrum(chain, NOISE),
        analysis.expectation(chain, "Z0", NOISE),
    ):
        np.testing.assert_equal(twin(found), found)


@every_way
def test_a_run_goes_on_with_the_simulator_that_its_directory_cannot_hold(twin, tmp_path):
    backend = AerSimulator(noise_model=NOISE.noise_model)
    run = submit(pair(), "Z0", backend, tmp_path, **JOB)
    twin(run).add_shots(1000)
    pec.Run(tmp_path, backend).add_shots(500)
    assert run.collect().shots == 3500
    with pytest.raises(InputError, match="is another"):
        pec.Run(tmp_path, NOISE)


def test_objects_of_a_run_at_ibm(standin):  # noqa: F811
    backend, job = named_backend("ibm_loop"), {"method": "none", "shots": 200}
    run = submit(pair(), "Z0", backend, "run", confirm=True, **job)
    assert pickled(run).collect().shots == copy.deepcopy(run).collect().shots == 200
    planned = plan(pair(), "Z0", backend, **job)
    assert pickled(planned).to_dict() == copy.deepcopy(planned).to_dict() == planned.to_dict()
    estimator = Estimator(backend, confirm=True, **job)
    assert values(pickled(estimator))[0] > 0.3
    assert not any(TOKEN.encode() in pickle.dumps(item) for item in (run, planned, estimator))


@every_way
def test_a_copied_estimator_repeats_shots_only_under_a_seed(twin, tmp_path):
    free = Estimator(NOISE, method="folded", shots=10**7, directory=tmp_path)
    assert len({values(twin(free)), values(twin(free)), values(free)}) == 3
    seeded = Estimator(NOISE, method="folded", shots=10**7, seed=1)
    first, copied = values(seeded), twin(seeded)
    assert values(copied) == values(seeded) != first


@every_way
def test_an_estimators_job_and_its_result(twin):
    estimator = Estimator(NOISE, **JOB)
    job = estimator.run([(pair(), ["IZ", "XX"])])
    for found in (twin(job).result(), twin(job.result())):
        np.testing.assert_equal(dict(found[0].data), dict(job.result()[0].data))
        np.testing.assert_equal(found[0].metadata, job.result()[0].metadata)
    with pytest.raises(InputError, match="max_shots"):
        twin(estimator.run([(pair(), "ZZ")], precision=1e-9)).result()


def test_threads_get_what_one_thread_gets(tmp_path):
    estimator = Estimator(NOISE, method="folded", shots=10**7, seed=1)
    run, alone = submit(pair(), "Z0", NOISE, tmp_path, **JOB), copy.copy(estimator)

    def work(number):
        noise, route = depolarizing(0.011 + number / 100), ("fast", "literal")[number % 2]
        found = mitigate(pair(number / 5), "Z0", noise, route=route, **JOB)
        return found.values[0], run.collect().values[0]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(6), timeout=120))
        shared = set(pool.map(values, [estimator] * 6, timeout=120))
    assert together == [work(number) for number in range(6)]
    assert shared == {values(alone) for _ in range(6)} and len(shared) == 6


def test_forked_and_spawned_workers_of_a_parent_that_has_worked():
    """The script's process uses Aer's and Qiskit's threads first; workers.py has the checks."""
    script = Path(__file__).with_name("workers.py")
    threads = {"OMP_NUM_THREADS": "2", "RAYON_NUM_THREADS": "2"}
    with subprocess.Popen(
        [sys.executable, script],
        env=os.environ | threads,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=240)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == 0 and output.endswith("fork\nspawn\n"), output
