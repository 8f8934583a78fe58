"""A brickwall after which a fitted sum of Pauli strings is measured in place of each observable.

The sum comes from the folded denoiser's regression, on circuit and wall together. A string pays
the factor γ² of the channels in its light cone, so the measuring branches must earn their weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pec_denoiser.denoisers.base import Denoiser, summary
from pec_denoiser.denoisers.bias import biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.design import Taken, best_design
from pec_denoiser.denoisers.folded.fit import basis_limits, plain_variances
from pec_denoiser.denoisers.loss import Part, measured_sums
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.sampled.brickwall import ETA, Brickwall, Stage
from pec_denoiser.denoisers.sampled.search import ansaetze
from pec_denoiser.errors import InputError
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Measurements, covers
from pec_denoiser.operators.paulis import PauliSum

#: The paper's plain table is kept unless the regression lowers the squared error by this share.
_WORTHWHILE = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressedDenoiser(Denoiser):
    """One wall, what is measured after it, and the bases to measure that in."""

    method = "sampled"
    measurements: Measurements

    def _unfitted(self, problem: Problem, index: int) -> list[Part]:
        raise InputError(f"No operator was fitted for '{problem.labels[index]}'.")

    def measured_in(self, problem: Problem, measured: Sequence[Sequence[PauliSum]]) -> Measurements:
        bases, shares, _ = self.measurements
        needed = covers(bases, np.concatenate([o.letters for (o,) in measured])).any(axis=1)
        return Measurements.plain(bases[needed], shares[needed] / shares[needed].sum())

    def gammas(
        self, circuit: DenoisedCircuit, problem: Problem, measured: Sequence[Sequence[PauliSum]]
    ) -> np.ndarray:
        bases, scores = self.measured_in(problem, measured), problem.compiled.readout.scores
        gammas = np.ones(len(measured))
        for index, before in enumerate(plain_variances(problem.operators)):
            (found,) = measured[index]
            each = spreads(scores, found.letters) * _overheads(circuit, found.letters)
            if before:
                after = found.coefficients**2 @ (each / bases.coverage(found.letters))
                gammas[index] = np.sqrt(after / before)
        return gammas

    def description(self, segments: int, parts: Sequence[Part], measurements: Measurements) -> str:
        (wall,), count = self.walls, len(measurements.bases)
        branches = "" if wall.parameters[:, ETA].any() else ", unitary branches only"
        bases = "basis" if count == 1 else "bases"
        return f"sampled, depth {wall.depth}{branches}, fitted operators in {count} {bases}"


def _overheads(circuit: DenoisedCircuit, letters: np.ndarray) -> np.ndarray:
    """For each Pauli string, the product of γ² over the channels in its light cone."""
    logs = np.log(np.abs(circuit.etas).sum(axis=1))
    return np.exp(np.minimum(2 * ((letters > 0) @ circuit.cones) @ logs, 300))


def regress(
    problem: Problem, wall: Brickwall, shots: int, taken: Taken | None = None
) -> tuple[RegressedDenoiser, float]:
    """The best operators after `wall`, and their loss. The bases may be `taken` already."""
    compiled, (most, least) = problem.compiled, basis_limits(problem)
    denoised = DenoisedCircuit(compiled, [Stage(wall, compiled.noise)])
    fit = best_design(
        denoised.blocks(),
        compiled.readout,
        problem.operators,
        shots=shots,
        window=problem.window,
        max_bases=most,
        taken=taken,
        least_shots=least,
        strings=problem.options.max_strings,
        # The coverage of shots that are taken has γ in it.
        overhead=None if taken else partial(_overheads, denoised),
    )
    found = RegressedDenoiser(
        gamma=wall.gamma,
        walls=[wall],
        fitted=list(zip(problem.labels, fit.parts, strict=True)),
        measurements=fit.measurements,
        **summary(problem, biases_of(problem, denoised, fit.parts), fit.history, shots),
    )
    sums = [measured_sums(o, row, 1) for o, row in zip(problem.operators, fit.parts, strict=True)]
    return replace(found, gamma=float(found.gammas(denoised, problem, sums).max())), fit.history[-1]


def best_regression(
    problem: Problem, wall: Brickwall, shots: int, plain_loss: float
) -> RegressedDenoiser | None:
    """A regression that beats the plain table with this wall, if there is one.

    What a measuring branch reads, a further basis reads too, and without a γ. So the unitary
    branches are tried alone first. The fitted η help only where the bases are too few.
    """
    for trial in (_unitary(problem, wall), wall):
        found, loss = regress(problem, trial, shots)
        if loss < (1 - _WORTHWHILE) * plain_loss:
            return found
    return None


def _unitary(problem: Problem, wall: Brickwall) -> Brickwall:
    """The wall with η₁ = 0, and with the fewest noisy instructions that the device allows."""
    cheapest = replace(ansaetze(problem.compiled.device)[0], entangling=False)
    parameters = wall.parameters.copy()
    parameters[:, ETA] = 0
    if cheapest.entangling != wall.ansatz.entangling:
        parameters[:] = 0  # The rotations were fitted around a ZZ rotation that is now gone.
    return replace(wall, parameters=parameters, ansatz=cheapest)
