"""What every command shares: results go to standard output, all else to standard error."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from pec_denoiser.errors import MitigationWarning

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A job file (TOML).")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def stdout() -> Console:
    """Users' text is printed as it is, never read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def stderr() -> Console:
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


@contextmanager
def attended() -> Iterator[None]:
    """Show the library's warnings as plain lines."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", MitigationWarning)
        warnings.showwarning = lambda message, *_, **__: stderr().print(f"Warning: {message}")
        yield
