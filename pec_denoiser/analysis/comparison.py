"""A job's ideal, noisy and denoised circuit side by side, as `pec-denoiser analyse` shows them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser import analysis
from pec_denoiser._util.memory import require_memory
from pec_denoiser.analysis.channel import stacks_of
from pec_denoiser.analysis.correlators import inverse, is_mirror_symmetric
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.problem import Problem, compile_problem
from pec_denoiser.denoisers.provenance import check_match
from pec_denoiser.denoisers.sampled.brickwall import Brickwall
from pec_denoiser.denoisers.sampled.fit import fit_sampled
from pec_denoiser.engine.dense.distance import vector_bytes
from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import DEFAULT_SHOTS, Options
from pec_denoiser.planning.choice import best_denoiser

QUANTITIES = ("epsilon", "czz", "otoc", "domain-wall", "observables", "entropy", "spectrum")
#: The default leaves out what needs the whole 4^n × 4^n matrix, or the inverse circuit.
_USUAL = ("epsilon", "czz", "domain-wall", "observables")


class Quantity(NamedTuple):
    """One quantity. Only ε has standard errors, which are 0 unless it comes from probes."""

    label: str
    ideal: float
    noisy: float
    denoised: float | None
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
        if name not in QUANTITIES:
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
    warm: Brickwall | None = None,
) -> Comparison:
    """Compute `quantities`, with the denoiser in `options` or one fitted as they say.

    The method "auto" means a sampled denoiser on the Frobenius objective here: only that is
    fitted for the channel as a whole.
    """
    check_quantities(quantities, stack)
    checked = Options.read(options)
    backend = Backend.of(backend)
    if checked.denoiser is None and checked.method == "auto":
        objective = checked.objective or "frobenius"
        checked = checked.model_copy(update={"method": "sampled", "objective": objective})
    problem = compile_problem(circuit, observables, backend, checked)
    given = checked.denoiser
    notes = check_match(given.fitted_for, problem.compiled) if given else []
    method = given.method if given else checked.method
    if quantities is None:
        usual = ("observables",) if method == "folded" else _USUAL
        quantities = [name for name in usual if name != "observables" or problem.observables]
        quantities = [name for name in quantities if name in _possible(circuit)]
    _require(quantities, problem, method, stack)
    denoiser = None if method == "none" else given or best_denoiser(problem, seed=seed, warm=warm)

    rows: list[Quantity] = []
    spectra: dict[str, np.ndarray] = {}
    common: dict[str, Any] = {"stack": stack, "layout": problem.compiled.layout}

    def each(function: Callable[..., Any], **extra: Any) -> list[Any]:
        """The ideal, the noisy and the denoised value."""
        ideal = function(backend=None, stack=stack)
        noisy = function(backend=backend, **common)
        if denoiser is None:
            return [ideal, noisy, None]
        return [ideal, noisy, function(backend=backend, denoiser=denoiser, **common, **extra)]

    for name in dict.fromkeys(quantities):
        if name == "epsilon":
            measure = partial(analysis.epsilon, circuit, backend, exact=exact, **common)
            noisy, error = measure()
            after = measure(denoiser=denoiser) if denoiser else (None, None)
            rows.append(Quantity(name, 0.0, noisy, after[0], error, after[1]))
        elif name == "observables":
            found = each(partial(analysis.expectation, circuit, observables))
            columns: list[Any] = [
                [None] * len(found[0]) if v is None else v.tolist() for v in found
            ]
            # A job's observable may be named like a quantity, which has an input state of its own.
            labels = [f"{x} (observable)" if x in quantities else x for x in problem.labels]
            rows += [Quantity(*cells) for cells in zip(labels, *columns, strict=True)]
        elif name == "spectrum":
            found = each(partial(analysis.spectrum, circuit))
            kinds = zip(("ideal", "noisy", "denoised"), found, strict=True)
            spectra = {kind: values for kind, values in kinds if values is not None}
            if denoiser and stack == 1 and len(denoiser.walls) == 1:
                spectra["denoiser"] = analysis.spectrum(
                    circuit, backend, denoiser=denoiser, denoiser_only=True, **common
                )
            moduli: list[Any] = [None if v is None else float(np.abs(v).mean()) for v in found]
            rows.append(Quantity("mean |eigenvalue|", *moduli))
        else:
            extra = _way_back(circuit, backend, problem, denoiser, seed) if name == "otoc" else {}
            rows.append(Quantity(name, *each(partial(_NUMBERS[name], circuit), **extra)))
    return Comparison(rows, denoiser, spectra, notes)


_NUMBERS: dict[str, Callable[..., Any]] = {
    "czz": analysis.correlator,
    "otoc": analysis.otoc,
    "domain-wall": analysis.domain_wall,
    "entropy": analysis.entropy,
}


def _possible(circuit: QuantumCircuit) -> Sequence[str]:
    """A transpiled circuit has no middle and no halves."""
    return QUANTITIES if circuit.layout is None else ("epsilon", "observables")


def _require(quantities: Sequence[str], problem: Problem, method: str, stack: int) -> None:
    """Refuse before the fit what would be refused after it."""
    width = problem.compiled.width
    if not problem.observables and ("observables" in quantities or method == "folded"):
        raise InputError('The job has no observables. List them in [estimate], such as ["Z0"].')
    if method == "folded" and (stack > 1 or set(quantities) != {"observables"}):
        raise InputError(
            "A folded denoiser changes what is measured and is no channel, so only its "
            'observables can be analysed, without stacking. Use method = "sampled".'
        )
    for name in quantities:
        if name in ("entropy", "spectrum"):
            # Three float64 matrices of 4^n × 4^n.
            require_memory(24 * 16**width, f"the {name} of {width} qubits")
        elif name != "observables":
            vectors = 1 if name == "czz" else 2
            require_memory(vectors * vector_bytes(width), f"'{name}' on {width} qubits")


def _way_back(
    circuit: QuantumCircuit,
    backend: Backend,
    problem: Problem,
    denoiser: Denoiser | None,
    seed: int,
) -> dict[str, Denoiser]:
    """A denoiser for the inverse circuit, where the mirror image of the given one will not do."""
    segments = len(problem.compiled.segments)
    if denoiser is None or is_mirror_symmetric(circuit, segments):
        return {}
    depth = denoiser.walls[0].depth
    update = {"denoiser": None, "objective": "frobenius", "segments": segments}
    options = problem.options.model_copy(update=update | {"layout": problem.compiled.layout})
    back = compile_problem(inverse(circuit), None, backend, options)
    return {"backward": fit_sampled(back, DEFAULT_SHOTS, max(depth, 1), seed=seed)}
