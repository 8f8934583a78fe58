"""Further observables from shots that are already taken."""

from dataclasses import replace
from typing import Any

from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.folded.fit import fit_folded
from pec_denoiser.denoisers.sampled.regressed import RegressedDenoiser, regress
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.refit import measurements_of, taken_in
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.observables import Observable
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.runs.stored import StoredRun


def estimation_for(stored: StoredRun, observables: Any) -> Estimation:
    """The run's estimation, reading `observables` in place of its own."""
    estimation, fitted = stored.estimation, stored.candidate().problem
    compiled, experiment = fitted.compiled, estimation.experiment
    located = []
    for label, operator in observables_on(stored.source.circuit, observables):
        if unused := [q for q in operator.support if compiled.ends[q] < 0]:
            raise InputError(
                f"'{label}' acts on qubit {unused[0]}, which this run did not measure. It needs "
                "a run of its own."
            )
        located.append(Observable(label, compiled.locate(operator)))
    problem = replace(fitted, observables=located)
    # Refuses a term whose basis was not measured, before any fit.
    Weights(experiment, problem.operators, raw=True)
    applied = stored.candidate().applied
    try:
        candidate = Candidate(problem, applied)
        if isinstance(applied, RegressedDenoiser):
            # The table may hold operators whose bases this run left out.
            Weights(experiment, candidate.measured, raw=False)
    except InputError:
        found: Denoiser
        if isinstance(applied, RegressedDenoiser):
            Weights(experiment, problem.operators, raw=False)
            found = regress(problem, applied.walls[0], experiment.shots, taken_in(experiment, 1))[0]
        elif estimation.method == "folded":
            found = fit_folded(problem, experiment.shots, measurements_of(experiment))
        else:
            raise
        candidate = Candidate(problem, found)
    return replace(estimation, readings=candidate.readings)
