"""The commands that run no shot."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from pec_denoiser.cli.terminal import JobFile, Json, print_json, stdout

commands = typer.Typer()


@commands.command()
def fit(
    job_file: JobFile,
    out: Annotated[Path, typer.Option(help="Where to write the table.")],
    as_json: Json = False,
) -> None:
    """Fit a denoiser and write its table."""
    from pec_denoiser.api import functions
    from pec_denoiser.cli.job import Job

    job = Job.load(job_file)
    options = {key: value for key, value in job.options.items() if key != "seed"}
    found = functions.fit(job.circuit, job.backend, job.observables, **options)
    found.save(out)
    if as_json:
        print_json({key: getattr(found, key) for key in ("epsilon_before", "epsilon", "gamma")})
    else:
        stdout().print(found)
