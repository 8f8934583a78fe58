"""The folded denoiser, and fitting it to a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy.linalg

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.base import Denoiser, summary
from pec_denoiser.denoisers.bias import Bias, biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.denoisers.folded.design import Taken, best_design
from pec_denoiser.denoisers.folded.gains import fit_gains, variance_of
from pec_denoiser.denoisers.folded.versions import Versions, decays_of
from pec_denoiser.denoisers.loss import Part, measured_sums
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, with_gain
from pec_denoiser.operators.grouping import Measurements, covers, own_bases
from pec_denoiser.operators.paulis import PauliSum

#: A basis with fewer shots than these gives no usable variance: it needs a few shots, or twirls.
_PLAIN_SHOTS, _TWIRLED_SHOTS = 30, 400


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FoldedDenoiser(Denoiser):
    """D†O in place of each observable O, with the bases to measure it in."""

    method = "folded"
    measurements: Measurements

    @property
    def gains(self) -> list[float]:
        return self.measurements.levels

    def _unfitted(self, problem: Problem, index: int) -> list[Part]:
        """An observable that was not fitted may be a combination of parts that were."""
        label, operator = problem.observables[index]
        found = _combination([part for _, parts in self.fitted for part in parts], operator)
        if found is None:
            names = ", ".join(name for name, _ in self.fitted[:5])
            raise InputError(
                f"The folded denoiser was fitted for other observables ({names}"
                f"{', …' if len(self.fitted) > 5 else ''}), and '{label}' is no sum of these. Fit "
                "again with it included."
            )
        return found

    def measured_in(self, problem: Problem, measured: Sequence[Sequence[PauliSum]]) -> Measurements:
        if not problem.varying:
            return super().measured_in(problem, measured)
        bases, shares, gains = self.measurements
        letters = np.concatenate([o.letters for o in (*chain(*measured), *problem.operators)])
        needed = covers(bases, letters).any(axis=1)
        return Measurements(bases[needed], shares[needed] / shares[needed].sum(), gains[needed])

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        return _gammas(problem, measured, self.measured_in(problem, measured))

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        qubits = max((len(part.measured.support) for part in parts), default=0)
        count, gains = len(np.unique(measurements.bases, axis=0)), measurements.levels
        text = f"folded, {qubits}-qubit window, {count} {'basis' if count == 1 else 'bases'}"
        return text + f", gains {', '.join(f'{gain:g}' for gain in gains)}" * (len(gains) > 1)


def versions_of(problem: Problem, *, folding: bool = True) -> Versions:
    """The circuit at any gain: as we amplify it, or else with every error that much stronger."""
    compiled = problem.compiled

    def blocks(gain: float) -> list[Block]:
        if folding:
            return [*compiled.amplified(gain).blocks(), *compiled.readout.blocks()]
        return [*compiled.input_noise, *with_gain(chain(*compiled.segment_blocks), gain)]

    return Versions(
        blocks,
        compiled.width,
        problem.window,
        problem.options.max_strings,
        problem.model_error,
        compiled.input_state,
    )


def basis_limits(problem: Problem) -> tuple[int, int]:
    """The most bases that a regression may ask for, and the fewest shots that each may get."""
    narrow = problem.compiled.width <= problem.window + 2
    usual = min(48 + 16 * len(problem.observables), 128) if narrow else 24
    least = _TWIRLED_SHOTS if problem.compiled.twirled else _PLAIN_SHOTS
    return problem.options.max_bases or usual, least


def fit_folded(
    problem: Problem,
    shots: int,
    taken: Measurements | None = None,
    *,
    warm: Measurements | None = None,
) -> Denoiser:
    """Fit a folded denoiser for `shots` shots, or for measurements that are `taken` already.

    Args:
        warm: the measurements of a like circuit, to start from.
    """
    if not problem.observables:
        raise InputError(
            'A folded denoiser is fitted to observables. Give them, or use method="sampled".'
        )
    compiled, options = problem.compiled, problem.options
    cap, (most, least) = options.max_gamma, basis_limits(problem)
    if cap is not None and len(options.gains or ()) > 1:
        raise InputError(
            "An extrapolation from amplified noise cannot keep a cap on γ. Leave out `gains` or "
            "`max_gamma`."
        )
    # Gains cannot keep a cap on γ. Without twirls they do not amplify a device's coherent errors.
    plain = cap is not None or (problem.noise_kind == "published" and options.model_error is None)
    gains = taken.levels if taken else options.gains or ([1.0] if plain else None)

    def compute() -> Denoiser:
        fit = best_design(
            compiled.blocks(),
            compiled.readout,
            problem.operators,
            shots=shots,
            window=problem.window,
            max_bases=most,
            taken=taken
            and Taken(
                taken.bases[taken.gains == 1], taken.shares[taken.gains == 1], taken.coverage
            ),
            warm=warm,
            least_shots=least,
            variance_caps=[]
            if cap is None
            else [cap**2 * v for v in plain_variances(problem.operators)],
            own=options.terms == "own",
            strings=options.max_strings,
        )
        if cap is None or len(gains or ()) > 1:
            fit = fit_gains(
                versions_of(problem),
                fit,
                compiled.readout.scores,
                shots,
                gains=gains,
                least_shots=least,
                taken=taken,
            )
        found, levels = taken or fit.measurements, (taken or fit.measurements).levels
        sums = [
            measured_sums(o, row, len(levels))
            for o, row in zip(problem.operators, fit.parts, strict=True)
        ]
        return FoldedDenoiser(
            gamma=float(_gammas(problem, sums, found).max()),
            fitted=list(zip(problem.labels, fit.parts, strict=True)),
            measurements=found,
            **summary(
                problem,
                assess(problem, DenoisedCircuit(compiled), fit.parts, levels)[0],
                fit.history,
                shots,
            ),
        )

    key = (problem.digest, shots, most, cap, options.terms, repr(gains), problem.model_error)
    return compute() if taken or warm else remembered(key, compute)


def assess(
    problem: Problem,
    denoised: DenoisedCircuit,
    parts: Sequence[Sequence[Part]],
    gains: Sequence[float],
    *,
    corrected: bool = True,
) -> tuple[list[Bias], list[Decay | None]]:
    """Each observable's bias, and its decay if it was fitted to that."""
    state, followed = problem.compiled.input_state, {}
    if any(part.amplified is not None for row in parts for part in row):
        operators = (each for part in chain(*parts) for each in part.at_gains(len(gains)))
        terms = digest(*(digest(each.key, repr(each.constant)) for each in operators))
        key = (problem.digest, terms, *gains, problem.model_error, state.tobytes())
        followed = remembered(key, lambda: decays_of(versions_of(problem), parts, gains))
    others = [[] if k in followed else row for k, row in enumerate(parts)]
    found = [(None, bias) for bias in biases_of(problem, denoised, others, corrected=corrected)]
    decays, biases = zip(*(followed.get(k, pair) for k, pair in enumerate(found)), strict=True)
    return list(biases), list(decays)


def _gammas(
    problem: Problem, measured: Sequence[Sequence[PauliSum]], measurements: Measurements
) -> np.ndarray:
    """The factor by which folding raises each observable's standard error at equal shots."""
    pairs = zip(measured, plain_variances(problem.operators), strict=True)
    scores = problem.compiled.readout.scores
    return np.sqrt(
        [
            variance_of(sums, scores, measurements) / before if before else 1.0
            for sums, before in pairs
        ]
    )


def plain_variances(operators: Sequence[PauliSum]) -> list[float]:
    """Each observable's variance for one shot without mitigation, if all bits were random."""
    bases, shares = own_bases(operators)
    return [
        float(np.sum(o.coefficients**2 / (shares @ covers(bases, o.letters)))) for o in operators
    ]


def _combination(known: Sequence[Part], operator: PauliSum) -> list[Part] | None:
    columns = [part.wanted.to_dict() for part in known]
    wanted = replace(operator, constant=0.0).to_dict()
    labels = sorted({*wanted, *(label for column in columns for label in column)})
    require_memory(48 * len(labels) * len(columns), f"Matching {len(labels):,} Pauli terms")
    matrix = np.array([[column.get(label, 0.0) for column in columns] for label in labels])
    goal = np.array([wanted.get(label, 0.0) for label in labels])
    factors = scipy.linalg.lstsq(matrix, goal)[0] if known else np.zeros(0)
    if np.linalg.norm(matrix @ factors - goal) > 1e-10 * operator.norm:
        return None
    return [
        part.scaled(factor)
        for part, factor in zip(known, factors, strict=True)
        if abs(factor) > 1e-13 * np.abs(factors).max()
    ]
