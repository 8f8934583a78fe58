"""The one fit of what to measure, and the folded denoiser that it gives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pec_denoiser._util.cache import remembered
from pec_denoiser.denoisers.base import Denoiser, FoldedDenoiser, summary
from pec_denoiser.denoisers.bias import Bias, biases_under, key_of
from pec_denoiser.denoisers.folded.amplified import decays_of
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.denoisers.folded.design import Folded, FreeBases, fit_windows
from pec_denoiser.denoisers.folded.gains import fit_gains, to_extrapolate
from pec_denoiser.denoisers.folded.regression import PROMISE, PROMISE_DRAFT
from pec_denoiser.denoisers.loss import Part, measured_sums
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.variance import FixedBases, gammas_in, plain_variances
from pec_denoiser.errors import InputError
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.operators.paulis import PauliSum

#: A basis with fewer shots than these gives no usable variance: it needs a few shots, or twirls.
_PLAIN_SHOTS, _TWIRLED_SHOTS = 30, 400


def fit_weights(
    model: CircuitModel,
    observables: Sequence[PauliSum],
    shots: int,
    bases: FreeBases | FixedBases,
    *,
    max_gamma: float | None = None,
    own_terms: bool = False,
    gains: Sequence[float] | None = None,
    extrapolated: Sequence[int] | None = None,
    promise: float = PROMISE,
) -> Folded:
    """The weights of Pauli strings whose noisy values stand for each observable's ideal one.

    They minimise the sum of bias² + variance over `observables`, each relative to its norm. A plan
    calls this with bases that are still free, and a calibrated run again with those that it drew.

    Args:
        own_terms: measure no strings but the observables' terms.
        gains: the amplifications of the noise that run with free bases, or None to choose.
        extrapolated: the observables to fit to their decay with the gain, or None to choose.
        promise: the share of the loss that further strings must promise.
    """
    spent = 1.0
    if isinstance(bases, FixedBases):
        spent, gains = float(bases.shares.sum()), bases.levels
    caps = [max_gamma**2 / spent * v for v in plain_variances(observables)] if max_gamma else []
    fit = fit_windows(model, observables, shots, bases, caps, own_terms, promise)
    if extrapolated is None:
        # An extrapolation cannot keep a cap on γ.
        extrapolated = [] if max_gamma else to_extrapolate(model, fit, shots, gains)
    return fit_gains(model, fit, extrapolated, shots, bases, gains) if extrapolated else fit


class Prediction(NamedTuple):
    """An observable's bias, and its decay if it was fitted to that."""

    bias: Bias
    decay: Decay | None


def predict(
    model: CircuitModel, observables: Sequence[Sequence[Part]], gains: Sequence[float]
) -> list[Prediction]:
    """What the model says of measuring these parts."""
    decaying = [any(part.amplified is not None for part in parts) for parts in observables]
    chosen = [parts for parts, decays in zip(observables, decaying, strict=True) if decays]
    others = [parts for parts, decays in zip(observables, decaying, strict=True) if not decays]
    biases, key = iter(biases_under(model, others)), (key_of(chosen), *gains)
    found: Iterator[tuple[Bias, Decay]] = iter(())
    if chosen:
        found = iter(remembered((model.key(gains), key), lambda: decays_of(model, chosen, gains)))
    return [Prediction(*next(found)) if d else Prediction(next(biases), None) for d in decaying]


def free_bases(problem: Problem) -> FreeBases:
    """The limits on a problem's bases.

    Where one window holds about all qubits, a basis serves few strings, and more bases pay. On many
    qubits each basis serves every window at once, and two dozen do.
    """
    narrow = problem.compiled.width <= problem.window + 2
    usual = min(48 + 16 * len(problem.observables), 128) if narrow else 24
    least = _TWIRLED_SHOTS if problem.compiled.twirled else _PLAIN_SHOTS
    return FreeBases(problem.options.max_bases or usual, least)


def fit_folded(
    problem: Problem,
    shots: int,
    fixed: FixedBases | None = None,
    *,
    warm: Measurements | None = None,
) -> Denoiser:
    """Fit a folded denoiser for `shots` shots, or for bases that are `fixed` already.

    Args:
        warm: the measurements of a like circuit, to start from.
    """
    if not problem.observables:
        raise InputError(
            'A folded denoiser is fitted to observables. Give them, or use method="sampled".'
        )
    options, operators = problem.options, problem.operators
    cap, gains, free = options.max_gamma, options.gains, free_bases(problem)
    if cap is not None and len(gains or ()) > 1:
        raise InputError(
            "An extrapolation from amplified noise cannot keep a cap on γ. Leave out `gains` or "
            "`max_gamma`."
        )
    if gains is None and problem.noise_kind == "published" and options.model_error is None:
        gains = [1.0]  # Without twirls, gains do not amplify a device's coherent errors.

    # A run that calibrates fits its weights again.
    promise = PROMISE_DRAFT if problem.calibrated and not fixed else PROMISE

    def compute() -> Denoiser:
        model, bases = CircuitModel.of(problem), fixed or free._replace(warm=warm)
        fit = fit_weights(
            model,
            operators,
            shots,
            bases,
            max_gamma=cap,
            own_terms=options.terms == "own",
            gains=gains,
            promise=promise,
        )
        found = fixed.measurements if fixed else fit.measurements
        rows = zip(operators, fit.parts, strict=True)
        sums = [measured_sums(wanted, parts, len(found.levels)) for wanted, parts in rows]
        biases = [each.bias for each in predict(model, fit.parts, found.levels)]
        return FoldedDenoiser(
            gamma=float(gammas_in(found, model.scores, operators, sums).max()),
            fitted=list(zip(problem.labels, fit.parts, strict=True)),
            measurements=found,
            **summary(problem, biases, fit.history, shots),
        )

    key = (
        problem.digest,
        shots,
        free.most,
        promise,
        cap,
        options.terms,
        repr(gains),
        problem.model_error,
    )
    return compute() if fixed or warm else remembered(key, compute)
