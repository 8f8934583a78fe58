"""The exceptions and the warning that the package raises on purpose."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from traceback import walk_stack


class InputError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy."""


class ExecutionError(InputError):
    """A device or a cluster failed, or has not delivered. What was paid for is kept."""


class Unfinished(ExecutionError):
    """A run has no result yet. What it has is kept, and the message says how to go on."""


class MitigationWarning(UserWarning):
    """A result was produced, but something about it should be known before it is quoted."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error message about `word`: the nearest of `choices`, or all of them."""
    known = list(choices)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."


_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


def warn(messages: Iterable[str]) -> None:
    """Give each message as a `MitigationWarning` at the user's own line, unless `collecting`."""
    if (heard := _heard.get()) is not None:
        heard.extend(messages)
        return
    stack = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = 1 + sum(1 for _ in takewhile(lambda name: name.startswith("pec_denoiser"), stack))
    for message in messages:
        warnings.warn(message, MitigationWarning, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the block's warnings in a list, for a thread or worker whose caller is elsewhere."""
    token = _heard.set(heard := list[str]())
    try:
        yield heard
    finally:
        _heard.reset(token)
