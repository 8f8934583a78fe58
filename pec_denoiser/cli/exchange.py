"""The commands that hand circuits out and take counts back."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from pec_denoiser._util.tables import counted
from pec_denoiser.cli.terminal import JobFile, Json, print_json, print_text, stderr
from pec_denoiser.errors import InputError, suggestion, warn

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
    from pec_denoiser.io import manifest
    from pec_denoiser.io.job import Job

    if kind.lower() not in manifest.ENDINGS:
        raise InputError(f"There is no format '{kind}'. {suggestion(kind, manifest.ENDINGS)}")
    from pec_denoiser.planning.arguments import Arguments
    from pec_denoiser.planning.plan import make_plan

    job = Job.load(job_file)
    manifest.require_room(out)
    plan = make_plan(
        Arguments.read(job.circuit, job.required_observables(), job.backend, job.options)
    )
    warn(plan.estimation.warnings)
    manifest.write(plan, out, kind.lower())
    experiment = plan.estimation.experiment
    files, path = len(experiment.settings), out / manifest.NAME
    if as_json:
        print_json({"manifest": str(path), "circuits": files, "shots": experiment.shots})
        return
    print_text(
        f"Method: {plan.estimation.description}. Wrote {counted(files, 'circuit')} for "
        f"{counted(experiment.shots, 'shot')} to {out}.\n"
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
    from pec_denoiser.cli.tables import print_result
    from pec_denoiser.errors import warn
    from pec_denoiser.io import manifest

    result = manifest.estimate(directory, counts)
    warn(result.warnings)
    if out is not None:
        result.save(out)
        stderr().print(f"Wrote {out}.")
    print_json(result.to_dict()) if as_json else print_result(result)
