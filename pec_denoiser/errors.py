"""The exception and the warning that the package raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy."""


class MitigationWarning(UserWarning):
    """A result was produced, but something about it should be known before it is quoted."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error message about `word`: the nearest of `choices`, or all of them."""
    known = list(choices)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."
