"""Results that are worth computing only once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cachetools import LRUCache

from pec_denoiser._util.forks import after_fork
from pec_denoiser.errors import collecting, warn

T = TypeVar("T")
#: Enough for the fits of an optimiser's last few dozen parameter values.
_memory: LRUCache[Hashable, Any] = LRUCache(64)
_lock = threading.Lock()


@after_fork
def _unlock() -> None:
    global _lock
    _lock = threading.Lock()


def remembered(key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave last time, with its warnings. It must be deterministic."""
    with _lock:
        found = _memory.get(key)
    if found is None:
        with collecting() as warnings:
            found = compute(), warnings
        with _lock:
            _memory[key] = found
    warn(found[1])
    return found[0]


def forget() -> None:
    with _lock:
        _memory.clear()
