"""The front door: `mitigate`, and `fit`, `plan` and `submit` for parts of its work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Unpack, overload

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from pec_denoiser._util.tasks import using
from pec_denoiser.aliases import BackendLike, Observables, PathLike
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.errors import InputError, warn
from pec_denoiser.execution.confirmation import Confirm
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import Depolarizing
from pec_denoiser.options import Keywords, Options, spelled_out
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import best_denoiser
from pec_denoiser.planning.plan import Plan, make_plan
from pec_denoiser.planning.problems import compile_problem
from pec_denoiser.result import Result
from pec_denoiser.runs.run import Run, start
from pec_denoiser.runs.simulated import MemoryRun

_BACKENDS = (Depolarizing, BackendV2, NoiseModel, Backend)


def execute(
    arguments: Arguments,
    directory: PathLike | None = None,
    confirm: Confirm = None,
    planner: Callable[[Arguments], Plan] = make_plan,
) -> Result:
    """The stages of a call, from checked arguments to a result.

    1. Compile: place and translate the circuit, then attach the noise (`circuits`, `noise`).
    2. Plan: fit denoisers, choose one, and split the shots (`denoisers`, `planning`, `experiment`).
    3. Run: circuits in, counts out (`execution`), kept on disk if they are paid for (`runs`).
    4. Refit: learn a device's noise from those counts, and fit the weights to it (`calibration`).
    5. Estimate: counts to values with error bars (`estimation`).
    """
    run: Run | MemoryRun
    # Stages 1 and 2. A directory that holds the run already has its plan too.
    if directory is None and not arguments.backend.remote:
        run = MemoryRun(planner(arguments))
    else:
        run = start(arguments, directory, confirm, send_missing=False, planner=planner)
    # Stages 3 to 5.
    return run.collect(confirm=confirm)


@spelled_out
def mitigate(
    circuit: QuantumCircuit | Sequence[QuantumCircuit],
    observables: Observables,
    backend: BackendLike,
    *,
    directory: PathLike | None = None,
    confirm: Confirm = None,
    **options: Unpack[Keywords],
) -> Result:
    """Estimate the noise-free expectation values of `observables` after `circuit`.

    Args:
        circuit: any circuit without mid-circuit measurements. Final measurements are ignored.
            A list of circuits is one experiment, with one placement, calibration and confirmation.
            `shots` is then the total, and the values have the shape (circuits, observables).
        observables: one or a list of `SparsePauliOp`, `Pauli`, dict, label such as "IZZ", or sum
            such as "0.5 X0 X1 - Z2".
        backend: `depolarizing(p)`, an `AerSimulator` with its noise model, or any `BackendV2`.
            One that is not a known simulator is a device, and takes the shots itself.
        directory: keep the run there, and resume it if it is there already. A run on a real
            device always has one, by default a new one in `runs/`.
        confirm: True, or a function that is given the cost in words and returns whether to go
            ahead. Without it, nothing is sent to a real device.
        **options: `pec_denoiser.options.Keywords` describes them all. The usual ones are `shots`
            (100,000 by default) or `tolerance` for the budget, `method` ("sampled", "folded",
            "none", or "auto" for the lowest predicted error) and `seed`.

    Returns:
        The mitigated and the raw values, with their standard errors and the predicted bias.

    Raises:
        InputError: for bad input or a budget beyond `max_shots`, before anything runs.
        ExecutionError: if a device or a cluster fails. What was paid for is kept.

    Example:
        >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
        >>> print(f"noisy {result.raw_values[0]:.2f}, mitigated {result.values[0]:.2f}")
        noisy 0.29, mitigated 0.36

        The exact value is cos(4t) = 0.362.
    """
    return execute(Arguments.read(circuit, observables, backend, dict(options)), directory, confirm)


@spelled_out
def plan(
    circuit: QuantumCircuit | Sequence[QuantumCircuit],
    observables: Observables,
    backend: BackendLike,
    *,
    directory: PathLike | None = None,
    confirm: Confirm = None,
    **options: Unpack[Keywords],
) -> Plan:
    """Say what `mitigate` would cost and give with the same arguments. No shot is run.

    Args:
        circuit: as for `mitigate`.
        observables: as for `mitigate`.
        backend: as for `mitigate`.
        directory: not used; taken so that a call of `mitigate` can be planned as it stands.
        confirm: likewise.
        **options: as for `mitigate`.

    Returns:
        The forecast for the chosen method and for the others. Print it to compare them.

    Raises:
        InputError: for bad input or a budget beyond `max_shots`.

    Example:
        >>> from pec_denoiser import depolarizing, plan, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> found = plan(circuit, "Z0", depolarizing(0.05), shots=10_000)
        >>> print(f"{found.method}: γ = {found.gammas[0]:.1f}, ± {found.stds[0]:.2f}")
        folded: γ = 1.2, ± 0.01
    """
    found = make_plan(Arguments.read(circuit, observables, backend, dict(options)), compare=True)
    warn(found.warnings)
    return found


@spelled_out
def submit(
    circuit: QuantumCircuit | Sequence[QuantumCircuit],
    observables: Observables,
    backend: BackendLike,
    directory: PathLike,
    *,
    confirm: Confirm = None,
    **options: Unpack[Keywords],
) -> Run:
    """Fit, write the run into `directory`, and send its circuits without waiting for a device.

    A simulator runs its shots before this returns. If the directory holds the same job already,
    that run is resumed: nothing is fitted or drawn again, and only what is missing is sent.

    Args:
        circuit: as for `mitigate`.
        observables: as for `mitigate`.
        backend: as for `mitigate`.
        directory: where the run is kept.
        confirm: as for `mitigate`. Simulators need none.
        **options: as for `mitigate`.

    Returns:
        The run. Its `collect` gives the result, and `Run(directory)` opens it again later.

    Raises:
        InputError: for bad input, or a directory that holds another job or is in use.
        ExecutionError: if a device or a cluster fails. What was paid for is kept.

    Example:
        >>> from pec_denoiser import depolarizing, submit, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> run = submit(circuit, "Z0", depolarizing(0.05), "my-run", shots=10**6, seed=1)
        >>> print(f"{run.collect().values[0]:.2f}")
        0.36
    """
    return start(Arguments.read(circuit, observables, backend, dict(options)), directory, confirm)


@overload
def fit(
    circuit: QuantumCircuit,
    backend: BackendLike,
    observables: Observables | None = None,
    **options: Unpack[Keywords],
) -> Denoiser: ...
@overload
def fit(
    circuit: QuantumCircuit,
    observables: Observables,
    backend: BackendLike,
    **options: Unpack[Keywords],
) -> Denoiser: ...
@spelled_out
def fit(circuit: QuantumCircuit, *given: Any, **options: Any) -> Denoiser:
    """Fit a denoiser for a circuit and its noise. No shot is run, and the input state is not used.

    The backend and the observables may come in either order.

    Args:
        circuit: one circuit, as for `mitigate`.
        observables: as for `mitigate`, or none.
        backend: as for `mitigate`.
        **options: as for `mitigate`, except `denoiser`. Here `seed` picks the starts and probes;
            without it, the fit is the one that `mitigate` makes.

    Returns:
        Without observables, the sampled denoiser of arXiv:2302.05457, fitted to the Frobenius
        objective. With them, the denoiser that `mitigate` would choose.

    Raises:
        InputError: for bad input, or a fit that is too large for the memory.

    Example:
        >>> from pec_denoiser import depolarizing, fit, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> fit(circuit, "Z0", depolarizing(0.05)).method
        'folded'
        >>> denoiser = fit(circuit, depolarizing(0.05), starts=1)
        >>> denoiser.method, denoiser.epsilon < denoiser.epsilon_before
        ('sampled', True)
    """
    backend_last = len(given) == 2 and isinstance(given[1], _BACKENDS)
    names = ["observables", "backend"] if backend_last else ["backend", "observables"]
    names = [name for name in names if name not in options]
    if len(given) > len(names):
        raise TypeError("fit takes one circuit, one backend and one list of observables.")
    options |= dict(zip(names, given, strict=False))
    backend, observables = options.pop("backend", None), options.pop("observables", None)
    checked = Options.read(options)
    if checked.denoiser is not None:
        raise InputError("`fit` makes a denoiser and takes none. Leave the option out.")
    problem = compile_problem(circuit, observables, backend, checked)
    if not problem.observables and checked.method in ("folded", "none"):
        raise InputError(
            f'The method "{checked.method}" needs observables. Give them, or use "sampled".'
        )
    with using(checked.cluster):
        found = best_denoiser(problem, seed=checked.seed or 0)
    if not problem.observables and found.epsilon > found.epsilon_before + 1e-9:  # Beyond rounding.
        warn(
            [
                "The denoiser adds more noise than it removes: ε rises from "
                f"{found.epsilon_before:.3g} to {found.epsilon:.3g}. "
                'Give the observables, so that "auto" can fold them.'
            ]
        )
    return found
