"""Further observables from shots that are already taken."""

from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.denoisers.base import RegressedDenoiser
from pec_denoiser.denoisers.folded.fit import fit_folded
from pec_denoiser.denoisers.sampled.regressed import regress
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import Weights, fixed_bases
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import Options
from pec_denoiser.planning.candidate import Candidate
from pec_denoiser.planning.problems import named
from pec_denoiser.runs.stored import StoredRun


def estimation_for(stored: StoredRun, observables: Any, names: Any = None) -> Estimation:
    """The run's estimation, reading `observables` of every circuit in place of its own."""
    stored.require_whole()
    estimation, readings = stored.estimation, []
    pairs = zip(stored.candidates(), stored.source.entries, strict=True)
    for number, (candidate, entry) in enumerate(pairs):
        located = named(
            _located(candidate, entry.circuit, observables), Options.read({"names": names}).names
        )
        found = _reading(candidate, located, estimation.experiment, number)
        readings += [replace(reading, circuit=number) for reading in found.readings]
    return replace(estimation, readings=readings)


def _located(candidate: Candidate, circuit: QuantumCircuit, observables: Any) -> list[Observable]:
    compiled, located = candidate.problem.compiled, []
    for label, operator in observables_on(circuit, observables):
        if unused := [q for q in operator.support if compiled.ends[q] < 0]:
            raise InputError(
                f"'{label}' acts on qubit {unused[0]}, which this run did not measure. It needs "
                "a run of its own."
            )
        located.append(Observable(label, compiled.locate(operator)))
    return located


def _reading(
    ran: Candidate, observables: list[Observable], experiment: Experiment, number: int
) -> Candidate:
    """The denoiser that ran if it serves the observables, or else one fitted to the same bases."""
    problem, denoiser = replace(ran.problem, observables=observables), ran.applied
    # Refuses a term whose basis was not measured, before any fit.
    Weights(experiment, problem.operators, raw=True, circuit=number)
    if not problem.varying:
        return Candidate(problem, denoiser)
    bases = fixed_bases(experiment, number)
    if denoiser.serves(problem):
        found = Candidate(problem, denoiser)
        # The table may hold operators whose bases this run left out.
        measured = all(bases.coverage(each.letters, 1).all() for each in found.measured)
        if measured or not isinstance(denoiser, RegressedDenoiser):
            return found
    if isinstance(denoiser, RegressedDenoiser):
        Weights(experiment, problem.operators, raw=False, circuit=number)
        return Candidate(problem, regress(problem, denoiser.walls[0], experiment.shots, bases)[0])
    return Candidate(problem, fit_folded(problem, experiment.shots, bases))
