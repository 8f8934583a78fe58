"""The commands that hand circuits out and take counts back."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from pec_denoiser.cli.terminal import JobFile, Json, print_json, print_text, stderr
from pec_denoiser.errors import InputError, suggestion

commands = typer.Typer()


@commands.command()
def sample(
    job_file: JobFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the circuits.")],
    kind: Annotated[
        str, typer.Option("--format", metavar="qasm3|qpy", help="The circuits' format.")
    ] = "qasm3",
    as_json: Json = False,
) -> None:
    """Write a job's circuits with a manifest, to run them elsewhere."""
    from pec_denoiser.api import display, functions
    from pec_denoiser.api.choice import choose
    from pec_denoiser.api.schedule import Schedule
    from pec_denoiser.cli import manifest
    from pec_denoiser.cli.job import Job
    from pec_denoiser.tasks import using

    if kind.lower() not in manifest.ENDINGS:
        raise InputError(f"There is no format '{kind}'. {suggestion(kind, manifest.ENDINGS)}")
    job = Job.load(job_file)
    manifest.require_room(out)
    problem = functions.checked_problem(
        job.circuit, job.required_observables(), job.backend, job.offline_options
    )
    with using(problem.options.cluster):
        schedule = Schedule(choose(problem, compare=False))
    functions.warn(schedule.recipe.warnings)
    manifest.write(schedule, out, kind.lower())
    experiment = schedule.recipe.experiment
    files, path = len(experiment.settings), out / manifest.NAME
    if as_json:
        print_json({"manifest": str(path), "circuits": files, "shots": experiment.shots})
        return
    print_text(
        f"Method: {schedule.recipe.description}. Wrote {display.counted(files, 'circuit')} for "
        f"{display.counted(experiment.shots, 'shot')} to {out}.\n"
        f"Run each one as it is, without transpiling, for the shots in {path}.\n"
        f"Then: pec-denoiser estimate {shlex.quote(str(out))} counts.json"
    )


@commands.command()
def estimate(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="What `sample` wrote.")],
    counts: Annotated[
        Path, typer.Argument(metavar="COUNTS", help="JSON: each circuit's file name and counts.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the result as CSV or JSON.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn the counts of sampled circuits into values."""
    from pec_denoiser.api.functions import warn
    from pec_denoiser.cli import manifest
    from pec_denoiser.cli.tables import print_result

    result = manifest.estimate(directory, counts)
    warn(result.warnings)
    if out is not None:
        result.save(out)
        stderr().print(f"Wrote {out}.")
    print_json(result.to_dict()) if as_json else print_result(result)
