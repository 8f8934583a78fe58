"""A sweep from start to end: check every point, compute the missing ones, write the results."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import __version__
from pec_denoiser._util.files import write_atomically
from pec_denoiser._util.tables import csv_text
from pec_denoiser._util.tasks import using
from pec_denoiser.aliases import PathLike
from pec_denoiser.analysis.comparison import check_quantities
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.targets import target_digest
from pec_denoiser.errors import InputError, warn
from pec_denoiser.io.job import Job, load_job
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.sweeps.grid import CHAIN, GridIndex, SweepGrid
from pec_denoiser.sweeps.plots import write_plots
from pec_denoiser.sweeps.points import Point, Row, compute
from pec_denoiser.sweeps.store import PointResult, Store, open_sweep, point_digest


class SweepRows(list[Row]):
    """The rows of `sweep.csv`, each a dict from column to value.

    Attributes:
        plots: the pictures that were written.
        computed: how many points were computed by this call.
        reused: how many were found in the directory.
    """

    plots: list[Path]
    computed: int
    reused: int


def sweep(
    job: PathLike | Mapping[str, object],
    axes: Mapping[str, Sequence[object] | np.ndarray] | None,
    directory: PathLike,
    *,
    task: Literal["fit", "plan", "run", "analyse"] | None = None,
    warm: bool | None = None,
    quantities: Sequence[str] | None = None,
) -> SweepRows:
    """Fit, plan, run or analyse a job at every combination of some values of its keys.

    Whatever is given here replaces the same entry of the job's [sweep] table.

    Args:
        job: a job file, or its tables as a dict, whose paths are relative to the working directory.
        axes: keys of the job such as "circuit.time", each with its values. None adds no axis.
        directory: where `sweep.csv`, the plots and the denoisers go. Points that it holds already
            are not computed again.
        task: what happens at each point; "fit" by default. Only simulators can "run".
        warm: whether a fit may start from its neighbour's denoiser; True by default.
        quantities: what "analyse" computes, such as "epsilon" or "czz".

    Returns:
        A list with a dict for each point, or for each point and observable, as in `sweep.csv`.

    Raises:
        InputError: for a bad job, axis or directory, before any work. Also at the end if some
            points were refused; the others are then in `sweep.csv`.

    Examples:
        >>> from pec_denoiser import sweep
        >>> job = {"circuit": {"qubits": 2, "time": 0.5, "steps": 1},
        ...        "backend": {"depolarizing": 0.01}, "denoiser": {"method": "none"}}
        >>> rows = sweep(job, {"circuit.steps": [1, 2]}, "steps", quantities=["epsilon"])
        >>> [row["circuit.steps"] for row in rows], rows[0]["noisy"] < rows[1]["noisy"]
        ([1, 2], True)
    """
    base = Job(job, Path()) if isinstance(job, Mapping) else load_job(job)
    if not isinstance(axes, Mapping | None):
        raise InputError(f"The axes are {axes!r:.60}. Give a dict like {{'circuit.time': [1, 2]}}.")
    settings = {"task": task, "warm": warm, "quantities": quantities}
    grid = SweepGrid.read(base.content, {**settings, **(axes or {})})
    points, sources, cluster = _checked_points(grid, base.folder)
    store = Store(Path(directory))
    seed, changed = open_sweep(store.folder, point_digest(list(sources.values())))
    if changed:
        note = f"The job has changed since {directory} was written."
        warn([f"{note} Points it affects are computed anew."])
    points = {place: _seeded(point, grid, place, seed) for place, point in points.items()}
    with using(cluster):
        keys, results = _compute_points(grid, points, sources, store)

    rows, failures = SweepRows(), []
    for place in points:
        result, where = results[keys[place]], _where(grid, place)
        warn(f"At {where}: {message}" for message in result.warnings)
        if result.error is not None:
            failures.append(f"At {where}: {result.error}")
        table = None if result.denoiser is None else store.table_name(keys[place])
        notes = {"table": table, "notes": result.error or " ".join(result.warnings)}
        rows += [grid.values(place) | row | notes for row in result.rows or [{}]]
    write_atomically(csv := store.folder / "sweep.csv", csv_text(rows))
    rows.plots = write_plots(store.folder / "plots", grid.task, grid.axes, rows)
    if failures:
        raise InputError(
            f"{len(failures)} of {len(points)} points were refused, and {csv} gives the reasons "
            f"beside the other points' numbers. {failures[0]}"
        )
    rows.computed, rows.reused = store.computed, len(points) - store.computed
    return rows


def _checked_points(
    grid: SweepGrid, folder: Path
) -> tuple[dict[GridIndex, Point], dict[GridIndex, Any], Any]:
    """Each point, what its numbers depend on, and the job's cluster."""
    points, sources, backends = {}, {}, dict[str, Backend]()
    file_digest = cache(_file_digest)
    for place in grid.places:
        try:
            job = Job(grid.content(place), folder)
            circuit = job.one_circuit("each point of a sweep")
            name = point_digest(job.content.get("backend"))
            # A named device is fetched once. One without a name is as wide as each circuit.
            if name not in backends or job.spec.backend.name is None:
                backends[name] = Backend(job.backend)
            points[place] = _point(grid, place, job, circuit, backends[name])
        except InputError as error:
            raise InputError(f"At {_where(grid, place)}: {error}") from error
        sources[place] = _source(job, points[place], backends[name], file_digest)
    return points, sources, job.options.get("cluster")


def _compute_points(
    grid: SweepGrid, points: dict[GridIndex, Point], sources: dict[GridIndex, Any], store: Store
) -> tuple[dict[GridIndex, str], dict[str, PointResult]]:
    """Each point's key in the store, and each key's result. Warm starts wait for their parents."""
    keys, results = dict[GridIndex, str](), dict[str, PointResult]()
    for wave in range(CHAIN):
        tasks = {}
        for place in (place for place in points if grid.wave(place) == wave):
            point, parent, start = points[place], grid.parent(place), None
            before = None if parent is None else results[keys[parent]].denoiser
            if before is not None and before.walls:
                point, start = replace(point, neighbour=before), before.walls[0].parameters.tolist()
            keys[place] = point_digest([__version__, sources[place], point.options["seed"], start])
            tasks[keys[place]] = point
        results |= store.results(tasks, compute, "Sweeping")
    return keys, results


def _point(
    grid: SweepGrid, place: GridIndex, job: Job, circuit: QuantumCircuit, backend: Backend
) -> Point:
    """A point without its seed and warm start, checked as far as that is cheap."""
    options = {key: value for key, value in job.offline_options.items() if key != "cluster"}
    checked, stack = Options.read(options), grid.values(place).get("stack", 1)
    if job.observables is None and (grid.task in ("plan", "run") or checked.method == "folded"):
        raise InputError('The job has no observables. List them in [estimate], such as ["Z0"].')
    if job.observables is not None:
        observables_on(circuit, job.observables)
    if grid.task == "fit" and checked.denoiser is not None:
        raise InputError("The job names a table, so there is nothing to fit. Use another --task.")
    if grid.task == "fit" and job.observables is None and checked.method == "none":
        raise InputError('The method "none" needs observables. Give them, or use "sampled".')
    if grid.task == "run" and backend.remote and job.spec.backend.imperfect is None:
        raise InputError(
            "A sweep runs shots on simulators only. Sweep with --task plan, then send the points "
            "that you want with `pec-denoiser run`."
        )
    if grid.task == "analyse":
        check_quantities(grid.quantities, stack)
    fit_seed = (checked.seed or 0) if "seed" in grid.axes and grid.task != "run" else 0
    given = (circuit, backend.source, job.observables, options)
    return Point(grid.task, *given, fit_seed, stack, grid.quantities)


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _source(
    job: Job, point: Point, backend: Backend, file_digest: Callable[[Path], str]
) -> list[Any]:
    """What a point's numbers depend on, but for the seed of its shots and its warm start."""
    content = {
        name: {k: v for k, v in part.items() if k != "cluster"} if isinstance(part, dict) else part
        for name, part in job.content.items()
        if name != "report"
    }
    # An imperfect device has no date, and takes its figures from whatever its original publishes.
    published = getattr(backend.properties, "last_update_date", None)
    if job.spec.backend.imperfect is not None:
        published = target_digest(backend.source.target)
    circuit_file = job.spec.circuit.circuits()[0].get("file")
    names = (circuit_file, job.spec.denoiser.table, job.spec.estimate.hamiltonian)
    contents = [file_digest(job.path(name)) for name in (*names, job.spec.calibration_file) if name]
    # The gates count as well as the file, in case the same file comes to be read differently.
    steps = read_steps(point.circuit) if circuit_file else []
    gates = [(s.name, s.qubits, [np.ravel(p).tolist() for p in s.operation.params]) for s in steps]
    files = [contents, circuit_file and point_digest(gates)]
    return [content, files, published, point.task, point.fit_seed, point.stack, point.quantities]


def _seeded(point: Point, grid: SweepGrid, place: GridIndex, fallback: int) -> Point:
    """Give each point shots of its own: with one seed for all, errors would look like a trend."""
    seed = point.options.get("seed")
    if point.task == "run":
        mixed = point_digest([fallback if seed is None else seed, grid.values(place)])
        seed = int(mixed[:8], 16)
    return replace(point, options=point.options | {"seed": seed or 0})


def _where(grid: SweepGrid, place: GridIndex) -> str:
    return ", ".join(f"{key} = {value!r}" for key, value in grid.values(place).items())
