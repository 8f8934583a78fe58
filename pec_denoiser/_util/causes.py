"""Another library's error, in words that fit into a message of ours."""

import textwrap

#: Enough for a provider's explanation with its advice, and too little for a page of HTML.
_LONGEST = 800


def cause_of(error: BaseException | str) -> str:
    """What went wrong, on one line and without a full stop. A long text ends at a whole word."""
    text = str(getattr(error, "message", None) or error).strip("'\"")
    return textwrap.shorten(text, _LONGEST, placeholder=" …").rstrip(". ") or type(error).__name__
