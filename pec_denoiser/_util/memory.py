"""Refuse work that will not fit in memory before it starts."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from pec_denoiser.errors import InputError

#: Asking the system costs more than a request this small is worth.
ALWAYS_FITS = 64 << 20
#: Of a limit on the address space, this much is left for what reserves it unasked: each thread
#: takes a stack of 8 MiB and a heap of 64 MiB from glibc, and a BLAS buffer.
_RESERVED = 256 << 20


def require_memory(nbytes: float, what: str, remedy: str = "Use fewer qubits or terms") -> None:
    """Raise `InputError` if `what`, which needs `nbytes` more memory, will not fit."""
    available = available_memory() if nbytes > ALWAYS_FITS else None
    if available is not None and nbytes > available:
        limited = nbytes > min(_process_limits(), default=nbytes)
        raise InputError(
            f"{what[:1].upper()}{what[1:]} needs about {_size(nbytes, math.ceil)} of memory, "
            f"but {_size(available, math.floor)} is available"
            + (" under this process's `ulimit`" if limited else "")
            + f". {remedy}, or "
            + ("raise that limit." if limited else "take a machine with more memory.")
        )


def available_memory() -> int | None:
    """The bytes that this process can still take, or None if the system does not say."""
    groups = _control_groups(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))
    limits = [*_physical(), *groups, *_process_limits()]
    return max(0, min(limits)) if limits else None


def _size(nbytes: float, rounded: Callable[[float], int]) -> str:
    if nbytes >= 1 << 70:
        return f"2^{int(nbytes).bit_length() - 1} bytes"
    for unit in ("KiB", "MiB", "GiB", "TiB", "PiB", "EiB"):
        nbytes /= 1024
        if nbytes < 1024:
            return f"{rounded(10 * nbytes) / 10} {unit}"
    return "1 ZiB"


def _fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if row[1:] and row[1].isdigit()}


def _physical() -> Iterator[int]:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length, then total and available physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[2]
    else:
        with contextlib.suppress(OSError, ValueError, LookupError):
            yield _fields(Path("/proc/meminfo"))["MemAvailable"] * 1024
        with contextlib.suppress(OSError, ValueError):
            if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
                yield pages * os.sysconf("SC_PAGE_SIZE")


def _process_limits() -> Iterator[int]:
    """The room left under `ulimit -v` and `ulimit -d`, which count memory that is only reserved."""
    if sys.platform == "linux":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError, LookupError):
                    yield limit - 1024 * _fields(Path("/proc/self/status"))[field] - _RESERVED


def _control_groups(root: Path, membership: Path) -> Iterator[int]:
    """The room left in this process's control group and in each group above it."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            base, limit, usage, cache = root, "max", "current", "inactive_file"
        elif "memory" in controllers.split(","):
            base, limit, usage = root / "memory", "limit_in_bytes", "usage_in_bytes"
            cache = "total_inactive_file"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (base / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError, LookupError):
                room = int((folder / f"memory.{limit}").read_text())
                with contextlib.suppress(OSError, ValueError, LookupError):
                    room -= int((folder / f"memory.{usage}").read_text())
                    room += _fields(folder / "memory.stat")[cache]
                yield room
