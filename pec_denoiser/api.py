"""The front door: `mitigate`, and `fit`, `plan` and `submit` for parts of its work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser._util.tasks import using
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.problem import compile_problem
from pec_denoiser.errors import InputError, warn
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.options import Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import best_denoiser
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.result import Result
from pec_denoiser.runs.device.runner import DeviceRunner
from pec_denoiser.runs.run import Place, Run, start
from pec_denoiser.runs.simulated import MemoryRun


def execute(
    arguments: Arguments,
    directory: Place | None = None,
    confirm: Confirm = None,
    planner: Callable[[Arguments], Plan] = make_plan,
) -> Result:
    """The one way from checked arguments to a result.

    1. Compile: place and translate the circuit, then attach the noise (`circuits`, `noise`).
    2. Plan: fit denoisers, choose one, and split the shots (`denoisers`, `planning`, `experiment`).
    3. Run: circuits in, counts out (`execution`), kept on disk if they are paid for (`runs`).
    4. Estimate: counts to values with error bars (`estimation`).
    """
    run: Run | MemoryRun
    if directory is None and not arguments.backend.remote:
        run = MemoryRun(planner(arguments))  # 1 and 2
    else:
        run = start(
            arguments, directory, confirm, send_missing=False, planner=planner
        )  # 1 and 2, unless resumed
    return run.collect(confirm=confirm)  # 3 and 4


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
    checked = Options.read(given | options)
    if checked.denoiser is not None:
        raise InputError("`fit` makes a denoiser and takes none. Leave the option out.")
    problem = compile_problem(circuit, observables, backend, checked)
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
    given: dict[str, Any] = {"shots": shots, "tolerance": tolerance, "confidence": confidence}
    for_the_run = ("directory", "confirm")
    given |= {name: value for name, value in options.items() if name not in for_the_run}
    given |= {"method": method, "seed": seed}
    found = make_plan(Arguments.read(circuit, observables, backend, given), compare=True)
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
    given: dict[str, Any] = {"shots": shots, "tolerance": tolerance, "confidence": confidence}
    given |= {"method": method, "seed": seed} | options
    return execute(Arguments.read(circuit, observables, backend, given), directory, confirm)


def submit(
    circuit: QuantumCircuit,
    observables: Any,
    backend: Any,
    directory: Place,
    *,
    confirm: Confirm = None,
    **options: Any,
) -> Run:
    """Fit, write the run into `directory`, and send its circuits without waiting for a device.

    A simulator runs its shots before this returns. If the directory holds the same job already,
    that run is resumed: nothing is fitted or drawn again, and only what is missing is sent.

    Args:
        confirm: True, or a function that is given the cost in words and returns whether to go
            ahead. Without it, nothing is sent to a real device. Simulators need none.
        **options: as for `mitigate`.

    Raises:
        InputError: also for a directory that holds another job, or that another process is using.
    """
    run = start(Arguments.read(circuit, observables, backend, options), directory, confirm)
    if isinstance(run._runner, DeviceRunner):
        run._runner.caution()
    return run
