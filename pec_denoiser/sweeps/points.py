"""One point of a sweep, as a task that can run anywhere."""

from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.analysis.comparison import compare
from pec_denoiser.api import execute
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, collecting, warn
from pec_denoiser.execution.imperfect.device import ImperfectDevice
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import best_denoiser
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.planning.problems import compile_problem
from pec_denoiser.sweeps.store import PointResult

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Point:
    """All that a point's numbers depend on. It names no file.

    Attributes:
        options: those of `mitigate`. Their seed is that of the shots.
        fit_seed: the seed of the fit's starts and probes.
        neighbour: a sampled denoiser that the fit starts from.
    """

    task: str
    circuit: QuantumCircuit
    backend: Any
    observables: Any
    options: dict[str, Any]
    fit_seed: int = 0
    stack: int = 1
    quantities: list[str] | None = None
    neighbour: Denoiser | None = None

    @property
    def start(self) -> dict[str, Any]:
        """The arguments that tell a fit where to begin."""
        return {"seed": self.fit_seed, "warm": self.neighbour and self.neighbour.walls[0]}


def compute(point: Point) -> PointResult:
    """Do a point's work. Its warnings are kept with it, and a refusal does not stop the others."""
    work = {"fit": _fit, "plan": _plan, "run": _run, "analyse": _analyse}[point.task]
    try:
        with collecting() as warnings:
            rows, denoiser = work(point)
    except InputError as error:
        return PointResult([], None, [], str(error))
    return PointResult(rows, denoiser, list(dict.fromkeys(warnings)))


def _fit(point: Point) -> tuple[list[Row], Denoiser | None]:
    options, backend = Options.read(point.options), Backend.of(point.backend)
    problem = compile_problem(point.circuit, point.observables, backend, options)
    found = best_denoiser(problem, **point.start)
    names = ("method", "epsilon_before", "epsilon", "epsilon_error", "gamma")
    return [{name: getattr(found, name) for name in names}], found


def _planned(point: Point) -> tuple[Arguments, Plan]:
    arguments = Arguments.read(point.circuit, point.observables, point.backend, point.options)
    return arguments, make_plan(arguments, **point.start)


def _plan(point: Point) -> tuple[list[Row], Denoiser | None]:
    plan = _planned(point)[1]
    common = {"method": plan.method, "shots": plan.shots, "circuits": plan.circuits}
    rows = [
        {"label": label, "bias": float(bias), "std": float(std), "gamma": float(gamma)} | common
        for label, bias, std, gamma in zip(
            plan.labels, plan.biases, plan.stds, plan.gammas, strict=True
        )
    ]
    warn(plan.warnings)
    return rows, plan.denoiser


def _run(point: Point) -> tuple[list[Row], Denoiser | None]:
    rehearsal = isinstance(point.backend, ImperfectDevice)
    # Each point gets an imperfect device of its own, whose drift starts anew.
    arguments, plan = _planned(replace(point, backend=copy(point.backend)) if rehearsal else point)
    with collecting(), TemporaryDirectory() if rehearsal else nullcontext() as directory:
        found = execute(arguments, directory, rehearsal or None, lambda _: plan).to_dict()
    common = {name: found[name] for name in ("method", "shots", "circuits")}
    rows = [row | common | {"run_seed": found["seed"]} for row in found["observables"]]
    warn(found["warnings"])
    return rows, plan.denoiser


def _analyse(point: Point) -> tuple[list[Row], Denoiser | None]:
    given = (point.circuit, point.backend, point.observables, point.options)
    found = compare(*given, quantities=point.quantities, stack=point.stack, **point.start)
    warn(found.warnings)
    return [row._asdict() for row in found.rows], found.denoiser
