"""Giving freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress


def trim_heap() -> None:
    """glibc keeps what one thread has freed from all others, so the stages' peaks would add up."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Other C libraries have no such call.
            ctypes.CDLL(None).malloc_trim(0)
