"""`fit`, `plan` and `mitigate`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.api.choice import best_denoiser, choose
from pec_denoiser.api.options import Options
from pec_denoiser.api.planning import Plan
from pec_denoiser.api.problem import Problem, pose
from pec_denoiser.api.request import Request
from pec_denoiser.api.results import Result
from pec_denoiser.api.runs import Place, start, start_schedule, warn
from pec_denoiser.api.schedule import Schedule
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.aer import run_on_aer
from pec_denoiser.execution.delivery import Confirm, Delivery
from pec_denoiser.model.device import Backend
from pec_denoiser.sampling.design import with_shots
from pec_denoiser.tasks import using


def fit(
    circuit: QuantumCircuit,
    backend: Any,
    observables: Any = None,
    *,
    method: str = "auto",
    depth: int | None = None,
    objective: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> Denoiser:
    """Fit a denoiser for a circuit and its noise. No shot is run, and the input state is not used.

    Without observables this is the sampled denoiser of arXiv:2302.05457, fitted to the Frobenius
    objective. With them it is what `mitigate` would choose.

    Args:
        seed: picks the starts and probes. Without it, the fit is the one that `mitigate` makes.
        **options: as for `mitigate`.
    """
    given = {"method": method, "depth": depth, "objective": objective, "seed": seed}
    checked = Options.read(given | Delivery.split(options)[1])
    if checked.denoiser is not None:
        raise InputError("`fit` makes a denoiser and takes none. Leave the option out.")
    problem = pose(circuit, observables, backend, checked)
    if not problem.observables and checked.method in ("folded", "none"):
        raise InputError(
            f'The method "{checked.method}" needs observables. Give them, or use "sampled".'
        )
    with using(checked.cluster):
        found = best_denoiser(problem, seed=checked.seed or 0)
    if not problem.observables and found.epsilon > found.epsilon_before + 1e-9:
        warn(
            [
                "The denoiser adds more noise than it removes: ε rises from "
                f"{found.epsilon_before:.3g} to {found.epsilon:.3g}. "
                'Give the observables, so that "auto" can fold them.'
            ]
        )
    return found


def plan(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    *,
    shots: int | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    seed: int | None = None,
    **options: Any,
) -> Plan:
    """Say what `mitigate` would cost and give with the same arguments, and what else could run."""
    given = {"shots": shots, "tolerance": tolerance, "confidence": confidence}
    for_the_run = ("directory", "confirm")
    given |= {name: value for name, value in options.items() if name not in for_the_run}
    request = Request.read(circuit, observables, backend, given | {"method": method, "seed": seed})
    with using(request.options.cluster):
        schedule = Schedule(choose(request.problem, compare=True))
    found = Plan(schedule, request.backend, request.delivery)
    warn(found.warnings)
    return found


def mitigate(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    *,
    shots: int | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    seed: int | None = None,
    directory: Place | None = None,
    confirm: Confirm = None,
    **options: Any,
) -> Result:
    """Estimate the noise-free expectation values of `observables` after `circuit`.

    Args:
        circuit: any circuit without classical control. Final measurements are ignored.
        observables: one or a list of `SparsePauliOp`, `Pauli`, dict, label such as "IZZ", or sum
            such as "0.5 X0 X1 - Z2".
        backend: `depolarizing(p)`, an `AerSimulator` with its noise model, or any `BackendV2`.
            One that is not a known simulator is a device, and takes the shots itself.
        shots: all shots to spend; 100,000 unless a tolerance is given.
        tolerance: instead of `shots`, the statistical error that no observable may exceed with
            probability `confidence`, by Hoeffding's bound.
        method: "sampled", "folded", "none", or "auto" for the lowest predicted error.
        seed: makes the draws, and a simulator's shots, repeatable.
        directory: keep the run there, and resume it if it is there already. A run on a real
            device always has one, by default a new one in `runs/`.
        confirm: True, or a function that is given the cost in words and returns whether to go
            ahead. Without it, nothing is sent to a real device.
        **options: `depth`, `objective`, `denoiser` and the others in docs/api.md.

    Raises:
        InputError: for bad input or a budget beyond `max_shots`, before anything runs.
    """
    given = {"shots": shots, "tolerance": tolerance, "confidence": confidence}
    request = Request.read(
        circuit, observables, backend, given | {"method": method, "seed": seed} | options
    )
    if directory is not None or request.backend.remote:
        return start(request, directory, confirm, send_missing=False).collect(confirm=confirm)
    with using(request.options.cluster):
        schedule = Schedule(choose(request.problem, compare=False))
        warn(schedule.recipe.warnings)
        result = execute(schedule)
    warn(result.warnings[len(schedule.recipe.warnings) :])
    return result


def checked_problem(
    circuit: QuantumCircuit, observables: Any, backend: Any, options: dict[str, Any]
) -> Problem:
    """A problem with observables, whose denoiser, if one is given, belongs to its circuit."""
    return Request.read(circuit, observables, backend, options).problem


def execute(
    schedule: Schedule,
    *,
    confirm: Confirm = None,
    directory: Place | None = None,
    backend: Any = None,
    mode: str | None = None,
    max_qpu_seconds: float | None = None,
) -> Result:
    """Run a schedule's circuits and estimate.

    Args:
        directory: as for `mitigate`. A real device always gets one.
        backend: the one that the schedule was made for. A real device needs it.
    """
    remote = schedule.problem.compiled.device.remote
    if not remote and directory is None:
        return _simulated(schedule)
    if remote and backend is None:
        raise InputError("Circuits go to a real device through `run`, `submit` or `mitigate`.")
    backend = None if backend is None else Backend.of(backend)
    delivery = Delivery.split({"mode": mode, "max_qpu_seconds": max_qpu_seconds})[0]
    run = start_schedule(schedule, backend, delivery, directory, confirm)
    return run.collect(confirm=confirm)


def _simulated(schedule: Schedule) -> Result:
    """Run on Aer. Correlated terms can miss a precision that was planned; then shots are added."""
    recipe, options = schedule.recipe, schedule.problem.options

    def counts(indices: range) -> Iterator[tuple[int, Histogram]]:
        experiment = recipe.experiment
        return run_on_aer(
            schedule.program, experiment, recipe.seed, route=options.route, indices=indices
        )

    planned = range(len(recipe.experiment.settings))
    if options.precision is None:
        return recipe.estimate(counts(planned))
    taken = list(counts(planned))
    result = recipe.estimate(taken)
    needed = min(result.shots * (result.stds.max() / options.precision) ** 2, options.max_shots)
    if needed <= 1.2 * result.shots:
        return result
    experiment = with_shots(recipe.experiment, round(needed) - result.shots, recipe.seed)
    recipe = replace(recipe, experiment=experiment)
    return recipe.estimate([*taken, *counts(range(len(planned), len(experiment.settings)))])
