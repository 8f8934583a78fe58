"""Results that are worth computing only once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cachetools import LRUCache

from pec_denoiser._util.forks import after_fork

T = TypeVar("T")
#: Enough for the fits of an optimiser's last few dozen parameter values.
_memory: LRUCache[Hashable, Any] = LRUCache(64)
_lock = threading.Lock()


@after_fork
def _unlock() -> None:
    global _lock
    _lock = threading.Lock()


def remembered(key: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave last time. Fits are deterministic, so this changes no result."""
    with _lock:
        if key in _memory:
            return _memory[key]
    value = compute()
    with _lock:
        _memory[key] = value
    return value


def forget() -> None:
    with _lock:
        _memory.clear()
