"""Limiting BLAS to one thread, so that a result does not depend on the number of processors."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads the libraries that are to be limited)
from threadpoolctl import ThreadpoolController

from pec_denoiser._util.forks import after_fork

_lock = threading.Lock()
#: Undoes the limit on the process, once none of its `_users` is left.
_limit, _users = ExitStack(), 0


@after_fork
def _unlock() -> None:
    global _lock
    _lock = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    """Looked up once, since that takes longer than many a task."""
    return ThreadpoolController().select(user_api="blas")


def _limited() -> Any:
    return _libraries().limit(limits=1)


def _in_short_thread(function: Callable[[], Any]) -> Any:
    """While the thread that set a limit lives, threadpoolctl lets no other thread lift it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS rounds differently with each number of threads, and an optimiser magnifies the last bit.

    Some libraries have one limit for the process, which must outlast every task that overlaps this
    one, and others a limit for each thread. Both are set.
    """
    global _users
    with _lock:
        if not _users:
            limits = _in_short_thread(_limited)
            _limit.callback(_in_short_thread, limits.restore_original_limits)
        _users += 1
    try:
        with _limited():
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
