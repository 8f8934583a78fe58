"""Tasks on a real Dask cluster: two worker processes of two threads each, on loopback."""

import json
import os
import signal
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

from pec_denoiser import (
    InputError,
    MitigationWarning,
    depolarizing,
    fit,
    mitigate,
    plan,
    trotter_circuit,
)
from pec_denoiser._util.cache import forget
from pec_denoiser._util.tasks import run_tasks, using
from pec_denoiser.cli import main
from pec_denoiser.errors import ExecutionError, warn

# Dask swallows the guard's error when it probes for its own address, so attempts are noted too.
GUARD = """
from tests import conftest

def noted(host, check=conftest.require_loopback):
    try:
        check(host)
    except OSError:
        with open({log!r}, "a") as log:
            print(host, file=log)
        raise

conftest.require_loopback = noted
"""


class Watch(SchedulerPlugin):
    """Counts how often each task is handed to a worker, and calls `after` when one is done."""

    def __init__(self):
        self.started, self.after = Counter(), None

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "processing":
            self.started[key] += 1
        if finish == "memory" and self.after is not None:
            self.after()

    def count(self, stage):
        return sum(key.startswith(f"{stage}-") for key in list(self.started))


@contextmanager
def local_cluster(workers, **options):
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        **options,
    ) as started:
        yield started


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    log = folder / "refused.txt"
    settings = {
        "temporary-directory": str(folder),
        # The workers' BLAS has more threads than this process's, as on a larger machine.
        "distributed.nanny.pre-spawn-environ.OPENBLAS_NUM_THREADS": 2,
    }
    with dask.config.set(settings), local_cluster(2, preload=[GUARD.format(log=str(log))]) as made:
        yield made
    assert not log.exists(), log.read_text()


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


@pytest.fixture
def watch(cluster):
    plugin = Watch()
    cluster.scheduler.add_plugin(plugin, name="watch")
    yield plugin
    cluster.scheduler.remove_plugin("watch")


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def nap(seconds):
    time.sleep(seconds)
    return seconds, os.getpid()


def test_results_come_in_order_from_other_processes(client):
    naps = [0.3, 0.0, 0.2, 0.1, 0.01, 0.02]
    with using(client):
        slept, processes = zip(*run_tasks(nap, naps, "Napping"), strict=True)
        assert list(run_tasks(nap, [], "Napping")) == []
    assert list(slept) == naps
    assert os.getpid() not in processes
    assert client.status == "running"
    assert next(run_tasks(nap, [0], "Napping"))[1] == os.getpid()


def test_only_a_few_tasks_run_ahead_and_results_are_freed(cluster, client, watch):
    with using(client):
        for done, value in enumerate(run_tasks(abs, range(-60, 0), "Counting"), 1):
            assert value == 61 - done
            if done == 1:
                time.sleep(0.3)
            assert watch.count("counting") <= done + 16
        eventually(lambda: not cluster.scheduler.tasks)


class Job(NamedTuple):
    scratch: np.ndarray
    mark: int


def scribble(job):
    seen = job.scratch[0]
    job.scratch[0] = job.mark
    time.sleep(0.02)
    return seen, job.scratch[0]


def test_a_common_part_is_sent_once_and_never_shared_between_tasks(client, watch, monkeypatch):
    sent, submit = [], client.submit

    def weighed(function, *given, **options):
        sent.extend(len(part) for part in given if isinstance(part, bytes))
        return submit(function, *given, **options)

    monkeypatch.setattr(client, "submit", weighed)
    scratch = np.zeros(200_000)
    with using(client):
        found = list(run_tasks(scribble, [Job(scratch, k) for k in range(1, 25)], "Scribbling"))
    assert found == [(0, k) for k in range(1, 25)]
    assert scratch.nbytes < sum(sent) < 1.1 * scratch.nbytes


def test_tasks_inside_a_task_stay_in_its_worker(cluster, watch):
    def outer(address):
        with using(address):
            return {os.getpid(), *(pid for _, pid in run_tasks(nap, [0] * 4, "Inner"))}

    with using(cluster):
        found = list(run_tasks(outer, [cluster.scheduler_address] * 5, "Outer"))
    assert [len(processes) for processes in found] == [1] * 5
    assert (watch.count("outer"), watch.count("inner")) == (5, 0)


@pytest.mark.parametrize("kind", [InputError, ZeroDivisionError, OSError, TimeoutError])
def test_the_first_error_arrives_as_itself_in_its_place(client, kind):
    def fail(k):
        time.sleep(0.2 * (k == 1))
        if k:
            raise kind(f"number {k}")
        return k

    with using(client):
        results = run_tasks(fail, range(4), "Failing")
        assert next(results) == 0
        with pytest.raises(kind, match=r"^number 1$") as caught:
            next(results)
    assert caught.type is kind


def test_warnings_reach_the_caller(client):
    def doubt(k):
        time.sleep(0.02)
        warn([f"doubt {k % 2}"])

    with using(client), pytest.warns(MitigationWarning) as heard:
        list(run_tasks(doubt, range(10), "Doubting"))
    assert [str(warning.message) for warning in heard] == ["doubt 0", "doubt 1"] * 5


def test_a_large_task_leaves_the_warning_filters_alone(client):
    with using(client), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        before = list(warnings.filters), warnings.showwarning
        assert list(run_tasks(len, [bytes(11_000_000)], "Measuring")) == [11_000_000]
        assert (warnings.filters, warnings.showwarning) == before


def test_another_version_on_the_workers_is_refused(client, monkeypatch):
    monkeypatch.setattr("pec_denoiser._util.cluster.__version__", "0.0.1")
    with using(client), pytest.raises(InputError, match=r"this process has 0\.0\.1"):
        list(run_tasks(abs, [1], "Counting"))


@pytest.mark.parametrize("moment", ["waiting", "between results"])
def test_an_interrupt_cancels_what_is_pending(cluster, client, watch, tmp_path, moment):
    def mark(k):
        (tmp_path / str(k)).touch()
        time.sleep(0.5 * (k > 0))

    def interrupt():
        watch.after = None
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), using(client):
        results = run_tasks(mark, range(100), "Marking")
        next(results)
        if moment == "between results":
            raise KeyboardInterrupt
        watch.after = interrupt
        list(results)
    eventually(lambda: not cluster.scheduler.tasks)
    time.sleep(1.1)
    assert len(list(tmp_path.iterdir())) < 16


def test_an_empty_cluster_is_pointed_out_and_a_lost_one_is_an_error(monkeypatch):
    monkeypatch.setattr("pec_denoiser._util.cluster._POLL_SECONDS", 0.1)
    with local_cluster(0) as empty, using(empty.scheduler_address), warnings.catch_warnings():
        warnings.filterwarnings("error", "The Dask cluster has no workers")
        with pytest.raises(RuntimeWarning, match="no workers"):
            list(run_tasks(abs, [1], "Counting"))
        warnings.filterwarnings("always", "The Dask cluster has no workers")
        warnings.showwarning = lambda *_, **__: empty.close()
        with pytest.raises(ExecutionError, match="scheduler was lost"):
            list(run_tasks(abs, [1], "Counting"))


def both_ways(call, client):
    found = []
    for where in (None, client):
        forget()
        found.append(call(cluster=where))
    return found


@pytest.mark.parametrize("options", [{}, {"bond_dimension": 8}], ids=["dense", "tensor"])
def test_starts_give_the_same_denoiser(client, watch, options):
    circuit = trotter_circuit(3, 0.3, 2, periodic=False)
    here, there = both_ways(
        lambda **where: fit(circuit, depolarizing(0.01), starts=2, **options, **where), client
    )
    assert here == there
    assert watch.count("fitting") == 2


@pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
def test_windows_give_the_same_plan(client, watch):
    circuit = trotter_circuit(13, 0.6, 2, model="kicked-ising", periodic=False)
    arguments = (circuit, ["Z0", "Z7", "X3 X4"], depolarizing(0.01))
    here, there = both_ways(
        lambda **where: plan(*arguments, method="folded", window=4, seed=1, **where), client
    )
    assert here.denoiser == there.denoiser
    assert (here.biases.tolist(), here.stds.tolist()) == (
        there.biases.tolist(),
        there.stds.tolist(),
    )
    assert watch.count("fitting_windows") >= 3


@pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
@pytest.mark.parametrize("route", ["fast", "literal"])
def test_simulator_batches_give_the_same_values(client, watch, route):
    arguments = (trotter_circuit(3, 0.5, 2, periodic=False), ["Z1", "X0"], depolarizing(0.02))
    options = {"method": "sampled", "shots": 2000, "seed": 5, "starts": 1, "route": route}
    here, there = both_ways(lambda **where: mitigate(*arguments, **options, **where), client)
    assert here.to_dict() == there.to_dict()
    assert watch.count("running_circuits") >= 1


JOB = """
seed = 7
[circuit]
model = "heisenberg"
qubits = 3
periodic = false
time = 0.5
steps = 2
state = "neel"
[backend]
depolarizing = 0.01
[denoiser]
method = "sampled"
objective = "frobenius"
depth = 1
starts = 1
[estimate]
observables = ["Z1", "Z0 Z1"]
shots = 2000
"""


def test_a_sweep_survives_the_loss_of_a_worker(cluster, client, watch, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(JOB)
    axes = ["--set", "backend.depolarizing=0.005,0.01,0.02", "--set", "circuit.time=0.2,0.4,0.6"]

    def sweep(name, *flags):
        forget()
        command = ["sweep", str(tmp_path / "job.toml"), "--task", "run", "--cold", *axes]
        with pytest.raises(SystemExit) as ended:
            main([*flags, *command, "--out", str(tmp_path / name), "--json"])
        assert ended.value.code == 0
        return json.loads(capsys.readouterr().out)

    processes, lost = {nanny.worker_address: nanny.pid for nanny in cluster.workers.values()}, []

    def end_a_busy_worker():
        if watch.count("sweeping") and not lost:
            busy = max(cluster.scheduler.workers.values(), key=lambda state: len(state.processing))
            lost.extend(task.key for task in busy.processing)
            if lost:
                os.kill(processes[busy.address], signal.SIGKILL)

    here = sweep("here")
    watch.after = end_a_busy_worker
    there = sweep("there", "--scheduler", cluster.scheduler_address)

    assert any(key.startswith("sweeping") and watch.started[key] > 1 for key in lost)
    assert (there["computed"], watch.count("sweeping"), len(there["rows"])) == (9, 9, 18)
    assert there["rows"] == here["rows"]


def test_a_task_that_ends_every_worker_is_an_error(cluster, client, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    with using(client), pytest.raises(ExecutionError, match="Exiting: every worker"):
        list(run_tasks(os._exit, [1], "Exiting"))
