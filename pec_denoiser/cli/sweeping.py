"""The commands that compute many jobs: a grid of values, and the paper's figures."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from pec_denoiser.cli.terminal import JobFile, Json, print_json, print_text
from pec_denoiser.errors import InputError, suggestion

commands = typer.Typer()


@commands.command()
def sweep(
    job_file: JobFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and to resume from.")],
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=A,B,C", help="An axis, such as circuit.time=0.5,1,2."),
    ] = None,
    task: Annotated[
        str | None, typer.Option(help="At each point: fit (the default), plan, run or analyse.")
    ] = None,
    quantities: Annotated[
        list[str] | None, typer.Option("--quantity", help="What to analyse; may be repeated.")
    ] = None,
    cold: Annotated[bool, typer.Option("--cold", help="Start every fit afresh.")] = False,
    as_json: Json = False,
) -> None:
    """Fit, plan, run or analyse a job over a grid of values, into a CSV file and plots."""
    from pec_denoiser.io.job import Job
    from pec_denoiser.report.sweep_plots import write_plots
    from pec_denoiser.report.sweep_table import write_csv
    from pec_denoiser.sweeps import driver as sweep_driver
    from pec_denoiser.sweeps.grid import Grid

    job = Job.load(job_file)
    settings = {"task": task, "warm": False if cold else None, "quantities": quantities or None}
    grid = Grid.read(job.content, assignments or [], settings)
    swept = sweep_driver.sweep(grid, job.folder, out)
    table = out / "sweep.csv"
    write_csv(table, swept.rows)
    plots = write_plots(out / "plots", grid.task, grid.axes, swept.rows)
    if swept.failures:
        raise InputError(
            f"{len(swept.failures)} of {len(grid.places)} points were refused, and {table} gives "
            f"the reasons beside the other points' numbers. {swept.failures[0]}"
        )
    if as_json:
        files = {"csv": str(table), "plots": [str(plot) for plot in plots]}
        print_json(files | {"computed": swept.computed, "reused": swept.reused, "rows": swept.rows})
    else:
        lines = [f"Points: {swept.computed} computed, {swept.reused} reused.", table, *plots]
        print_text("\n".join(map(str, lines)))


@commands.command()
def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and to resume from.")],
    size: Annotated[
        str, typer.Option(help="quick, which takes minutes, or paper, which takes many hours.")
    ] = "quick",
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="One figure, such as stacking; may be repeated."),
    ] = None,
) -> None:
    """Compute and draw the figures of arXiv:2302.05457 and its supplement."""
    from pec_denoiser.paper.sizes import SIZES

    if size not in SIZES:
        raise InputError(f"There is no size '{size}'. {suggestion(size, SIZES)}")

    from pec_denoiser.paper.figures import draw

    for path in draw(out, SIZES[size], only or ()):
        print_text(str(path))
