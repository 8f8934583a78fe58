"""The commands that run shots into a run directory."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pec_denoiser.cli.terminal import JobFile, Json, print_json, stderr, stdout

if TYPE_CHECKING:
    from pec_denoiser.execution.confirmation import Confirm
    from pec_denoiser.io.job import Job
    from pec_denoiser.planning.arguments import Arguments
    from pec_denoiser.result import Result

commands = typer.Typer()

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The run directory. By default one in runs/ for this job."),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Send to a real device without asking.")]


@commands.command()
def run(
    job_file: JobFile,
    out: Out = None,
    as_json: Json = False,
    yes: Yes = False,
    add_shots: Annotated[
        float | None, typer.Option(metavar="N", help="Add N shots to a finished run.")
    ] = None,
) -> None:
    """Fit, run the shots and print the values. On an existing directory, resume."""
    from pec_denoiser.cli import reporting
    from pec_denoiser.runs import run as runs
    from pec_denoiser.runs.directory import RunDirectory

    job, arguments, out = _prepared(job_file, out)
    if add_shots is not None:
        RunDirectory(out).require_run()
    with _resumable(out):
        found = runs.start(arguments, out, _confirmation(yes), job.text, send_missing=False)
        if add_shots is not None:
            found.add_shots(add_shots, confirm=_confirmation(yes))  # type: ignore[arg-type]
        result = found.collect(confirm=_confirmation(yes))
    reporting.after_run(job, out, result, as_json)


@commands.command()
def submit(job_file: JobFile, out: Out = None, as_json: Json = False, yes: Yes = False) -> None:
    """Fit and send the circuits, without waiting for a device."""
    from pec_denoiser.runs import run as runs

    job, arguments, out = _prepared(job_file, out)
    with _resumable(out):
        found = runs.start(arguments, out, _confirmation(yes), job.text)
        _show_status(found.status(), out, as_json)


@commands.command()
def status(directory: Directory, as_json: Json = False) -> None:
    """Say how far a run is."""
    from pec_denoiser.runs.run import Run

    with _resumable(directory):
        _show_status(Run(directory).status(), directory, as_json)


@commands.command()
def collect(
    directory: Directory,
    as_json: Json = False,
    observable: Annotated[
        list[str] | None,
        typer.Option(help="Estimate this from the same shots instead. May be repeated."),
    ] = None,
    wait: Annotated[bool, typer.Option(help="Wait for shots that are still missing.")] = True,
    yes: Yes = False,
) -> None:
    """Fetch a run's counts and print the values."""
    from pec_denoiser.runs.run import Run

    with _resumable(directory):
        found = Run(directory)
        result = found.collect(wait, confirm=_confirmation(yes))
        _show(found.estimate(observable) if observable else result, as_json)


@commands.command()
def cancel(directory: Directory, as_json: Json = False) -> None:
    """Stop a run. Shots already taken are kept."""
    from pec_denoiser.runs.run import Run

    with _resumable(directory):
        found = Run(directory)
        found.cancel()
        _show_status(found.status(), directory, as_json)


def _prepared(job_file: Path, out: Path | None) -> tuple[Job, Arguments, Path]:
    from pec_denoiser.io.job import Job
    from pec_denoiser.planning.arguments import Arguments
    from pec_denoiser.runs.directory import MANIFEST
    from pec_denoiser.runs.identity import digest, identity_of

    job = Job.load(job_file)
    arguments = Arguments.read(job.circuit, job.observables, job.backend, job.options)
    chosen = out or Path("runs") / f"{job_file.stem}-{digest(identity_of(arguments))[:6]}"
    if (chosen / MANIFEST).is_file():
        stderr().print(f"There is a run in {chosen} already.")
    elif out is None:
        stderr().print(f"The run goes into {chosen}.")
    return job, arguments, chosen


def _confirmation(yes: bool) -> Confirm:
    """Without --yes, ask; but only where somebody is there to answer."""

    def ask(cost: str) -> bool:
        stderr().print(cost)
        return yes or typer.confirm("Send?", default=False, err=True)

    return ask if yes or sys.stdin.isatty() else None


@contextmanager
def _resumable(directory: Path) -> Iterator[None]:
    """Exit with 3 while a run has no result, and say how to go on after Ctrl-C."""
    from pec_denoiser.errors import Unfinished
    from pec_denoiser.runs.directory import MANIFEST

    try:
        yield
    except Unfinished as error:
        stderr().print(str(error))
        raise typer.Exit(3) from None
    except KeyboardInterrupt:
        if (directory / MANIFEST).is_file():
            stderr().print(
                "Interrupted. No shot is lost, and jobs on a device go on. Resume with: "
                f"pec-denoiser collect {shlex.quote(str(directory))}"
            )
        else:
            stderr().print("Interrupted before any shot was run.")
        raise typer.Exit(130) from None


def _show(result: Result, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        from pec_denoiser.cli.tables import print_result

        print_result(result)


def _show_status(found: dict[str, Any], directory: Path, as_json: bool) -> None:
    if as_json:
        print_json({"directory": str(directory), **found})
        return
    lines = [
        f"{directory}: {found['state']} on {found['backend']}, "
        f"{found['shots_collected']:,} of {found['shots']:,} shots collected"
    ]
    for job in found["jobs"]:
        line = f"  chunk {job['chunk']}: {job['shots']:,} shots, {job['state']}"
        lines.append(line + "".join(f", {job[key]}" for key in ("id", "reason") if job[key]))
    lines.append(f"For the values: pec-denoiser collect {shlex.quote(str(directory))}")
    stdout().print("\n".join(lines), soft_wrap=True)
