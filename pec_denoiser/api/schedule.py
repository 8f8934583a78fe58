"""A choice of method, made ready to run."""

from __future__ import annotations

import math
import secrets

from pec_denoiser.api.cautions import cautions
from pec_denoiser.api.choice import Choice
from pec_denoiser.api.proposal import Proposal, varying_count
from pec_denoiser.api.recipe import Reading, Recipe
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.budget import hoeffding_factor
from pec_denoiser.sampling.design import with_shots


class Schedule:
    """A choice that is ready to run: its circuits drawn, its budget checked."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.proposal = proposal = choice.chosen
        self.problem = problem = proposal.problem
        self.program = proposal.program
        options, shots = problem.options, choice.shots
        if shots > options.max_shots:
            raise InputError(_too_dear(proposal, shots))
        self.seed = secrets.randbelow(2**32) if options.seed is None else options.seed
        factor = math.sqrt(hoeffding_factor(options.confidence, varying_count(problem)))
        self.tolerance = options.tolerance or factor * float(proposal.errors(shots)[1].max())
        self.forecast = proposal.forecast(shots, self.tolerance)
        columns = (problem.observables, proposal.measured, proposal.gammas, proposal.biases)
        self.recipe = Recipe(
            with_shots(proposal.layout(shots), shots, self.seed),
            [
                Reading(label, wanted, measured, float(gamma), bias)
                for (label, wanted), measured, gamma, bias in zip(*columns, strict=True)
            ],
            proposal.method,
            proposal.description,
            self.seed,
            cautions(choice, self.forecast),
            options.precision,
        )


def _too_dear(proposal: Proposal, shots: int) -> str:
    options = proposal.problem.options
    name = "tolerance" if options.tolerance else "precision"
    asked = options.tolerance or options.precision or 0.0
    return (
        f"A {name} of {asked:g} needs {float(shots):.3g} shots at γ = {proposal.gammas.max():.3g}, "
        f"more than max_shots = {options.max_shots:.3g}. The shots grow as (γ/{name})²: allow a "
        f"{name} of {asked * math.sqrt(shots / options.max_shots) * 1.05:.2g}, cap γ with "
        'max_gamma, use method="auto" or a shallower circuit, or raise max_shots.'
    )
