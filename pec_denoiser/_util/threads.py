"""A small thread pool for kernels that release the interpreter lock.

Numba's own pool is not safe after a fork or under calls from several threads. Idle workers here
sleep, and a caller does any share that no worker has started, so callers never queue.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

from pec_denoiser._util.forks import after_fork

A = TypeVar("A")
R = TypeVar("R")

#: Multiply-adds below which waking a thread costs more than it saves.
_WORK_FOR_A_THREAD = 4_000_000
#: Several ranges for each thread even out the load, and let an interrupt through sooner. Each
#: holds at least `_LEAST_WORK` times that much work.
_MOST_RANGES, _LEAST_WORK = 8, 4
#: Whole tasks hold the interpreter lock between their kernels, and each has its own memory.
_MOST_TASKS = 4
#: Set in a thread that runs beside others, which keep the remaining processors busy.
_side_by_side = ContextVar("side_by_side", default=False)


def thread_count() -> int:
    """The processors that this process may use, or NUMBA_NUM_THREADS if that is fewer."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    with contextlib.suppress(KeyError, ValueError):
        count = min(count, int(os.environ["NUMBA_NUM_THREADS"]))
    return max(1, count)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pec-denoiser-engine")


after_fork(_pool.cache_clear)


def share(
    kernel: Callable[..., None], arguments: tuple, count: int, work: int, unit: int = 1
) -> None:
    """Call `kernel(*arguments, start, stop)` on ranges that cover `count` units.

    `work` is the rough number of multiply-adds in all. The bounds are multiples of `unit`.
    """
    parts = min(count, work // _WORK_FOR_A_THREAD)
    if parts < 2 or _side_by_side.get() or (threads := min(parts, thread_count())) < 2:
        kernel(*arguments, 0, count * unit)
        return
    parts = min(count, threads * max(1, min(_MOST_RANGES, parts // (_LEAST_WORK * threads))))
    ranges = [(count * k // parts * unit, count * (k + 1) // parts * unit) for k in range(parts)]

    def drain() -> None:
        while True:
            try:
                start, stop = ranges.pop()
            except IndexError:
                return
            kernel(*arguments, start, stop)

    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread can start while Python shuts down.
        for _ in range(threads - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        ranges.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def in_threads(function: Callable[[A], R], arguments: Iterable[A]) -> Iterator[R]:
    """`map`, with a few calls at a time. Their kernels are not shared out again."""

    def call(argument: A) -> R:
        _side_by_side.set(True)
        return function(argument)

    pool = ThreadPoolExecutor(min(thread_count(), _MOST_TASKS), "pec-denoiser-task")
    try:
        for future in [pool.submit(copy_context().run, call, each) for each in arguments]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
