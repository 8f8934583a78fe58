"""Independent tasks: fit starts, windows, sweep points and simulator batches.

They run in this process, or on a Dask cluster inside `using`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.progress import tracked
from pec_denoiser._util.threads import in_threads
from pec_denoiser.errors import InputError

A = TypeVar("A")
R = TypeVar("R")

#: So few tasks run one after another, and leave the threads to their kernels.
_FEW_TASKS = 16

#: Runs tasks on the cluster in use, if there is one.
_stream: ContextVar[Callable[..., Iterator[Any]] | None] = ContextVar("stream", default=None)
_on_worker = ContextVar("on_worker", default=False)


@contextmanager
def using(cluster: Any) -> Iterator[None]:
    """Run the block's tasks on `cluster`, a Dask client, cluster object or scheduler address.

    None changes nothing, and neither does a call from a task that is already on a worker.
    """
    if cluster is None or _on_worker.get():
        yield
        return
    if find_spec("distributed") is None:
        raise InputError(
            'Running on a cluster needs Dask. Install the extra: pip install ".[cluster]" in a '
            "clone of pec-denoiser."
        )
    from pec_denoiser._util.cluster import connected

    with connected(cluster, _run_on_worker) as scheduler, _holding(_stream, scheduler.stream):
        yield


def on_cluster() -> bool:
    """Whether tasks go to a cluster."""
    return _stream.get() is not None


def run_tasks(
    function: Callable[[A], R], arguments: Sequence[A], stage: str, *, small: bool = False
) -> Iterator[R]:
    """Yield `function(argument)` for each argument, in order.

    Tasks are pure and carry their own seeds, so where they run never changes a result. Only a few
    run ahead of the caller, and a task's error is raised in the place of its result. A task gives
    its warnings through `errors.warn`, which brings them back from a worker.

    Args:
        small: whether each task takes so little memory that several may run at once in threads,
            and all results may be held.
    """
    if (stream := _stream.get()) is not None:
        return tracked(stream(function, arguments, stage), stage, len(arguments))
    threaded = small and len(arguments) > _FEW_TASKS and not _on_worker.get()
    results = (in_threads if threaded else map)(partial(_run, function), arguments)
    return tracked(results, stage, len(arguments))


@one_blas_thread()
def _run(function: Callable[[A], R], argument: A) -> R:
    try:
        return function(argument)
    except MemoryError as error:  # The estimates that are checked beforehand can fall short.
        raise InputError(
            f"The memory ran out ({error}). Lower `window`, `max_strings` or `shots`, or give the "
            "process more memory."
        ) from None


def _run_on_worker(function: Callable[[A], R], argument: A) -> R:
    """Run one task for a cluster. The tasks that it starts stay on its worker."""
    with _holding(_on_worker, True), _holding(_stream, None):
        return _run(function, argument)


@contextmanager
def _holding(variable: ContextVar[A], value: A) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
