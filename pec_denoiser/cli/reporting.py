"""The commands that present a finished run."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser.cli.terminal import print_json, print_text, stderr

if TYPE_CHECKING:
    from pec_denoiser.io.job import Job
    from pec_denoiser.result import Result

commands = typer.Typer()

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="A finished run's directory.")]


def after_run(job: Job | None, run_directory: Path, result: Result, as_json: bool) -> None:
    """Print a finished run's result, with what the job's [report] table asks for."""
    from pec_denoiser.cli.tables import print_result
    from pec_denoiser.report.ideal import with_ideal

    content = result.to_dict()
    if job is not None and job.spec.report.ideal:
        content = with_ideal(content, job.circuit, job.observables)
    print_json(content) if as_json else print_result(content)
    if job is not None and job.spec.report.plot:
        from pec_denoiser.report import canvas, plots

        path = Path(run_directory) / "values.png"
        canvas.save(plots.values(content), path)
        stderr().print(f"Wrote {path}.")


@commands.command()
def report(
    directory: Directory,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default DIR/report.html.")
    ] = None,
    ideal: Annotated[
        bool | None,
        typer.Option("--ideal/--no-ideal", help="Show exact values. By default, as the job says."),
    ] = None,
) -> None:
    """Write a run's report as one self-contained HTML page."""
    from pec_denoiser.report.page import page
    from pec_denoiser.runs.run import stored

    record = stored(directory)
    target = out or directory / "report.html"
    require_writable(target)
    wanted = _asks_for_ideal(record.job_text) if ideal is None else ideal
    write_atomically(target, page(record, ideal=wanted))
    print_text(f"Wrote {target}.")


def _asks_for_ideal(job_text: str | None) -> bool:
    from pec_denoiser.io.schema import normalised

    try:
        section: Any = normalised(tomllib.loads((job_text or "").replace("\xa0", " "))).get(
            "report"
        )
    except ValueError:
        return False
    return isinstance(section, dict) and section.get("ideal") is True


@commands.command()
def export(
    directory: Directory,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A name that ends in .csv or .json.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of CSV.")] = False,
) -> None:
    """Write a run's values as CSV or JSON. Without --out, print them."""
    from pec_denoiser.errors import warn
    from pec_denoiser.runs.run import stored

    record = stored(directory)
    result = record.estimation.estimate(record.counts())
    warn(result.warnings)
    if out is not None:
        require_writable(out)
        result.save(out)
        stderr().print(f"Wrote {out}.")
    if as_json or out is None:
        print_text((result.to_json() if as_json else result.to_csv()).rstrip("\n"))
