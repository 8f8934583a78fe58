"""The report of a run: one HTML page that needs no other file, no script and no network."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tables import count_text, counted, factor
from pec_denoiser.calibration.learned import duration_text
from pec_denoiser.denoisers.table import Table
from pec_denoiser.errors import warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.operators.observables import Observable
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.planning.display import device_lines, methods_grid
from pec_denoiser.report import canvas, diagrams, noise, plots
from pec_denoiser.report.convergence import by_shots
from pec_denoiser.report.ideal import with_ideal
from pec_denoiser.result import result_grid
from pec_denoiser.runs.stored import StoredRun

#: Observables whose convergence is drawn; four fill a 2 × 2 grid.
_MOST_PANELS = 4


def page(run: StoredRun, *, ideal: bool = False) -> str:
    """The report, from the stored counts. With `ideal`, exact values are computed and shown."""
    planned = run.estimation
    estimation, counts = planned.refitted(run.counts())
    calibration, reused = estimation.calibration, bool(planned.refit and planned.refit.reused)
    table, plan, example = run.denoiser.table(), run.plan, run.example_circuit
    result = estimation.estimate(counts).to_dict()
    if ideal and not run.directory.has("circuit.qpy.gz"):
        warn(["No ideal values are shown, because this run does not hold its circuit."])
    elif ideal:
        (circuit,) = run.directory.read_circuits("circuit.qpy.gz")
        observables = [
            Observable(label, PauliSum.from_dict(terms, width))
            for label, width, terms in run.header.observables
        ]
        result = with_ideal(result, circuit, observables)
    qubits = table.fitted_for.qubits
    drawings = {
        "values": plots.values(result),
        "convergence": _convergence(estimation, counts, result["observables"]),
        "history": _history(table),
        "denoiser": _denoiser(estimation, table),
        "circuit": None
        if example is None
        else diagrams.circuit(example, qubits, twirled=estimation.experiment.twirled),
        "chip": noise.chip(calibration) if calibration else None,
        "check": noise.check(calibration) if calibration else None,
        "forecast": plots.forecast(plan) if plan["shots"] else None,
    }
    images = {
        name: _image(drawing)
        for name, drawing in tracked(drawings.items(), "Drawing", len(drawings))
        if drawing is not None
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, lstrip_blocks=True
    )
    environment.filters |= {f.__name__: f for f in (count_text, factor, counted)}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    experiment = estimation.experiment
    groups = [(experiment.group_of(setting), setting.shots) for setting in experiment.settings]
    bare = sum(shots for g, shots in groups if g.colours is None and g.calibrates is None)
    begun = datetime.fromisoformat(run.header.created)
    return (
        environment.from_string(template)
        .render(
            name=run.directory.path.name,
            created=run.header.created[:19].replace("T", " "),
            result=result,
            values=result_grid(result),
            methods=methods_grid(plan),
            plan=plan,
            table=table,
            images=images,
            raw_shots=bare,
            twirled=experiment.twirled,
            calibration=calibration,
            calibration_shots=sum(shots for g, shots in groups if g.calibrates is not None),
            age=duration_text(begun - calibration.taken) if calibration and reused else None,
            errors=calibration and noise.errors_grid(calibration),
            device_lines=device_lines(plan),
            example=None if example is None else dict(example.count_ops()),
            wires=0 if example is None else len(diagrams.shown_wires(example)),
            most_layers=diagrams.MOST_LAYERS,
            most_panels=_MOST_PANELS,
            versions=run.versions,
            options=run.header.options,
            remote=run.remote,
            job=run.job_text,
        )
        .lstrip()
    )


def _convergence(
    estimation: Estimation, counts: list[tuple[int, Histogram]], rows: Sequence[dict[str, Any]]
) -> Figure | None:
    """For a few observables, taken evenly from first to last."""
    varying = [k for k, reading in enumerate(estimation.readings) if len(reading.wanted)]
    if not varying:
        return None
    last = _MOST_PANELS - 1
    chosen = sorted({varying[round(k * (len(varying) - 1) / last)] for k in range(last + 1)})
    results = by_shots(
        replace(estimation, readings=[estimation.readings[k] for k in chosen]), counts
    )
    return plots.convergence(results, [rows[k].get("ideal") for k in chosen])


def _history(table: Table) -> Figure | None:
    if not table.history:
        return None
    name = (
        "ε on the fit's probes" if table.objective == "frobenius" else "relative bias² + variance"
    )
    return plots.history(table.history, name, "recorded step of the fit")


def _denoiser(estimation: Estimation, table: Table) -> Figure | None:
    qubits = table.fitted_for.qubits
    if table.method == "folded":
        return diagrams.windows(estimation.readings, qubits)
    if table.walls and table.walls[0].half_layers:
        (wall, *_), ran = table.walls, estimation.experiment.etas
        if table.regressed and np.array_equal(ran, table.regressed.wall.brickwall().etas):
            wall = table.regressed.wall
        return diagrams.wall(wall, qubits)
    return None


def _image(drawing: Figure) -> dict[str, Any]:
    data = base64.b64encode(canvas.rendered(drawing, "svg")).decode()
    return {
        "source": f"data:image/svg+xml;base64,{data}",
        "width": round(96 * drawing.get_figwidth()),
    }
