"""Compiling kernels with Numba, with a cache that follows their source."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

from pec_denoiser._util.hashing import digest


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`function`, compiled at its first call. It releases the interpreter lock.

    Numba's cache notices changes to a kernel's own file only, although code from other files is
    compiled into it. Here a change to any file of the kernel's folder renews the cache. Where no
    cache can be written, each process compiles for itself.

    Args:
        options: more for `numba.njit`, as in `functools.partial(compiled, fastmath=...)`.
    """
    kernel: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    # RuntimeError: no writable directory. AttributeError: a Numba that stamps its cache otherwise.
    with suppress(RuntimeError, AttributeError, OSError):
        cache = FunctionCache(function)
        files = [Path(__file__), *sorted(Path(function.__code__.co_filename).parent.glob("*.py"))]
        sources = digest(*(file.read_bytes() for file in files))
        cache._cache_file._source_stamp = (cache._cache_file._source_stamp, sources)
        cache._cache_file._load_index = partial(_index_or_none, cache._cache_file._load_index)
        kernel._cache = cache
    return kernel


def _index_or_none(load: Callable[[], dict[Any, Any]]) -> dict[Any, Any]:
    """Numba unpickles an index before it checks the stamp, and an upgrade leaves old ones."""
    try:
        return load()
    except (AttributeError, ImportError, EOFError, UnpicklingError):
        return {}
