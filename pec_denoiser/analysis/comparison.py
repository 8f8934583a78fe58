"""A job's ideal, noisy and denoised circuit side by side, as `pec-denoiser analyse` shows them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import analysis
from pec_denoiser.analysis.channel import stacks_of
from pec_denoiser.analysis.correlators import inverse, is_mirror_symmetric, require_unrouted
from pec_denoiser.analysis.limits import checked_steps, require_channel, require_room
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.distance import Distance, require_distance
from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.choice import best_denoiser
from pec_denoiser.planning.problems import PlanProblem, compile_problem

QUANTITIES: dict[str, Callable[..., Any]] = {
    "epsilon": analysis.epsilon,
    "czz": analysis.correlator,
    "otoc": analysis.otoc,
    "domain-wall": analysis.domain_wall,
    "observables": analysis.expectation,
    "entropy": analysis.entropy,
    "spectrum": analysis.spectrum,
}
#: The default leaves out what needs the whole 4^n × 4^n matrix, or the inverse circuit.
_USUAL = ("epsilon", "czz", "domain-wall", "observables")
#: These need the middle or the halves of the chain, which a transpiled circuit does not have.
_ALONG_THE_CHAIN = ("czz", "otoc", "domain-wall", "entropy")


class Quantity(NamedTuple):
    """One quantity. Only ε has standard errors, which are 0 unless it comes from probes."""

    label: str
    ideal: float
    noisy: float
    denoised: float | None = None
    noisy_error: float | None = None
    denoised_error: float | None = None


class Comparison(NamedTuple):
    """`spectra` holds the eigenvalues of each circuit, if they were asked for."""

    rows: list[Quantity]
    denoiser: Denoiser | None
    spectra: dict[str, np.ndarray]
    warnings: list[str]


def check_quantities(quantities: Any, stack: Any) -> None:
    stacks_of(stack, many=False)
    if quantities is not None and not (isinstance(quantities, list | tuple) and quantities):
        raise InputError(f'The quantities are {quantities!r}. Give a list such as ["czz"].')
    for name in quantities or ():
        if not isinstance(name, str) or name not in QUANTITIES:
            raise InputError(f"There is no quantity {name!r}. {suggestion(str(name), QUANTITIES)}")


def compare(
    circuit: QuantumCircuit,
    backend: Any,
    observables: Any,
    options: dict[str, Any],
    *,
    quantities: Sequence[str] | None = None,
    stack: int = 1,
    exact: bool | None = None,
    seed: int = 0,
    warm: Any = None,
) -> Comparison:
    """Compute `quantities`, with the denoiser in `options` or one fitted as they say.

    The method "auto" means a sampled denoiser on the Frobenius objective here: only that is
    fitted for the channel as a whole.
    """
    check_quantities(quantities, stack)
    # No shot is run, so the noise is the model that the backend has.
    checked = Options.read(options).model_copy(update={"calibrate": False})
    backend = Backend.of(backend)
    if checked.denoiser is None and checked.method == "auto":
        objective = checked.objective or "frobenius"
        checked = checked.model_copy(update={"method": "sampled", "objective": objective})
    given = checked.denoiser
    method = given.method if given else checked.method
    names = _checked_names(quantities, circuit, observables, method, stack)
    problem = compile_problem(circuit, observables, backend, checked)
    notes = list(problem.notes)
    noisy: dict[str, Any] = {"backend": backend, "layout": problem.compiled.layout}
    needs = {"epsilon": {"exact": exact}, "observables": {"observables": observables}}

    def value(name: str, **arguments: Any) -> Any:
        return QUANTITIES[name](circuit, stack=stack, **needs.get(name, {}), **arguments)

    @cache
    def without_denoiser(name: str) -> dict[str, Any]:
        ideal = Distance(0.0, 0.0) if name == "epsilon" else value(name)
        return {"ideal": ideal, "noisy": value(name, **noisy)}

    # Whatever would be refused after the fit is refused before it.
    for name in names:
        require_room(name, problem.compiled.width)
        if name == "epsilon":
            require_distance(problem.compiled.width, exact)
        elif name == "otoc":
            require_unrouted(problem.compiled)
            inverse(circuit)
    for name in (name for name in names if name in ("domain-wall", "observables")):
        without_denoiser(name)  # Only the light cones can tell whether these fit.
    denoiser = None if method == "none" else given or best_denoiser(problem, seed=seed, warm=warm)

    # A job's observable may be named like a quantity, which has an input state of its own.
    labels = [f"{label} (observable)" if label in names else label for label in problem.labels]
    rows, spectra = list[Quantity](), dict[str, np.ndarray]()
    for name in names:
        found = without_denoiser(name)
        if denoiser is not None:
            back = _way_back(circuit, backend, problem, denoiser, seed) if name == "otoc" else {}
            found["denoised"] = value(name, denoiser=denoiser, **noisy, **back)
        rows += _rows(name, labels, found)
        if name == "spectrum":
            spectra = found
            if denoiser and stack == 1 and len(denoiser.walls) == 1:
                spectra["denoiser"] = value(name, denoiser=denoiser, denoiser_only=True, **noisy)
    return Comparison(rows, denoiser, spectra, notes)


def _checked_names(
    quantities: Sequence[str] | None,
    circuit: QuantumCircuit,
    observables: Any,
    method: str,
    stack: int,
) -> list[str]:
    """The quantities that were asked for, or else the usual ones that this job has."""
    impossible = () if circuit.layout is None else _ALONG_THE_CHAIN
    usual = ("observables",) if method == "folded" else _USUAL
    possible = [n for n in usual if n not in impossible and (observables or n != "observables")]
    names = list(dict.fromkeys(quantities or possible))
    if not observables and ("observables" in names or method == "folded"):
        raise InputError('The job has no observables. List them in [estimate], such as ["Z0"].')
    require_channel(method, names, stack)
    for name in names:
        if name in impossible:
            raise InputError(
                f"A transpiled circuit has no middle and no halves, so it has no '{name}'. Give "
                "it untranspiled."
            )
        checked_steps(name, circuit, stack)
    return names


def _rows(name: str, labels: list[str], found: dict[str, Any]) -> list[Quantity]:
    """`found` has the ideal and the noisy value, and the denoised one if there is a denoiser."""
    if name == "observables":
        columns = zip(labels, *(values.tolist() for values in found.values()), strict=True)
        return [Quantity(*cells) for cells in columns]
    if name == "epsilon":
        errors = {f"{kind}_error": found[kind].error for kind in found.keys() - {"ideal"}}
        return [Quantity(name, *(distance.value for distance in found.values()), **errors)]
    if name == "spectrum":
        return [Quantity("mean |eigenvalue|", *(float(np.abs(v).mean()) for v in found.values()))]
    return [Quantity(name, *found.values())]


def _way_back(
    circuit: QuantumCircuit, backend: Backend, problem: PlanProblem, denoiser: Denoiser, seed: int
) -> dict[str, Denoiser]:
    """A denoiser for the inverse circuit, where the mirror image of the given one will not do."""
    segments = len(problem.compiled.segments)
    if is_mirror_symmetric(circuit, segments):
        return {}
    depth, layout = denoiser.walls[0].depth, problem.compiled.layout
    update = {"denoiser": None, "objective": "frobenius", "segments": segments}
    options = problem.options.model_copy(update=update | {"depth": depth, "layout": layout})
    back = compile_problem(inverse(circuit), None, backend, options)
    return {"backward": best_denoiser(back, seed=seed)}
