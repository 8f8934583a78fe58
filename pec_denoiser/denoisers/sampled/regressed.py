"""A brickwall after which a fitted sum of Pauli strings is measured in place of each observable.

The sum comes from the folded denoiser's regression, on circuit and wall together. A string pays
the factor γ² of the channels in its light cone, so the measuring branches must earn their weight.
"""

from dataclasses import replace
from functools import partial

from pec_denoiser.denoisers.base import RegressedDenoiser, summary
from pec_denoiser.denoisers.bias import biases_under
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.fit import fit_weights, free_bases
from pec_denoiser.denoisers.loss import measured_sums
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.sampled.search import ansaetze
from pec_denoiser.denoisers.variance import FixedBases, overheads
from pec_denoiser.denoisers.walls.brickwall import ETA, Brickwall, CompiledWall

#: The paper's plain table is kept unless the regression lowers the squared error by this share.
_LEAST_GAIN = 0.1


def regress(
    problem: Problem, wall: Brickwall, shots: int, fixed: FixedBases | None = None
) -> tuple[RegressedDenoiser, float]:
    """The best operators after `wall`, and their loss. The bases may be `fixed` already."""
    denoised = DenoisedCircuit(problem.compiled, [CompiledWall(wall, problem.compiled.noise)])
    model = CircuitModel.of(problem, denoised)
    bases = fixed or free_bases(problem)._replace(overhead=partial(overheads, denoised))
    fit = fit_weights(model, problem.operators, shots, bases, extrapolated=())
    found = RegressedDenoiser(
        gamma=wall.gamma,
        walls=[wall],
        fitted=list(zip(problem.labels, fit.parts, strict=True)),
        measurements=fit.measurements,
        **summary(problem, biases_under(model, fit.parts), fit.history, shots),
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
        if loss < (1 - _LEAST_GAIN) * plain_loss:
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
