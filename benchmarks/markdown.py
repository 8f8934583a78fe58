"""Rows as Markdown. The same rows always give the same text."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any


def digits(value: float | None, count: int = 3) -> str:
    """`count` significant digits, or all before the point. Tiny values get an exponent."""
    if value is None:
        return "–"
    if value == 0:
        return "0"
    exponent = int(f"{value:.{count - 1}e}".split("e")[1])
    text = f"{value:.1e}" if exponent < -4 else f"{value:,.{max(count - 1 - exponent, 0)}f}"
    return text.replace("-", "−")


def with_error(value: float | None, error: float | None) -> str:
    """Both to the second digit of the error."""
    if value is None or not error:
        return digits(value)
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}".replace("-", "−")


def cell(value: Any) -> str:
    """A pair is a value with its standard error, and None is a figure that does not apply."""
    if isinstance(value, list | tuple):
        return with_error(*value)
    if value is None or isinstance(value, float):
        return digits(value)
    return f"{value:,}" if type(value) is int else str(value).replace("|", "\\|")


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """A row may leave out columns. Those with numbers are aligned to the right."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    numeric = [any(not isinstance(row.get(c), str | None) for row in rows) for c in columns]
    lines = [f"| {' | '.join(cell(row.get(c, '')) for c in columns)} |" for row in rows]
    rule = "|" + "".join("--:|" if right else "---|" for right in numeric)
    return "\n".join([f"| {' | '.join(columns)} |", rule, *lines])
