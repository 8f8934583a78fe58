"""Independent tasks: fit starts, windows, sweep points and simulator batches.

They run in this process, or on Dask inside `using`. Scheduling, and running a lost worker's tasks
again, are Dask's work. This module sees to it that a task gives the same result in both places.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib.metadata
import io
import multiprocessing
import os
import pickle
import re
import sys
import threading
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from pec_denoiser._util.progress import tracked
from pec_denoiser.errors import InputError, MitigationWarning

A = TypeVar("A")
R = TypeVar("R")

_CONNECT_SECONDS = 10.0
#: How long to wait for a result before looking at the cluster's workers again.
_POLL_SECONDS = 10.0
#: Tasks handed to Dask ahead of the one that is awaited: this many a thread, and at least.
_AHEAD, _LEAST_AHEAD = 4, 16
#: A part that several arguments have in common is sent on its own from this many bytes.
_SHARED_BYTES = 16_384

_cluster: ContextVar[_Cluster | None] = ContextVar("cluster", default=None)
#: The warnings of the running task. None, except on a worker.
_heard: ContextVar[list[Warning] | None] = ContextVar("heard", default=None)


def after_fork(function: Callable[[], None]) -> Callable[[], None]:
    """Call `function` in every forked child, which has its parent's locks but not its threads."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


@after_fork
def _keep_qiskit_serial() -> None:
    """Qiskit's Rust code would wait forever for the threads that it started in the parent.

    This is the switch that Qiskit sets in its own forked workers.
    """
    os.environ["QISKIT_IN_PARALLEL"] = "TRUE"
    os.environ.pop("QISKIT_FORCE_THREADS", None)


# The package may be imported for the first time in a worker that is already forked.
if multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork":
    _keep_qiskit_serial()


@after_fork
def _free_cached_properties() -> None:
    """Before Python 3.12 each has a lock, which another thread may have held during the fork."""
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pec_denoiser.")]
    classes = {item for m in modules for item in vars(m).values() if type(item) is type}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, functools.cached_property) and hasattr(member, "lock"):
            member.lock = threading.RLock()


@contextmanager
def using(cluster: Any) -> Iterator[None]:
    """Run the block's tasks on `cluster`, a Dask client, cluster object or scheduler address.

    None changes nothing, and neither does a call from a task that is already on a worker. Tasks
    that are pending when the block ends are cancelled. A client that was passed in stays open.
    """
    if cluster is None or _heard.get() is not None:
        yield
        return
    with _connected(cluster) as client:
        active = _Cluster(client)
        token = _cluster.set(active)
        try:
            yield
        finally:
            _cluster.reset(token)
            active.cancel(list(active.pending))


def run_tasks(function: Callable[[A], R], arguments: Sequence[A], stage: str) -> Iterator[R]:
    """Yield `function(argument)` for each argument, in order.

    Tasks are pure and carry their own seeds, so where they run never changes a result. Only a few
    run ahead of the caller, and a task's error is raised in the place of its result.
    """
    cluster = _cluster.get()
    if cluster is None:
        return tracked((_run(function, argument) for argument in arguments), stage, len(arguments))
    return tracked(cluster.stream(function, arguments, stage), stage, len(arguments))


class _WhileInUse:
    """A setting of the whole process, which holds as long as any thread is inside."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._lock, self._stack, self._users = threading.Lock(), ExitStack(), 0
        after_fork(self._unlock)

    def _unlock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextmanager
def _limit_from_any_thread() -> Iterator[None]:
    """While the thread that set a limit lives, threadpoolctl lets no other thread lift it."""

    def aside(function: Callable[..., R], *given: Any) -> R:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *given).result()

    limits = aside(threadpool_limits, 1, "blas")
    try:
        yield
    finally:
        aside(limits.restore_original_limits)


_process_limit = _WhileInUse(_limit_from_any_thread)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS rounds differently with each number of threads, and an optimiser magnifies the last bit.

    Some libraries have one limit for the process, which must outlast every task that overlaps this
    one, and others a limit for each thread.
    """
    with _process_limit, threadpool_limits(1, user_api="blas"):
        yield


def _run(function: Callable[[A], R], argument: A) -> R:
    with one_blas_thread():
        return function(argument)


@contextmanager
def _connected(cluster: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'Running on a cluster needs Dask. Install the extra: pip install ".[cluster]" in a '
            "clone of pec-denoiser."
        ) from None
    if isinstance(cluster, Client):
        if cluster.status != "running" or cluster.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Give an open, plain one.")
        yield cluster
        return
    address = getattr(cluster, "scheduler_address", cluster)
    if not isinstance(address, str) or not re.fullmatch(r"inproc://.+|.+:\d+", address):
        raise InputError(
            "The cluster must be a Dask client, or a scheduler's address with its port such as "
            f"'tcp://127.0.0.1:8786', not {cluster!r:.60}."
        )
    try:
        client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler could be reached at {address} ({error}). Check the address and "
            "that the scheduler is running, or leave the cluster out to run in this process."
        ) from None
    try:
        yield client
    finally:
        client.close()


class _Cluster:
    """A client, and the tasks that it has been given and has not yet delivered."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.pending: set[Any] = set()

    def stream(self, function: Callable[[A], R], arguments: Sequence[A], stage: str) -> Iterator[R]:
        from distributed import KilledWorker

        parcels = _Parcels(function, arguments, functools.partial(self._submit, "shared", bytes))
        name = stage.lower().replace(" ", "_")
        queue: deque[Any] = deque()
        try:
            ahead = self._ahead()
            for index in range(len(arguments)):
                while True:
                    for later in range(index + len(queue), min(index + ahead, len(arguments))):
                        parcel = parcels.pack(later)
                        queue.append(self._submit(name, _work, _version(), *parcel, rank=later))
                        self.pending.add(queue[-1])
                    if self._finished(queue[0]):
                        break
                    ahead = self._ahead(waiting=True)
                answer, failure = queue[0].result()
                self.pending.discard(queue.popleft())
                result, heard = pickle.loads(answer)
                for warning in heard:
                    warnings.warn(warning, stacklevel=2)
                if failure is not None:
                    raise failure
                yield result
                if index % ahead == 0:
                    ahead = self._ahead()
        except KilledWorker:
            raise InputError(
                f"{stage}: every worker that took one of the tasks died, most likely for want of "
                "memory. Give the workers more memory or fewer threads."
            ) from None
        except Exception as error:
            if isinstance(error, CancelledError) or self.client.status != "running":
                raise InputError(
                    f"{stage}: the Dask scheduler was lost or cancelled the work. Check that it "
                    "is running, and start again."
                ) from error
            raise
        finally:
            self.cancel(list(queue))

    def cancel(self, futures: list[Any]) -> None:
        self.pending.difference_update(futures)
        if futures and self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(futures)

    def _submit(self, name: str, function: Callable[..., Any], *given: Any, rank: int = 0) -> Any:
        # Dask advises scattering large data, but scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning, "distributed")
        key = f"{name}-{uuid.uuid4().hex}"
        return self.client.submit(function, *given, key=key, priority=-rank)

    def _finished(self, future: Any) -> bool:
        try:
            future.exception(timeout=_POLL_SECONDS)  # Waits, and returns a task's error unraised.
        except TimeoutError:
            return False
        return True

    def _ahead(self, *, waiting: bool = False) -> int:
        threads = sum(self.client.nthreads().values())
        if waiting and not threads:
            message = "The Dask cluster has no workers. Waiting for one to join."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return max(_LEAST_AHEAD, _AHEAD * threads)


def _parts(value: Any) -> list[Any]:
    """An argument and its fields, which is where arguments have things in common."""
    if dataclasses.is_dataclass(value):
        return [value, *(getattr(value, field.name) for field in dataclasses.fields(value))]
    return [value, *value] if isinstance(value, tuple) else [value]


class _Parcels:
    """Tasks as bytes. A large part of several tasks is pickled and sent once.

    Dask keeps one copy of an object for all threads of a worker. It therefore gets bytes only,
    from which every task makes objects of its own.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: Sequence[Any], send: Callable[[bytes], Any]
    ) -> None:
        self._parts = [{id(p): p for p in (function, *_parts(a))} for a in arguments]
        self._uses = Counter(key for parts in self._parts for key in parts)
        self._function, self._arguments, self._send = function, arguments, send
        self._sent: dict[int, Any] = {}

    def pack(self, index: int) -> tuple[Any, ...]:
        """The task's bytes, and then the futures of the shared parts that they refer to."""
        import cloudpickle

        places: dict[int, int] = {}
        futures: list[Any] = []
        for key, part in self._parts[index].items():
            if key not in self._sent and self._uses[key] > 1:
                data = cloudpickle.dumps(part)
                self._sent[key] = self._send(data) if len(data) >= _SHARED_BYTES else None
            self._uses[key] -= 1
            future = self._sent[key] if self._uses[key] else self._sent.pop(key, None)
            if future is not None:
                places[key] = len(futures)
                futures.append(future)

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                return places.get(id(value))

        buffer = io.BytesIO()
        Packer(buffer).dump((self._function, self._arguments[index]))
        return buffer.getvalue(), *futures


@functools.cache
def _version() -> str:
    try:
        return importlib.metadata.version("pec-denoiser")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


@contextmanager
def _warnings_to_tasks() -> Iterator[None]:
    """Hand each of this package's warnings to the task that raised it, not to a worker's log."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def route(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            heard = _heard.get()
            if heard is not None and issubclass(category, MitigationWarning):
                heard.append(message)
            else:
                show(message, category, *place, **more)

        warnings.showwarning = route
        warnings.simplefilter("always", MitigationWarning)
        yield


_forwarding = _WhileInUse(_warnings_to_tasks)


def _work(version: str, parcel: bytes, *shared: bytes) -> tuple[bytes, InputError | None]:
    """Run a task on a worker: its result with its warnings, and its refusal if it made one.

    A refusal is an answer, which Dask should not log as a crash. Other errors pass through Dask,
    which keeps their tracebacks.
    """
    import cloudpickle

    heard: list[Warning] = []

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return parts[place]

    def run() -> Any:
        _heard.set(heard)
        function, argument = Unpacker(io.BytesIO(parcel)).load()
        with _forwarding:
            return _run(function, argument)

    try:
        if version != _version():
            raise InputError(
                f"A worker has pec-denoiser {_version()}, but this process has {version}. "
                "Install the same version on every machine."
            )
        parts = [pickle.loads(data) for data in shared]
        return cloudpickle.dumps((Context().run(run), heard)), None
    except InputError as refusal:
        return cloudpickle.dumps((None, heard)), refusal
