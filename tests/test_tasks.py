"""Tasks in this process, and the clusters that are refused."""

import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy  # noqa: F401  Loads the BLAS whose threads are counted.
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pec_denoiser import InputError
from pec_denoiser._util import progress
from pec_denoiser._util.tasks import run_tasks, using
from pec_denoiser.errors import ExecutionError, collecting, warn


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_tasks_run_only_when_asked_for_and_report_progress():
    ran, reports = [], []
    with using(None), progress.listening(lambda *report: reports.append(report)):
        results = run_tasks(lambda k: ran.append(k) or -k, [3, 1, 2], "Counting")
        assert (next(results), ran) == (-3, [3])
        assert list(results) == [-1, -2]
    assert reports == [("Counting", done, 3) for done in range(4)]


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends: while it lives, threadpoolctl may obey no other."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    assert max(blas_threads()) > 1
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


def test_a_task_has_one_blas_thread_and_its_caller_keeps_its_own(two_blas_threads):
    before = blas_threads()
    for inside in run_tasks(blas_threads, [0, 1], "Counting"):
        assert (inside, blas_threads()) == ({1}, before)


def test_a_task_that_ends_does_not_give_blas_threads_to_one_that_runs(two_blas_threads):
    entered, leave = threading.Event(), threading.Event()

    def first(_):
        entered.set()
        leave.wait(30)

    def second(_):
        leave.set()
        thread.join()
        return blas_threads()

    thread = threading.Thread(target=lambda: list(run_tasks(first, [0], "First")))
    thread.start()
    entered.wait(30)
    assert list(run_tasks(second, [0], "Second")) == [{1}]
    assert max(blas_threads()) > 1


def test_a_closed_port_is_named_in_the_error(monkeypatch):
    monkeypatch.setattr("pec_denoiser._util.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(ExecutionError, match=f"could be reached at {address}"), using(address):
            pass


@pytest.mark.parametrize("cluster", ["", "127.0.0.1", 8786, True, ["127.0.0.1:1"]])
def test_what_is_no_address_is_refused(cluster):
    with pytest.raises(InputError, match="address with its port"), using(cluster):
        pass


def test_missing_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install "\.\[cluster\]"'), using("127.0.0.1:1"):
        pass


def test_small_tasks_keep_their_order_and_bring_back_their_warnings():
    def task(number):
        warn([str(number)])
        return number**2

    with collecting() as collected:
        assert list(run_tasks(task, range(40), "Squares", small=True)) == [k**2 for k in range(40)]
    assert sorted(map(int, collected)) == list(range(40))


def test_a_small_task_that_fails_stops_those_that_have_not_begun():
    begun = []

    def task(number):
        begun.append(number)
        if number == 2:
            raise InputError("task 2")
        time.sleep(0.01)
        return number

    results = run_tasks(task, range(2000), "Failing", small=True)
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(InputError, match="task 2"):
        next(results)
    assert len(begun) < 2000
