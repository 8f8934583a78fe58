"""The commands that work on a run directory."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import pec_denoiser as pec
from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser.cli.terminal import (
    JobFile,
    Json,
    RunFolder,
    point_to_calibration,
    print_text,
    show,
    show_result,
    tell,
)
from pec_denoiser.errors import Unfinished, warn

if TYPE_CHECKING:
    from pec_denoiser.execution.confirmation import Confirm
    from pec_denoiser.io.job import Job

commands = typer.Typer()

Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The run directory. By default one in runs/ for this job."),
]
Yes = Annotated[bool, Option("--yes", "-y", help="Send to a real device without asking.")]
DryRun = Annotated[
    bool, Option("--dry-run", help="Only have IBM check the jobs, which costs no QPU time.")
]


@commands.command()
def run(
    job_file: JobFile,
    out: Out = None,
    as_json: Json = False,
    yes: Yes = False,
    add_shots: Annotated[
        float | None, Option(metavar="N", help="Add N shots to a finished run.")
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Fit, run the shots and print the values. On an existing directory, resume."""
    from pec_denoiser.report.ideal import with_ideal
    from pec_denoiser.runs import run as runs
    from pec_denoiser.runs.directory import RunDirectory

    if dry_run:
        return _dry_run(job_file, as_json)
    job, out = _prepared(job_file, out)
    if add_shots is not None:
        RunDirectory(out).require_run()
    with _resumable(out):
        found = runs.start(job.arguments, out, _confirmation(yes), job.text, send_missing=False)
        if add_shots is not None:
            found.add_shots(add_shots, confirm=_confirmation(yes))  # type: ignore[arg-type]
        content = found.collect(confirm=_confirmation(yes)).to_dict()
    if job.spec.report.ideal:
        content = with_ideal(content, [(each, job.observables) for each in job.circuits])
    show_result(content, as_json)
    _show_calibration(out)
    if job.spec.report.plot:
        from pec_denoiser.drawing import canvas
        from pec_denoiser.drawing.curves import figure_of

        tell(f"Wrote {canvas.save(figure_of(content), out / 'values.png')}.")


@commands.command()
def submit(
    job_file: JobFile,
    out: Out = None,
    as_json: Json = False,
    yes: Yes = False,
    dry_run: DryRun = False,
) -> None:
    """Fit and send the circuits, without waiting for a device."""
    from pec_denoiser.runs import run as runs

    if dry_run:
        return _dry_run(job_file, as_json)
    job, out = _prepared(job_file, out)
    with _resumable(out):
        found = runs.start(job.arguments, out, _confirmation(yes), job.text)
        _show_status(found.status(), out, as_json)


@commands.command()
def status(directory: RunFolder, as_json: Json = False) -> None:
    """Say how far a run is."""
    with _resumable(directory):
        _show_status(pec.Run(directory).status(), directory, as_json)


@commands.command()
def collect(
    directory: RunFolder,
    as_json: Json = False,
    observable: Annotated[
        list[str] | None,
        Option(help="Estimate this from the same shots instead. May be repeated."),
    ] = None,
    wait: Annotated[bool, Option(help="Wait for shots that are still missing.")] = True,
    yes: Yes = False,
) -> None:
    """Fetch a run's counts and print the values."""
    with _resumable(directory):
        found = pec.Run(directory)
        result = found.collect(wait, confirm=_confirmation(yes))
        show_result((found.estimate(observable) if observable else result).to_dict(), as_json)
    _show_calibration(directory)


@commands.command()
def cancel(directory: RunFolder, as_json: Json = False) -> None:
    """Stop a run. Shots already taken are kept."""
    with _resumable(directory):
        found = pec.Run(directory)
        found.cancel()
        _show_status(found.status(), directory, as_json)


@commands.command()
def report(
    directory: RunFolder,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default DIR/report.html.")] = None,
    ideal: Annotated[
        bool | None,
        Option("--ideal/--no-ideal", help="Show exact values. By default, as the job says."),
    ] = None,
) -> None:
    """Write a run's report as one self-contained HTML page."""
    from pec_denoiser.io.job import asks_for_ideal
    from pec_denoiser.report.page import page
    from pec_denoiser.runs.run import stored

    run = stored(directory)
    target = out or directory / "report.html"
    require_writable(target)
    wanted = asks_for_ideal(run.job_text) if ideal is None else ideal
    write_atomically(target, page(run, ideal=wanted))
    print_text(f"Wrote {target}.")


@commands.command()
def export(
    directory: RunFolder,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A name that ends in .csv or .json.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of CSV.")] = False,
) -> None:
    """Write a run's values as CSV or JSON. Without --out, print them."""
    from pec_denoiser.runs.run import stored

    run = stored(directory)
    result = run.estimation.estimate(run.counts())
    warn(result.warnings)
    if out is not None:
        require_writable(out)
        result.save(out)
        tell(f"Wrote {out}.")
    if as_json or out is None:
        print_text((result.to_json() if as_json else result.to_csv()).rstrip("\n"))


def _dry_run(job_file: Path, as_json: bool) -> None:
    """Exit with 3 if a job fails."""
    from pec_denoiser.planning.plan import make_plan

    planned = make_plan(pec.load_job(job_file).arguments)
    warn(planned.warnings)
    jobs, lines = planned.dry_run(), ["Dry run: no QPU time was spent, and no value comes of it."]
    for job in jobs:
        ibms = "" if job["ibm_qpu_seconds"] is None else f" (IBM: {job['ibm_qpu_seconds']:g} s)"
        lines.append(
            f"  chunk {job['chunk']}: {job['shots']:,} shots, about {job['qpu_seconds']} s{ibms}, "
            f"{job['fault'] or 'passed'}"
        )
    show({"jobs": jobs}, "\n".join(lines), as_json)
    if any(job["fault"] for job in jobs):
        raise typer.Exit(3)


def _prepared(job_file: Path, out: Path | None) -> tuple[Job, Path]:
    """The job and its run directory, which by default is named after the job's content."""
    from pec_denoiser._util.hashing import json_digest
    from pec_denoiser.runs.directory import RUN_FILE
    from pec_denoiser.runs.identity import identity_of

    job = pec.load_job(job_file)
    chosen = out or Path("runs") / f"{job_file.stem}-{json_digest(identity_of(job.arguments), 6)}"
    if (chosen / RUN_FILE).is_file():
        tell(f"There is a run in {chosen} already.")
    elif out is None:
        tell(f"The run goes into {chosen}.")
    return job, chosen


def _show_calibration(directory: Path) -> None:
    from pec_denoiser.planning.display import calibration_lines
    from pec_denoiser.runs.directory import Damaged
    from pec_denoiser.runs.run import stored

    # The values are printed by now, and a damaged plan.json does not make them a failure.
    with suppress(Damaged):
        plan = stored(directory).plan
        for line in calibration_lines(plan):
            tell(f"{plan['shots']:,} shots were planned. {line}")
    if (path := directory / "noise.json").is_file():
        point_to_calibration(path)


def _confirmation(yes: bool) -> Confirm:
    """Without --yes, ask; but only where somebody is there to answer."""

    from pec_denoiser.execution.confirmation import Unattended

    def ask(cost: str) -> bool:
        tell(cost)
        return typer.confirm("Send?", default=False, err=True)

    if yes:
        return Unattended(tell)
    return ask if sys.stdin.isatty() else None


@contextmanager
def _resumable(directory: Path) -> Iterator[None]:
    """Exit with 3 while a run has no result, and say how to go on after Ctrl-C."""
    from pec_denoiser.runs.directory import RUN_FILE

    try:
        yield
    except Unfinished as error:
        tell(str(error))
        raise typer.Exit(3) from None
    except KeyboardInterrupt:
        if (directory / RUN_FILE).is_file():
            tell(
                "Interrupted. No shot is lost, and jobs on a device go on. Resume with: "
                f"pec-denoiser collect {shlex.quote(str(directory))}"
            )
        else:
            tell("Interrupted before any shot was run.")
        raise typer.Exit(130) from None


def _show_status(found: Mapping[str, Any], directory: Path, as_json: bool) -> None:
    lines = [
        f"{directory}: {found['state']} on {found['backend']}, "
        f"{found['shots_collected']:,} of {found['shots']:,} shots collected"
    ]
    for job in found["jobs"]:
        line = f"  chunk {job['chunk']}: {job['shots']:,} shots, {job['state']}"
        lines.append(line + "".join(f", {job[key]}" for key in ("id", "reason") if job[key]))
    lines.append(f"For the values: pec-denoiser collect {shlex.quote(str(directory))}")
    show({"directory": str(directory), **found}, "\n".join(lines), as_json)
