"""Rows of numbers and text as a CSV file that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pec_denoiser.files import write_atomically


def text_of(value: Any) -> str:
    """A job's value as a user would write it."""
    if isinstance(value, list):
        return "; ".join(map(text_of, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps `-Z0` from being a formula, and `0011` from being eleven."""
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    text = text_of(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky or text.isdigit() else text


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Numbers keep all their digits. A row may lack columns."""
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, stream.getvalue())
