"""Working through a grid, wave after wave of independent points."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import __version__
from pec_denoiser._util.tasks import run_tasks, using
from pec_denoiser.analysis.comparison import check_request
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.sampled.brickwall import Brickwall
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.io.job import Job
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.sweeps.grid import CHAIN, Grid, Place
from pec_denoiser.sweeps.points import Outcome, Point, Row, compute
from pec_denoiser.sweeps.store import Store, digest, file_digests


class Swept(NamedTuple):
    """The rows of the whole grid, and how its points came about."""

    rows: list[Row]
    computed: int
    reused: int
    failures: list[str]


def sweep(grid: Grid, folder: Path, out: Path) -> Swept:
    """Compute the points that `out` lacks. `folder` is what the job's paths are relative to."""
    points: dict[Place, Point] = {}
    sources: dict[Place, list[Any]] = {}
    backends: dict[str, Backend] = {}
    cluster = None
    for place in grid.places:
        try:
            job = Job(grid.content(place), folder)
            name = digest(job.content.get("backend"))
            if name not in backends:
                backends[name] = Backend(job.backend)
            cluster = job.options.get("cluster")
            points[place] = _point(grid, place, job, backends[name])
        except InputError as error:
            raise InputError(f"At {_where(grid, place)}: {error}") from error
        sources[place] = _source(job, points[place], backends[name])

    store = Store(out, digest(list(sources.values())))
    if store.changed:
        _warn(f"The job has changed since {out} was written. Points it affects are computed anew.")
    done: dict[Place, Outcome] = {}
    keys: dict[Place, str] = {}
    computed = 0
    with using(cluster):
        for wave in range(CHAIN):
            missing = {}
            for place in (place for place in points if grid.wave(place) == wave):
                parent = grid.parent(place)
                warm = None if parent is None else _wall(done[parent])
                point = _seeded(replace(points[place], warm=warm), grid, place, store.seed)
                start = None if warm is None else warm.parameters.tolist()
                keys[place] = digest([__version__, sources[place], point.options["seed"], start])
                if (known := store.load(keys[place])) is None:
                    missing[place] = point
                else:
                    done[place] = known
            if missing:
                outcomes = run_tasks(compute, list(missing.values()), "Sweeping")
                for outcome, place in zip(outcomes, missing, strict=True):
                    if outcome.error is None:
                        store.save(keys[place], outcome)
                        computed += 1
                    done[place] = outcome

    rows, failures = [], []
    for place in points:
        outcome = done[place]
        for message in outcome.warnings:
            _warn(f"At {_where(grid, place)}: {message}")
        if outcome.error is not None:
            failures.append(f"At {_where(grid, place)}: {outcome.error}")
        table = None if outcome.denoiser is None else store.table_name(keys[place])
        notes = {"table": table, "notes": outcome.error or " ".join(outcome.warnings)}
        rows += [grid.values(place) | row | notes for row in outcome.rows or [{}]]
    return Swept(rows, computed, len(points) - computed - len(failures), failures)


def _point(grid: Grid, place: Place, job: Job, backend: Backend) -> Point:
    """A point without its seed and warm start, checked as far as that is cheap."""
    options = {key: value for key, value in job.offline_options.items() if key != "cluster"}
    checked, stack = Options.read(options), grid.values(place).get("stack", 1)
    if job.observables is None and (grid.task in ("plan", "run") or checked.method == "folded"):
        raise InputError('The job has no observables. List them in [estimate], such as ["Z0"].')
    if job.observables is not None:
        observables_on(job.circuit, job.observables)
    if grid.task == "fit" and checked.denoiser is not None:
        raise InputError("The job names a table, so there is nothing to fit. Use another --task.")
    if grid.task == "fit" and job.observables is None and checked.method == "none":
        raise InputError('The method "none" needs observables. Give them, or use "sampled".')
    if grid.task == "run" and backend.remote:
        raise InputError(
            "A sweep runs shots on simulators only. Sweep with --task plan, then send the points "
            "that you want with `pec-denoiser run`."
        )
    if grid.task == "analyse":
        check_request(grid.quantities, stack)
    fit_seed = (checked.seed or 0) if "seed" in grid.axes and grid.task != "run" else 0
    given = (job.circuit, backend.source, job.observables, options)
    return Point(grid.task, *given, fit_seed, stack, grid.quantities)


def _source(job: Job, point: Point, backend: Backend) -> list[Any]:
    """What a point's numbers depend on, but for the seed of its shots and its warm start."""
    content = {
        name: {k: v for k, v in part.items() if k != "cluster"} if isinstance(part, dict) else part
        for name, part in job.content.items()
        if name != "report"
    }
    calibrated = getattr(backend.properties, "last_update_date", None)
    # An OpenQASM file may include others, so the gates that were read count as well.
    files = [file_digests(job), job.spec.circuit.file and _gates(point.circuit)]
    return [content, files, calibrated, point.task, point.fit_seed, point.stack, point.quantities]


def _gates(circuit: QuantumCircuit) -> str:
    return digest(
        [
            (s.name, s.qubits, [np.ravel(p).tolist() for p in s.operation.params])
            for s in read_steps(circuit)
        ]
    )


def _seeded(point: Point, grid: Grid, place: Place, fallback: int) -> Point:
    """Give each point shots of its own: with one seed for all, errors would look like a trend."""
    seed = point.options.get("seed")
    if point.task == "run":
        mixed = digest([fallback if seed is None else seed, grid.values(place)])
        seed = int(mixed[:8], 16)
    return replace(point, options=point.options | {"seed": seed or 0})


def _wall(outcome: Outcome) -> Brickwall | None:
    walls = [] if outcome.denoiser is None else outcome.denoiser.walls
    return walls[0] if walls else None


def _where(grid: Grid, place: Place) -> str:
    return ", ".join(f"{key} = {value!r}" for key, value in grid.values(place).items())


def _warn(message: str) -> None:
    warnings.warn(message, MitigationWarning, stacklevel=3)
