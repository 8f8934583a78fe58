"""One point of a sweep, as a task that can run anywhere."""

from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from pec_denoiser.analysis import comparison
from pec_denoiser.api import execute
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.sampled.brickwall import Brickwall
from pec_denoiser.errors import InputError, collecting
from pec_denoiser.execution.imperfect.device import ImperfectDevice
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.calibrating import problem_for
from pec_denoiser.planning.choice import best_denoiser
from pec_denoiser.planning.plan import Plan, make_plan

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Point:
    """All that a point's numbers depend on. It names no file.

    Attributes:
        options: those of `mitigate`. Their seed is that of the shots.
        fit_seed: the seed of the fit's starts and probes.
        warm: the denoiser's brickwall that the fit starts from.
    """

    task: str
    circuit: QuantumCircuit
    backend: Any
    observables: Any
    options: dict[str, Any]
    fit_seed: int = 0
    stack: int = 1
    quantities: list[str] | None = None
    warm: Brickwall | None = None


class Outcome(NamedTuple):
    """A point's rows of the CSV file and its denoiser, or why there are none."""

    rows: list[Row]
    denoiser: Denoiser | None
    warnings: list[str]
    error: str | None = None


def compute(point: Point) -> Outcome:
    """Do a point's work. A refusal is an outcome too, so that the other points go on."""
    try:
        return {"fit": _fit, "plan": _plan, "run": _run, "analyse": _analyse}[point.task](point)
    except InputError as error:
        return Outcome([], None, [], str(error))


def _fit(point: Point) -> Outcome:
    options, backend = Options.read(point.options), Backend.of(point.backend)
    problem = problem_for(point.circuit, point.observables, backend, options)
    found = best_denoiser(problem, seed=point.fit_seed, warm=point.warm)
    names = ("method", "epsilon_before", "epsilon", "epsilon_error", "gamma")
    return Outcome([{name: getattr(found, name) for name in names}], found, [])


def _planned(point: Point) -> tuple[Arguments, Plan]:
    arguments = Arguments.read(point.circuit, point.observables, point.backend, point.options)
    return arguments, make_plan(arguments, seed=point.fit_seed, warm=point.warm)


def _plan(point: Point) -> Outcome:
    plan = _planned(point)[1]
    common = {"method": plan.method, "shots": plan.shots, "circuits": plan.circuits}
    rows = [
        {"label": label, "bias": float(bias), "std": float(std), "gamma": float(gamma)} | common
        for label, bias, std, gamma in zip(
            plan.labels, plan.biases, plan.stds, plan.gammas, strict=True
        )
    ]
    return Outcome(rows, plan.denoiser, list(plan.warnings))


def _run(point: Point) -> Outcome:
    rehearsal = isinstance(point.backend, ImperfectDevice)
    # Each point gets an imperfect device of its own, whose drift starts anew.
    arguments, plan = _planned(replace(point, backend=copy(point.backend)) if rehearsal else point)
    with collecting(), TemporaryDirectory() if rehearsal else nullcontext() as directory:
        found = execute(arguments, directory, rehearsal or None, lambda _: plan).to_dict()
    common = {name: found[name] for name in ("method", "shots", "circuits")}
    rows = [row | common | {"run_seed": found["seed"]} for row in found["observables"]]
    return Outcome(rows, plan.denoiser, found["warnings"])


def _analyse(point: Point) -> Outcome:
    found = comparison.compare(
        point.circuit,
        point.backend,
        point.observables,
        point.options,
        quantities=point.quantities,
        stack=point.stack,
        seed=point.fit_seed,
        warm=point.warm,
    )
    return Outcome([row._asdict() for row in found.rows], found.denoiser, found.warnings)
