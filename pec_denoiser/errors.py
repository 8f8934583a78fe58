"""The exceptions and the warning that the package raises on purpose."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from traceback import walk_stack


class InputError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy.

    Every error that the package raises on purpose is one of these.

    Example:
        >>> from pec_denoiser import InputError, depolarizing, mitigate, trotter_circuit
        >>> try:
        ...     mitigate(trotter_circuit(2, 0.3, 1), "Z0", depolarizing(0.01), shot=1000)
        ... except InputError as error:
        ...     print(error)
        There is no option 'shot'. Did you mean 'shots'?
    """


class ExecutionError(InputError):
    """A device, its service or a cluster failed or has not delivered. What was paid for is kept.

    The request itself was sound, so the same call may succeed later. `except InputError` catches
    this too.

    Example:
        >>> from pathlib import Path
        >>> from pec_denoiser import depolarizing, submit, trotter_circuit
        >>> from pec_denoiser.errors import ExecutionError
        >>> run = submit(trotter_circuit(2, 0.3, 1), "Z0", depolarizing(0.01), "lost", shots=100)
        >>> for file in Path("lost/counts").iterdir():
        ...     file.unlink()
        >>> try:
        ...     run.collect(wait=False)
        ... except ExecutionError as error:
        ...     print(str(error).partition(",")[0])
        The run in lost lacks 100 shots
    """


class Unfinished(ExecutionError):
    """A run has no result yet. What it has is kept, and the message says how to go on."""


class MitigationWarning(UserWarning):
    """A result was produced, but something about it should be known before it is quoted.

    Warnings about a result are also kept in its `warnings`.

    Example:
        To stop at the first one:

        >>> import warnings
        >>> from pec_denoiser import MitigationWarning, depolarizing, mitigate, trotter_circuit
        >>> with warnings.catch_warnings(action="error", category=MitigationWarning):
        ...     result = mitigate(trotter_circuit(2, 0.3, 1), "Z0", depolarizing(0.01))
        >>> result.warnings
        ()
    """


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error message about `word`: the nearest of `choices`, or all of them."""
    known, word = list(choices), word.lower()
    # A slip of the hand comes first, and then a name that other tools dress up: "default_shots".
    near = (
        difflib.get_close_matches(word, known, n=1, cutoff=0.8)
        or sorted((name for name in known if f"_{name}_" in f"_{word}_"), key=len, reverse=True)
        or difflib.get_close_matches(word, known, n=1)
    )
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(messages: Iterable[str]) -> None:
    """Give each message as a `MitigationWarning` at the user's own line, unless `collecting`."""
    if (collected := _collected.get()) is not None:
        collected.extend(messages)
        return
    stack = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = 1 + sum(1 for _ in takewhile(lambda name: name.startswith("pec_denoiser"), stack))
    for message in messages:
        warnings.warn(message, MitigationWarning, stacklevel=level)


@contextmanager
def collecting(into: list[str] | None = None) -> Iterator[list[str]]:
    """Gather the block's warnings in a list, for a thread or worker whose caller is elsewhere."""
    token = _collected.set(collected := [] if into is None else into)
    try:
        yield collected
    finally:
        _collected.reset(token)
