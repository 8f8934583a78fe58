"""The command that computes exact properties of a job's circuit."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import pec_denoiser as pec
from pec_denoiser.cli.terminal import JobFile, Json, show

commands = typer.Typer()


@commands.command()
def analyse(
    job_file: JobFile,
    quantities: Annotated[
        list[str] | None,
        Option(
            "--quantity",
            help="epsilon, czz, otoc, domain-wall, observables, entropy or spectrum; may be "
            "repeated. The default is epsilon, czz, domain-wall and observables.",
        ),
    ] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="A denoiser to use in place of a new fit.")
    ] = None,
    stack: Annotated[int, Option(help="How many times the denoised block is applied.")] = 1,
    exact: Annotated[
        bool, Option("--exact", help="Take the full trace for ε above 6 qubits too.")
    ] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw α, γ and any spectra (PNG, SVG, PDF).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare the ideal, the noisy and the denoised circuit exactly. No shot is run."""
    from pec_denoiser._util.tasks import using
    from pec_denoiser.analysis.comparison import compare
    from pec_denoiser.drawing import canvas
    from pec_denoiser.report import analysis_output

    job = pec.load_job(job_file)
    circuit, options = job.one_circuit("an analysis"), job.offline_options
    if plot is not None:
        canvas.require_image(plot)
    if table is not None:
        options["denoiser"] = pec.Denoiser.load(table)
    given = (circuit, job.backend, job.observables, options)
    with using(options.pop("cluster", None)):
        found = compare(*given, quantities=quantities or None, stack=stack, exact=exact or None)
    show(analysis_output.to_dict(found, stack), analysis_output.to_text(found, stack), as_json)
    if plot is not None:
        analysis_output.write_plot(found, plot)
