"""What the report says of a run."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

import numpy as np

from pec_denoiser._util.long_form import as_series, by_observable, is_series, point_texts
from pec_denoiser.calibration.learned import duration_text
from pec_denoiser.denoisers.table import Table, WallRecord
from pec_denoiser.errors import warn
from pec_denoiser.estimation.estimation import Counts, Estimation
from pec_denoiser.report.convergence import by_shots
from pec_denoiser.report.ideal import with_ideal
from pec_denoiser.report.layout import layout_grid, places_of
from pec_denoiser.report.methods import methods_of
from pec_denoiser.report.tables import circuits_grid, with_parts
from pec_denoiser.runs.stored import StoredRun

#: Observables whose convergence is drawn; four fill a 2 × 2 grid.
MOST_PANELS = 4

T = TypeVar("T")


def facts_of(run: StoredRun, *, ideal: bool) -> dict[str, Any]:
    """The variables of `page.html`, and what its drawings show, from the stored counts."""
    run.require_whole()
    planned = run.estimation
    estimation, counts = planned.refitted(run.counts())
    experiment, readings = estimation.experiment, estimation.readings
    calibration, reused = estimation.calibration, not planned.measures_noise
    result = with_parts(estimation.estimate(counts).to_dict())
    if len(estimation.methods) > 1 and not is_series(result):
        result = as_series(result, [(reading.circuit, reading.label) for reading in readings])
    groups = [(experiment.group_of(setting), setting.shots) for setting in experiment.settings]
    begun = datetime.fromisoformat(run.header.created)
    age = duration_text(begun - calibration.taken) if calibration and reused else None
    result = _with_ideal(result, run) if ideal else result
    places = places_of(run)
    return _of_one_circuit(run, estimation, counts, result) | {
        "name": run.directory.path.name,
        "created": run.header.created[:19].replace("T", " "),
        "result": result,
        "observables": by_observable(result),
        "series": circuits_grid(result, estimation) if is_series(result) else None,
        "methods": set(estimation.methods),
        "paragraph": methods_of(run, estimation, result, age),
        "places": places,
        "layout": layout_grid(places) if places else None,
        "plan": run.plan,
        "twirled": experiment.twirled,
        "raw_shots": sum(
            n
            for g, n in groups
            if g.colours is None and not g.calibrates and estimation.methods[g.circuit] == "sampled"
        ),
        "calibration": calibration,
        "couplers": calibration and calibration.prior.model.couplers,
        "calibration_shots": sum(n for g, n in groups if g.calibrates),
        "age": age,
        "versions": run.versions,
        "options": run.header.options,
        "remote": run.remote,
        "job": run.job_text,
    }


def _of_one_circuit(
    run: StoredRun, estimation: Estimation, counts: Counts, result: dict[str, Any]
) -> dict[str, Any]:
    """What the report shows of a single circuit: of several, the one that gave the example."""
    number = run.header.backend.get("example", 0)
    table, readings = run.denoiser_of(number).table(), estimation.readings
    chosen = [k for k, reading in enumerate(readings) if reading.circuit == number]
    shown = evenly([k for k in chosen if len(readings[k].wanted)], MOST_PANELS)
    few = replace(estimation, readings=[readings[k] for k in shown], points=None)
    labels = tuple(readings[k].label for k in shown)
    parts, which = by_shots(few, counts) if shown else [], None
    if is_series(result):
        axis, points = point_texts(result)
        which = f"circuit {number}" + f" ({axis} = {points[number]})" * (axis != "circuit")
    return {
        "which": which,
        "table": table,
        "wall": _wall(estimation.experiment.scoring[number].etas, table),
        "operators": [(r.label, r.wanted, r.measured[0]) for r in readings if r.circuit == number],
        "converging": shown,
        "by_shots": [replace(part, labels=labels, method=table.method) for part in parts],
        "example": run.example_circuit,
    }


def evenly(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of them, from the first to the last."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(len(items), most))]


def _with_ideal(result: dict[str, Any], run: StoredRun) -> dict[str, Any]:
    if not run.directory.has("circuit.qpy.gz"):
        warn(["No ideal values are shown, because this run does not hold its circuit."])
        return result
    return with_ideal(result, run.circuits)


def _wall(etas: np.ndarray, table: Table) -> WallRecord | None:
    """The first wall of channels that ran, with the weights `etas`, if one did."""
    if not table.walls or not table.walls[0].half_layers:
        return None
    if (regressed := table.regressed) and np.array_equal(etas, regressed.wall.brickwall().etas):
        return regressed.wall
    return table.walls[0]
