"""The commands that compute many jobs: a grid of values, and the paper's figures."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import pec_denoiser as pec
from pec_denoiser.cli.terminal import JobFile, Json, print_text, show
from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.paper.sizes import SIZES

commands = typer.Typer()


@commands.command()
def sweep(
    job_file: JobFile,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write, and to resume from.")],
    assignments: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=A,B,C", help="An axis, such as circuit.time=0.5,1,2."),
    ] = None,
    task: Annotated[
        str | None, Option(help="At each point: fit (the default), plan, run or analyse.")
    ] = None,
    quantities: Annotated[
        list[str] | None, Option("--quantity", help="What to analyse; may be repeated.")
    ] = None,
    cold: Annotated[bool, Option("--cold", help="Start every fit afresh.")] = False,
    as_json: Json = False,
) -> None:
    """Fit, plan, run or analyse a job over a grid of values, into a CSV file and plots."""
    from pec_denoiser.sweeps.grid import read_axis

    axes = dict(map(read_axis, assignments or []))
    warm = False if cold else None
    rows = pec.sweep(job_file, axes, out, task=task, warm=warm, quantities=quantities or None)  # type: ignore[arg-type]
    csv, plots = str(out / "sweep.csv"), [str(plot) for plot in rows.plots]
    content = {"csv": csv, "plots": plots, "computed": rows.computed, "reused": rows.reused}
    lines = [f"Points: {rows.computed} computed, {rows.reused} reused.", csv, *plots]
    show(content | {"rows": rows}, "\n".join(lines), as_json)


@commands.command()
def figures(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write, and to resume from.")],
    size: Annotated[
        str, Option(help="quick, which takes minutes, or paper, which takes many hours.")
    ] = "quick",
    only: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="One figure, such as stacking; may be repeated."),
    ] = None,
) -> None:
    """Compute and draw the figures of arXiv:2302.05457 and its supplement."""
    if size not in SIZES:
        raise InputError(f"There is no size '{size}'. {suggestion(size, SIZES)}")

    from pec_denoiser.paper.figures import draw

    for path in draw(out, SIZES[size], only or ()):
        print_text(str(path))
