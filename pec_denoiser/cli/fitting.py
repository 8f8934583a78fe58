"""The commands that run no shot."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from pec_denoiser._util.files import require_writable
from pec_denoiser._util.tables import factor
from pec_denoiser.cli.terminal import JobFile, Json, print_json, print_text, stderr
from pec_denoiser.errors import InputError

commands = typer.Typer()


@commands.command()
def plan(
    job_file: Annotated[
        Path | None, typer.Argument(metavar="JOB", help="A job file (TOML).")
    ] = None,
    gamma: Annotated[
        float | None, typer.Option(metavar="G", help="Without a job: the γ for Hoeffding's bound.")
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="D", help="The statistical error to stay within.")
    ] = None,
    shots: Annotated[
        float | None, typer.Option(metavar="N", help="The shots to spend, in place of a tolerance.")
    ] = None,
    confidence: Annotated[
        float | None, typer.Option(metavar="C", help="How surely it holds; 0.95 by default.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot error against shots (PNG, SVG, PDF).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say what a job will cost and give, without running a shot.

    With --gamma in place of a job, apply Hoeffding's bound to one Pauli observable.
    """
    if (job_file is None) == (gamma is None):
        raise InputError("Give either a job file, or --gamma with --tolerance or --shots.")
    if tolerance is not None and shots is not None:
        raise InputError("--tolerance and --shots both set the budget. Give one.")
    if plot is not None:
        from pec_denoiser.report import canvas, plots

        canvas.require_image(plot)
    if job_file is not None:
        from pec_denoiser.cli.tables import print_plan

        content = _planned(job_file, tolerance, shots, confidence)
        print_json(content) if as_json else print_plan(content)
    else:
        assert gamma is not None
        content = _bound(gamma, tolerance, shots, 0.95 if confidence is None else confidence)
        print_json(content) if as_json else print_text(_BOUND.format(**content))
    if plot is not None:
        canvas.save(plots.forecast(content) if job_file else plots.bound(content), plot)
        stderr().print(f"Wrote {plot}.")


_BOUND = (
    "{shots:,} shots keep the statistical error within {tolerance:.4g} with confidence "
    "{confidence:.10g} at γ = {gamma:g}, by Hoeffding's bound."
)


def _planned(
    job_file: Path, tolerance: float | None, shots: float | None, confidence: float | None
) -> dict[str, Any]:
    from pec_denoiser import api
    from pec_denoiser.io.job import Job

    job = Job.load(job_file)
    options = dict(job.options)
    if tolerance is not None or shots is not None:
        options |= {"tolerance": tolerance, "shots": shots, "precision": None}
    if confidence is not None:
        options["confidence"] = confidence
    return api.plan(job.circuit, job.required_observables(), job.backend, **options).to_dict()


def _bound(
    gamma: float, tolerance: float | None, shots: float | None, confidence: float
) -> dict[str, Any]:
    from pec_denoiser.planning.budget import hoeffding_shots, hoeffding_tolerance

    if tolerance is not None:
        count = hoeffding_shots(gamma, tolerance, confidence)
    elif shots is None:
        raise InputError("--gamma needs --tolerance, to give the shots, or --shots, to give that.")
    elif not math.isfinite(shots) or shots % 1:
        raise InputError(f"--shots must be a whole number, not {shots}.")
    else:
        count = int(shots)
        tolerance = hoeffding_tolerance(gamma, count, confidence)
    return {"shots": count, "gamma": gamma, "tolerance": tolerance, "confidence": confidence}


@commands.command()
def fit(
    job_file: JobFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the table.")],
    as_json: Json = False,
) -> None:
    """Fit a denoiser and write its table."""
    from pec_denoiser import api
    from pec_denoiser._util.tables import with_error
    from pec_denoiser.io.job import Job

    job = Job.load(job_file)
    require_writable(out)
    if out.exists() and out.samefile(job_file):
        raise InputError(f"{out} is the job file. Give --out another name, such as table.json.")
    if job.spec.denoiser.transfer:
        found = job.options["denoiser"]
    elif job.spec.denoiser.table is not None:
        raise InputError("The job names a fitted table already. Remove 'table' to fit anew.")
    else:
        # The job's seed is for its shots. Without it, this is the fit that `run` makes.
        options = {key: value for key, value in job.offline_options.items() if key != "seed"}
        found = api.fit(job.circuit, job.backend, job.observables, **options)
    found.save(out)
    if as_json:
        keys = ("method", "objective", "epsilon_before", "epsilon", "epsilon_error", "gamma")
        print_json({key: getattr(found, key) for key in keys} | {"table": str(out)})
        return
    error = found.epsilon_error
    after = with_error(found.epsilon, error) if error else f"{found.epsilon:.3g}"
    print_text(
        f"Method: {found.method}, fitted to the {found.objective} objective.\n"
        f"ε is {found.epsilon_before:.3g} without the denoiser and {after} with it, at "
        f"γ = {factor(found.gamma)}.\n"
        f"Wrote {out}. A job uses it with the key 'table' under [denoiser]."
    )
