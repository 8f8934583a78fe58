"""Tasks on a Dask cluster. Loaded only when a cluster is given.

Scheduling, and running a lost worker's tasks again, are Dask's work. This module sees to it that a
task gives the same result and the same warnings there as in the caller's process.
"""

from __future__ import annotations

import dataclasses
import pickle
import re
import threading
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker

from pec_denoiser import __version__
from pec_denoiser._util.pickling import dumps_without, loads_with
from pec_denoiser.errors import ExecutionError, InputError, collecting, warn

#: A scheduler that is running answers well within this many seconds.
_CONNECT_SECONDS = 10.0
#: How long to wait for a result before looking at the cluster's workers again.
_POLL_SECONDS = 10.0
#: Tasks handed to Dask ahead of the awaited one: so many for each worker thread, and at least so
#: many. That keeps the workers busy while only a few results wait in memory.
_AHEAD_PER_THREAD, _LEAST_AHEAD = 4, 16
#: A part that several tasks have in common is sent once if it has this many bytes. For a smaller
#: one the extra message costs more than the copies.
_SHARED_BYTES = 16_384
#: Dask advises scattering large inputs, but scattered data is lost with its worker.
_NO_SIZE_ADVICE = {"distributed.admin.large-graph-warning-threshold": "1 PiB"}
_submitting = threading.Lock()


@contextmanager
def connected(cluster: Any, run: Callable[..., Any]) -> Iterator[Scheduler]:
    """Cancels the tasks that are pending at the end. A client that was passed in stays open.

    Args:
        run: what a worker calls, with a task's function and argument.
    """
    with ExitStack() as stack:
        client = (
            cluster
            if isinstance(cluster, Client)
            else stack.enter_context(closing(_client(cluster)))
        )
        if client.status != "running" or client.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Give an open, plain one.")
        scheduler = Scheduler(client, run)
        stack.callback(scheduler.cancel, scheduler.pending)
        yield scheduler


def _client(cluster: Any) -> Client:
    address = getattr(cluster, "scheduler_address", cluster)
    if not isinstance(address, str) or not re.fullmatch(r"inproc://.+|.+:\d+", address):
        raise InputError(
            "The cluster must be a Dask client, or a scheduler's address with its port such as "
            f"'tcp://127.0.0.1:8786', not {cluster!r:.60}."
        )
    try:
        return Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ExecutionError(
            f"No Dask scheduler could be reached at {address} ({error}). Check the address and "
            "that the scheduler is running, or leave the cluster out to run in this process."
        ) from None


class Scheduler:
    """A client, and the tasks that it has been given and has not yet delivered."""

    def __init__(self, client: Client, run: Callable[..., Any]) -> None:
        self.client, self._run = client, run
        self.pending: set[Future] = set()

    def stream(
        self, function: Callable[..., Any], arguments: Sequence[Any], stage: str
    ) -> Iterator[Any]:
        """Yield `function(argument)` for each argument, in order."""
        tasks = enumerate(self._pickled(function, arguments))
        name = stage.lower().replace(" ", "_")
        queue: deque[Future] = deque()
        try:
            ahead = self._ahead()
            for done in range(len(arguments)):
                while True:
                    for rank, task in islice(tasks, max(0, ahead - len(queue))):
                        queue.append(self._submit(name, _work, __version__, *task, rank=rank))
                        self.pending.add(queue[-1])
                    with suppress(TimeoutError):
                        queue[0].exception(_POLL_SECONDS)  # Waits, and raises no task's error.
                        break
                    ahead = self._ahead(waiting=True)
                result, messages, refusal = queue[0].result()
                self.pending.discard(queue.popleft())
                warn(messages)
                if refusal is not None:
                    raise refusal
                yield pickle.loads(result)
                if done % ahead == 0:
                    ahead = self._ahead()
        except KilledWorker:
            raise ExecutionError(
                f"{stage}: every worker that took one of the tasks died, most likely for want of "
                "memory. Give the workers more memory or fewer threads."
            ) from None
        except Exception as error:
            if isinstance(error, CancelledError) or self.client.status != "running":
                raise ExecutionError(
                    f"{stage}: the Dask scheduler was lost or cancelled the work. Check that it "
                    "is running, and start again."
                ) from error
            raise
        finally:
            self.cancel(queue)

    def cancel(self, futures: Collection[Future]) -> None:
        if futures and self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(list(futures))
        self.pending -= set(futures)

    def _submit(
        self, name: str, function: Callable[..., Any], *given: Any, rank: int = 0
    ) -> Future:
        with _submitting, dask.config.set(_NO_SIZE_ADVICE):
            key = f"{name}-{uuid.uuid4().hex}"
            return self.client.submit(function, *given, key=key, priority=-rank)

    def _ahead(self, *, waiting: bool = False) -> int:
        threads = sum(self.client.nthreads().values())
        if waiting and not threads:
            message = "The Dask cluster has no workers. Waiting for one to join."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return max(_LEAST_AHEAD, _AHEAD_PER_THREAD * threads)

    def _pickled(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Iterator[tuple]:
        """Each task's bytes, followed by the futures of the large parts that it shares with others.

        Dask keeps one copy of an object for all threads of a worker. It therefore gets bytes only,
        from which every task makes objects of its own.
        """
        parts = [{id(p): p for p in (function, *_parts(argument))} for argument in arguments]
        uses = Counter(key for held in parts for key in held)
        sent: dict[int, Future | None] = {}
        for argument, held in zip(arguments, parts, strict=True):
            shared = {}
            for key, part in held.items():
                if key not in sent and uses[key] > 1:
                    data = cloudpickle.dumps(part)
                    large = len(data) >= _SHARED_BYTES
                    sent[key] = self._submit("shared", bytes, data) if large else None
                uses[key] -= 1
                if (future := sent[key] if uses[key] else sent.pop(key, None)) is not None:
                    shared[key] = future
            apart = [held[key] for key in shared]
            task = self._run, function, argument
            yield dumps_without(task, apart, cloudpickle.Pickler), *shared.values()


def _parts(value: Any) -> list[Any]:
    """An argument and its fields, which is where arguments have things in common."""
    if dataclasses.is_dataclass(value):
        return [value, *(getattr(value, field.name) for field in dataclasses.fields(value))]
    return [value, *value] if isinstance(value, tuple) else [value]


def _work(version: str, task: bytes, *shared: bytes) -> tuple[bytes, list[str], InputError | None]:
    """Run a task on a worker: its pickled result, its warnings, and its `InputError` if any.

    That error is an answer, which Dask should not log as a crash. Other errors pass through Dask,
    which keeps their tracebacks.
    """
    with collecting() as messages:
        try:
            if version != __version__:
                raise InputError(
                    f"A worker has pec-denoiser {__version__}, but this process has {version}. "
                    "Install the same version on every machine."
                )
            run, function, argument = loads_with(task, [pickle.loads(part) for part in shared])
            return cloudpickle.dumps(run(function, argument)), messages, None
        except InputError as refusal:
            return b"", messages, refusal
