"""The report of a run: one HTML page that needs no other file, no script and no network."""

import base64
from collections.abc import Iterator
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tables import count_text, counted, factor
from pec_denoiser.calibration.learned import errors_grid
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.curves import MOST_CURVES, curves, figure_of
from pec_denoiser.planning.display import device_lines, methods_grid
from pec_denoiser.report import diagrams, noise, plots
from pec_denoiser.report.facts import MOST_PANELS, evenly, facts_of
from pec_denoiser.report.tables import parts_grid
from pec_denoiser.result_tables import result_grid
from pec_denoiser.runs.stored import StoredRun

#: Where a series has too many observables for curves of all, this many stand beside its maps.
_SOME_CURVES = 6


def page(run: StoredRun, *, ideal: bool = False) -> str:
    """The report, from the stored counts. With `ideal`, exact values are computed and shown."""
    facts = facts_of(run, ideal=ideal)
    drawings = list(_drawings(facts))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    filters = (count_text, factor, counted, result_grid, parts_grid, methods_grid, device_lines)
    environment.filters |= {f.__name__: f for f in (*filters, errors_grid, diagrams.wires_of)}
    images = {name: _image(each) for name, each in tracked(drawings, "Drawing", len(drawings))}
    limits = {"most_layers": diagrams.MOST_LAYERS, "most_panels": MOST_PANELS}
    return environment.get_template("page.html").render(facts, images=images, **limits).lstrip()


def _drawings(facts: dict[str, Any]) -> Iterator[tuple[str, Figure]]:
    table, rows = facts["table"], facts["result"]["observables"]
    qubits = table.fitted_for.qubits
    yield "values", figure_of(facts["result"])
    if facts["series"] and len(facts["observables"]) > MOST_CURVES:
        yield "curves", curves(facts["result"], evenly(facts["observables"], _SOME_CURVES))
    if shown := facts["converging"]:
        ideal = [rows[k].get("ideal") for k in shown]
        yield "convergence", plots.convergence(facts["by_shots"], ideal)
    if table.history:
        yield "history", plots.history(table.history, table.objective)
    if table.method == "folded":
        yield "denoiser", diagrams.windows(facts["operators"], qubits)
    elif facts["wall"]:
        yield "denoiser", diagrams.wall(facts["wall"], qubits)
    if facts["example"] is not None:
        yield "circuit", diagrams.circuit(facts["example"], qubits, twirled=facts["twirled"])
    if calibration := facts["calibration"]:
        yield "chip", noise.chip(calibration, facts["couplers"])
    if calibration and len(calibration.check.predicted):
        yield "check", noise.check(calibration)
    if facts["plan"]["shots"]:
        yield "forecast", plots.forecast(facts["plan"])


def _image(drawing: Figure) -> dict[str, Any]:
    data = base64.b64encode(canvas.rendered(drawing, "svg")).decode()
    return {
        "source": f"data:image/svg+xml;base64,{data}",
        "width": round(96 * drawing.get_figwidth()),
    }
