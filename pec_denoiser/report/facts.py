"""What the report says of a run. Only this module and `convergence` look inside a stored run."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from pec_denoiser.calibration.learned import duration_text
from pec_denoiser.denoisers.table import Table, WallRecord
from pec_denoiser.errors import warn
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.report.convergence import by_shots
from pec_denoiser.report.ideal import with_ideal
from pec_denoiser.runs.stored import StoredRun

#: Observables whose convergence is drawn; four fill a 2 × 2 grid.
MOST_PANELS = 4


def facts_of(run: StoredRun, *, ideal: bool) -> dict[str, Any]:
    """The variables of `page.html`, and what its drawings show, from the stored counts."""
    run.require_whole()
    planned, table = run.estimation, run.denoiser.table()
    estimation, counts = planned.refitted(run.counts())
    experiment, readings = estimation.experiment, estimation.readings
    calibration, reused = estimation.calibration, not planned.measures_noise
    result = estimation.estimate(counts).to_dict()
    groups = [(experiment.group_of(setting), setting.shots) for setting in experiment.settings]
    begun = datetime.fromisoformat(run.header.created)
    shown = _evenly([k for k, reading in enumerate(readings) if len(reading.wanted)])
    labelled = zip(estimation.labels, readings, strict=True)
    few = replace(estimation, readings=[readings[k] for k in shown], points=None)
    return {
        "name": run.directory.path.name,
        "created": run.header.created[:19].replace("T", " "),
        "result": _with_ideal(result, run) if ideal else result,
        "plan": run.plan,
        "table": table,
        "wall": _wall(estimation, table),
        "operators": [(label, r.wanted, r.measured[0]) for label, r in labelled],
        "converging": shown,
        "by_shots": by_shots(few, counts) if shown else [],
        "example": run.example_circuit,
        "twirled": experiment.twirled,
        "raw_shots": sum(n for g, n in groups if g.colours is None and not g.calibrates),
        "calibration": calibration,
        "couplers": calibration and calibration.prior.model.couplers,
        "calibration_shots": sum(n for g, n in groups if g.calibrates),
        "age": duration_text(begun - calibration.taken) if calibration and reused else None,
        "versions": run.versions,
        "options": run.header.options,
        "remote": run.remote,
        "job": run.job_text,
    }


def _evenly(indices: list[int]) -> list[int]:
    """At most `MOST_PANELS` of them, from the first to the last."""
    places = np.linspace(0, len(indices) - 1, min(len(indices), MOST_PANELS))
    return [indices[round(place)] for place in places]


def _with_ideal(result: dict[str, Any], run: StoredRun) -> dict[str, Any]:
    if not run.directory.has("circuit.qpy.gz"):
        warn(["No ideal values are shown, because this run does not hold its circuit."])
        return result
    return with_ideal(result, run.circuits)


def _wall(estimation: Estimation, table: Table) -> WallRecord | None:
    """The first wall of channels that ran, if one did."""
    if not table.walls or not table.walls[0].half_layers:
        return None
    ran, regressed = estimation.experiment.scoring[0].etas, table.regressed
    if regressed and np.array_equal(ran, regressed.wall.brickwall().etas):
        return regressed.wall
    return table.walls[0]
