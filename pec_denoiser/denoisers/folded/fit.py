"""The folded denoiser, and fitting it to a problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.base import Denoiser, summary
from pec_denoiser.denoisers.bias import biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.design import Taken, best_design
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.errors import InputError
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Bases, covers, own_bases
from pec_denoiser.operators.paulis import PauliSum

#: A basis with fewer shots than these gives no usable variance: it needs a few shots, or twirls.
_PLAIN_SHOTS, _TWIRLED_SHOTS = 30, 400


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FoldedDenoiser(Denoiser):
    """D†O in place of each observable O, with the bases to measure it in."""

    method = "folded"
    bases: np.ndarray
    shares: np.ndarray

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

    def measured_in(self, problem: Problem, measured: Sequence[PauliSum]) -> Bases:
        if not problem.varying:
            return own_bases(problem.operators)
        letters = np.concatenate([o.letters for o in (*measured, *problem.operators)])
        needed = covers(self.bases, letters).any(axis=1)
        return self.bases[needed], self.shares[needed] / self.shares[needed].sum()

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[PauliSum]
    ) -> np.ndarray:
        return _gammas(problem, measured, *self.measured_in(problem, measured))

    def description(self, segments: int, parts: Sequence[Part], bases: int) -> str:
        qubits = max((len(part.measured.support) for part in parts), default=0)
        return f"folded, {qubits}-qubit window, {bases} {'basis' if bases == 1 else 'bases'}"


def fit_folded(problem: Problem, shots: int, taken: Bases | None = None) -> Denoiser:
    """Fit a folded denoiser for `shots` shots, or for the bases whose shots are `taken` already."""
    if not problem.observables:
        raise InputError(
            'A folded denoiser is fitted to observables. Give them, or use method="sampled".'
        )
    compiled, cap = problem.compiled, problem.options.max_gamma
    narrow = compiled.width <= problem.window + 2
    most = problem.options.max_bases or (
        min(48 + 16 * len(problem.observables), 128) if narrow else 24
    )

    def compute() -> Denoiser:
        caps = [] if cap is None else [cap**2 * v for v in plain_variances(problem.operators)]
        fit = best_design(
            compiled.blocks(),
            compiled.readout,
            problem.operators,
            shots=shots,
            window=problem.window,
            max_bases=most,
            taken=taken and Taken(*taken, lambda letters: taken[1] @ covers(taken[0], letters)),
            least_shots=_TWIRLED_SHOTS if compiled.twirled else _PLAIN_SHOTS,
            variance_caps=caps,
        )
        sums = [PauliSum.total([p.measured for p in row], compiled.width) for row in fit.parts]
        biases = biases_of(problem, DenoisedCircuit(compiled), fit.parts)
        return FoldedDenoiser(
            gamma=float(_gammas(problem, sums, fit.bases, fit.shares).max()),
            fitted=list(zip(problem.labels, fit.parts, strict=True)),
            bases=fit.bases,
            shares=fit.shares,
            **summary(problem, biases, fit.history, shots),
        )

    return compute() if taken else remembered((problem.digest, shots, most, cap), compute)


def _gammas(
    problem: Problem, measured: Sequence[PauliSum], bases: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The factor by which folding raises each observable's standard error at equal shots."""
    scores = problem.compiled.readout.scores
    gammas = np.ones(len(measured))
    for index, (before, found) in enumerate(
        zip(plain_variances(problem.operators), measured, strict=True)
    ):
        if before:
            after = found.coefficients**2 * spreads(scores, found.letters)
            after /= shares @ covers(bases, found.letters)
            gammas[index] = math.sqrt(after.sum() / before)
    return gammas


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
        Part(*(side.scaled(factor) for side in part))
        for part, factor in zip(known, factors, strict=True)
        if abs(factor) > 1e-13 * np.abs(factors).max()
    ]
