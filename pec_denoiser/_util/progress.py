"""Progress of long work. The library reports; whoever wants to show it listens.

Unless someone else listens, a stage that lasts shows a line on a terminal or in a notebook.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from time import monotonic
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, int, int], None]

#: A stage shows only after so many seconds, so that quick calls print nothing.
_QUIET_SECONDS = 2.0
#: The line is redrawn at most this often, in seconds: a notebook sends each one to the browser.
_REDRAW_SECONDS = 0.25


def switched_off() -> bool:
    return os.environ.get("PEC_DENOISER_PROGRESS", "").lower() in ("0", "false", "no", "off")


class Clocks:
    """How long each stage has run. A stage that goes back to fewer parts has begun anew."""

    def __init__(self) -> None:
        # For each stage: when it began, how much was done then, and how much at its last report.
        self._stages: dict[str, tuple[float, int, int]] = {}

    def read(self, stage: str, done: int, total: int) -> tuple[float, str]:
        """The stage's seconds so far, and its parts with the time that is left, as text."""
        now = monotonic()
        began, first, last = self._stages.pop(stage, (now, done, done))
        if done < last:
            began, first = now, done
        text = f"{done:,}/{total:,}"
        if done < total:
            self._stages[stage] = began, first, done
        if first < done < total:
            left = (now - began) * (total - done) / (done - first)
            text += f", about {timedelta(seconds=max(round(left), 1))} left"
        return now - began, text

    def stop(self, stage: str) -> None:
        self._stages.pop(stage, None)


def _watched() -> bool:
    """Whether a person sees standard error. Worker processes leave it to their parent."""
    if switched_off() or sys.stderr is None or multiprocessing.parent_process() is not None:
        return False
    kinds = type(sys.stderr).__mro__
    return any(kind.__module__.startswith("ipykernel.") for kind in kinds) or sys.stderr.isatty()


class _Line(threading.local):
    """One line on standard error, written over and then wiped. Each thread times its own stages."""

    def __init__(self) -> None:
        self._clocks = Clocks()
        self._shown, self._length, self._drawn = "", 0, -_REDRAW_SECONDS

    def __call__(self, stage: str, done: int, total: int) -> None:
        now, (seconds, text) = monotonic(), self._clocks.read(stage, done, total)
        if done >= total:
            self.end(stage)
        elif seconds >= _QUIET_SECONDS and now - self._drawn >= _REDRAW_SECONDS:
            self._shown, self._drawn = stage, now
            self._write(f"{stage}: {text}")

    def end(self, stage: str) -> None:
        self._clocks.stop(stage)
        if stage == self._shown:
            self._shown, self._drawn = "", -_REDRAW_SECONDS
            self._write("")

    def _write(self, text: str) -> None:
        # A stream that is closed, or is no real file, must not end the work.
        with suppress(OSError, ValueError, AttributeError):
            if _watched():
                sys.stderr.write(f"\r{text:{self._length}}" + ("" if text else "\r"))
                sys.stderr.flush()
                self._length = len(text)


_line = _Line()
_listener: ContextVar[Listener | None] = ContextVar("progress", default=_line)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send `(stage, done, total)` to `listener` for all work done inside the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str, done: int, total: int) -> None:
    """Say that `done` of `total` parts of `stage` are finished."""
    listener = _listener.get()
    if listener is not None:
        listener(stage, done, total)


def tracked(items: Iterable[T], stage: str, total: int) -> Iterator[T]:
    """Yield `items`, reporting each one as finished when the next is asked for."""
    report(stage, 0, total)
    try:
        for done, item in enumerate(items, 1):
            yield item
            report(stage, done, total)
    finally:
        _line.end(stage)
