"""A run in a notebook. It is read from the directory alone: no device is asked, nothing fitted."""

from pec_denoiser._util.tables import Page, as_html, count_text, counted
from pec_denoiser.errors import InputError
from pec_denoiser.result_tables import result_html
from pec_denoiser.runs.stored import StoredRun


def run_html(run: StoredRun) -> str:
    begun = run.header.created[:16].replace("T", " ")
    title = f"Run in {run.directory} on {run.header.backend['name']}, begun {begun} UTC."
    try:
        page, values = _progress(run), _values(run)
    except InputError as error:  # A damaged file is told of, and does not break the cell.
        page, values = [str(error)], ""
    hint = "`collect()` gives the values, and `status()` tells how far the run is."
    return as_html([title, *page, *[hint] * (not values)]) + values


def _progress(run: StoredRun) -> Page:
    planned = run.planned
    done = int(run.directory.shots_done(planned.experiment).sum())
    return [
        f"It has {counted(len(planned.readings), 'value')} from "
        f"{counted(len(planned.methods), 'circuit')}. {count_text(done)} of its "
        f"{counted(planned.experiment.shots, 'shot')} are collected."
    ]


def _values(run: StoredRun) -> str:
    """Those that `collect` stored last. An earlier release's may lack a correction made since."""
    if not run.directory.has("result.json"):
        return ""
    with run.directory.reading("result.json"):
        result = run.directory.read("result.json")
        return result_html(result) if "error_budget" in result else ""
