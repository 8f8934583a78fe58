"""The commands that hand circuits out and take counts back."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import pec_denoiser as pec
from pec_denoiser._util.tables import counted
from pec_denoiser.cli.terminal import JobFile, Json, point_to_calibration, show, show_result, tell
from pec_denoiser.errors import InputError, warn

commands = typer.Typer()


@commands.command()
def sample(
    job_file: JobFile,
    out: Annotated[Path, Option(metavar="DIR", help="A new folder for the circuits.")],
    kind: Annotated[
        str, Option("--format", metavar="qasm3|qpy", help="The circuits' format.")
    ] = "qasm3",
    as_json: Json = False,
) -> None:
    """Write a job's circuits with a manifest, to run them elsewhere."""
    from pec_denoiser.io.manifest import require_room
    from pec_denoiser.planning.display import calibration_lines
    from pec_denoiser.planning.plan import make_plan

    require_room(out, kind)
    job = pec.load_job(job_file)
    job.required_observables()
    plan = make_plan(job.arguments)
    warn(plan.estimation.warnings)
    path = pec.write_manifest(plan, out, kind)  # type: ignore[arg-type]
    experiment = plan.estimation.experiment
    files, shots = len(experiment.settings), experiment.shots
    split = calibration_lines({"calibration": plan._calibration, "shots": shots})
    text = (
        f"Method: {plan.estimation.description}. Wrote {counted(files, 'circuit')} for "
        f"{counted(shots, 'shot')} to {out}.\n"
        + "".join(f"{line}\n" for line in split)
        + f"Run each one as it is, without transpiling, for the shots in {path}.\n"
        f"Then: pec-denoiser estimate {shlex.quote(str(out))} counts.json"
    )
    show({"manifest": str(path), "circuits": files, "shots": shots}, text, as_json)


@commands.command()
def estimate(
    directory: Annotated[Path, Argument(metavar="DIR", help="What `sample` wrote.")],
    counts: Annotated[
        Path, Argument(metavar="COUNTS", help="JSON: each circuit's file name and counts.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the result as CSV or JSON.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn the counts of sampled circuits into values."""
    result = pec.estimate_manifest(directory, counts)
    if out is not None:
        result.save(out)
        tell(f"Wrote {out}.")
    show_result(result.to_dict(), as_json)
    if result.calibration is not None:
        path = (directory.parent if directory.is_file() else directory) / "noise.json"
        try:
            result.calibration.save(path)
        except InputError as error:
            warn([f"The calibration is not saved. {error}"])
        else:
            point_to_calibration(path)
