"""The commands that prepare a job and run no shot."""

import math
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import pec_denoiser as pec
from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser._util.tables import factor, with_error
from pec_denoiser.cli.terminal import JobFile, Json, print_text, show, tell
from pec_denoiser.errors import InputError, warn

commands = typer.Typer()


@commands.command()
def init(
    path: Annotated[
        Path, Argument(metavar="FILE", help="The file to write, or a folder for it.")
    ] = Path("job.toml"),
) -> None:
    """Write a job file to start from."""
    target = path / "job.toml" if path.is_dir() else path
    if target.exists():
        raise InputError(f"{target} exists already. Give another name, or remove it first.")
    require_writable(target)
    write_atomically(target, (files("pec_denoiser.io") / "starter.toml").read_bytes())
    name = shlex.quote(str(target))
    print_text(
        f"Wrote {target}.\n"
        f"To see what it will cost: pec-denoiser plan {name}\n"
        f"To run it:                pec-denoiser run {name}"
    )


@commands.command()
def plan(
    job_file: Annotated[Path | None, Argument(metavar="JOB", help="A job file (TOML).")] = None,
    gamma: Annotated[
        float | None, Option(metavar="G", help="Without a job: the γ for Hoeffding's bound.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(metavar="D", help="The statistical error to stay within.")
    ] = None,
    shots: Annotated[
        float | None, Option(metavar="N", help="The shots to spend, in place of a tolerance.")
    ] = None,
    confidence: Annotated[
        float | None, Option(metavar="C", help="How surely it holds; 0.95 by default.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot error against shots (PNG, SVG, PDF).")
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
        from pec_denoiser.drawing import canvas
        from pec_denoiser.report import plots

        canvas.require_image(plot)
    if job_file is not None:
        from pec_denoiser.planning.display import plan_text
        from pec_denoiser.planning.plan import make_plan

        job = pec.load_job(job_file)
        job.required_observables()
        changes: dict[str, Any] = {} if confidence is None else {"confidence": confidence}
        if tolerance is not None or shots is not None:
            changes |= {"tolerance": tolerance, "shots": shots, "precision": None}
        found = make_plan(job.arguments_with(changes), compare=True)
        warn(found.warnings)
        content = found.to_dict() if as_json else found.as_printed()
        text = plan_text(content, warnings=False)
    else:
        assert gamma is not None
        content = _bound(gamma, tolerance, shots, 0.95 if confidence is None else confidence)
        text = (
            "{shots:,} shots keep the statistical error within {tolerance:.4g} with confidence "
            "{confidence:.10g} at γ = {gamma:g}, by Hoeffding's bound."
        ).format(**content)
    show(content, text, as_json)
    if plot is not None:
        canvas.save(plots.forecast(content) if job_file else plots.bound(content), plot)
        tell(f"Wrote {plot}.")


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
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the table.")],
    as_json: Json = False,
) -> None:
    """Fit a denoiser and write its table."""

    job = pec.load_job(job_file)
    require_writable(out)
    if out.exists() and out.samefile(job_file):
        raise InputError(f"{out} is the job file. Give --out another name, such as table.json.")
    found = job.denoiser()
    found.save(out)
    error = found.epsilon_error
    after = with_error(found.epsilon, error) if error else f"{found.epsilon:.3g}"
    text = (
        f"Method: {found.method}, fitted to the {found.objective} objective.\n"
        f"ε is {found.epsilon_before:.3g} without the denoiser and {after} with it, at "
        f"γ = {factor(found.gamma)}.\n"
        f"Wrote {out}. A job uses it with the key 'table' under [denoiser]."
    )
    keys = ("method", "objective", "epsilon_before", "epsilon", "epsilon_error", "gamma")
    show({key: getattr(found, key) for key in keys} | {"table": str(out)}, text, as_json)
