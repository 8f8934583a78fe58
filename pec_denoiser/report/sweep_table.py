"""Rows of numbers and text as a CSV file that is safe to open in a spreadsheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pec_denoiser._util.files import write_atomically
from pec_denoiser._util.tables import csv_text


def text_of(value: Any) -> str:
    """A job's value as a user would write it."""
    if isinstance(value, list):
        return "; ".join(map(text_of, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _cell(value: Any) -> Any:
    return text_of(value) if isinstance(value, list | bool) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_atomically(path, csv_text([{k: _cell(v) for k, v in row.items()} for row in rows]))
