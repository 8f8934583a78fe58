"""The commands that present a finished run."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from pec_denoiser.cli.tables import print_result
from pec_denoiser.cli.terminal import print_json

if TYPE_CHECKING:
    from pec_denoiser.api.results import Result
    from pec_denoiser.cli.job import Job

commands = typer.Typer()


def after_run(job: Job | None, run_directory: Path, result: Result, as_json: bool) -> None:
    """Print a finished run's result, and add what the job's [report] table asks for."""
    if as_json:
        print_json(result.to_dict())
    else:
        print_result(result)
