"""Further observables from shots that are already taken."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pec_denoiser.api import fits
from pec_denoiser.api.proposal import Proposal
from pec_denoiser.api.recipe import Reading, Recipe
from pec_denoiser.api.record import Record
from pec_denoiser.errors import InputError
from pec_denoiser.model.observables import Observable, observables_on
from pec_denoiser.sampling.weights import Weights


def recipe_for(record: Record, observables: Any) -> Recipe:
    """The run's recipe, reading `observables` in place of its own."""
    recipe, posed = record.recipe, record.proposal().problem
    compiled, experiment = posed.compiled, recipe.experiment
    located = []
    for label, operator in observables_on(record.source.circuit, observables):
        if unused := [q for q in operator.support if compiled.ends[q] < 0]:
            raise InputError(
                f"'{label}' acts on qubit {unused[0]}, which this run did not measure. It needs "
                "a run of its own."
            )
        located.append(Observable(label, compiled.locate(operator)))
    problem = replace(posed, observables=located)
    # Refuses a term whose basis was not measured, before any fit.
    Weights(experiment, problem.operators, raw=True)
    try:
        proposal = Proposal(problem, record.denoiser)
    except InputError:
        if recipe.method != "folded":
            raise
        bases = np.array([group.basis for group in experiment.groups])
        shares = np.array([group.share for group in experiment.groups])
        proposal = Proposal(problem, fits.folded(problem, experiment.shots, (bases, shares)))
    columns = (located, proposal.measured, proposal.gammas, proposal.biases)
    readings = [
        Reading(label, wanted, measured, float(gamma), bias)
        for (label, wanted), measured, gamma, bias in zip(*columns, strict=True)
    ]
    return replace(recipe, readings=readings)
