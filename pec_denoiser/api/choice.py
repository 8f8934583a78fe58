"""Choosing the method, its size, and the number of shots."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pec_denoiser.api import fits
from pec_denoiser.api.options import DEFAULT_SHOTS
from pec_denoiser.api.problem import Problem
from pec_denoiser.api.proposal import Proposal, varying_count
from pec_denoiser.denoiser.ansatz import Brickwall
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.budget import hoeffding_factor

#: A method with more moving parts must lower the squared error by this share to be taken.
_MARGIN = 0.04
#: Whatever the budget asks for, a run has enough shots to estimate its own error bars.
_FEWEST_SHOTS = 100


class Choice(NamedTuple):
    """The proposal to run with its shots, the others, and why the rest could not be made."""

    chosen: Proposal
    shots: int
    others: list[Proposal]
    unavailable: dict[str, str]


def choose(
    problem: Problem, *, compare: bool, seed: int = 0, warm: Brickwall | None = None
) -> Choice:
    """Fit what the options ask for. With `compare`, also fit the methods that they rule out."""
    options = problem.options
    method: str = options.method
    if options.objective == "frobenius" or (options.segments or 1) > 1:
        method = "sampled" if method == "auto" else method
    plain = Proposal(problem, fits.unmitigated(problem))
    varying = varying_count(problem) > 0
    unavailable: dict[str, str] = {}

    def fitted(name: str, shots: int, depth: int = 1, quick: bool = False) -> Proposal:
        if name == "none" or not varying:
            return plain
        if name == "folded":
            return Proposal(problem, fits.folded(problem, shots))
        found = fits.sampled(
            problem, shots, options.depth or depth, quick=quick, seed=seed, warm=warm
        )
        return Proposal(problem, found)

    def attempt(name: str, shots: int, depth: int = 1, quick: bool = True) -> list[Proposal]:
        try:
            proposal = fitted(name, shots, depth, quick)
            proposal.errors(shots)
        except InputError as error:
            unavailable[name] = str(error)
            return []
        return [proposal]

    automatic = method == "auto" and options.denoiser is None
    if options.denoiser is not None:
        first = Proposal(problem, options.denoiser)
        budget = shots = shots_for(first)
    else:
        name = ("folded" if problem.noisy else "none") if automatic else method
        budget = shots_for(plain)
        goal = options.tolerance / 3 if options.tolerance else options.precision
        # A tighter fit needs more shots, and more shots allow a tighter fit.
        for round_ in range(3):
            first = fitted(name, budget)
            shots = shots_for(first)
            done = goal is None or max(bias.typical for bias in first.biases) <= goal / 2
            if done or round_ == 2 or not 1.5 * budget < shots <= options.max_shots:
                break
            budget = shots

    proposals = [plain] if first is plain else [plain, first]
    if automatic and first is not plain:
        # A sampled denoiser at the end is close to one of the folded ones, with more noise. It is
        # fitted only where the folded one leaves room above the shot noise of no mitigation.
        floor = sum(
            (s / (o.norm or 1)) ** 2
            for s, o in zip(plain.errors(shots)[0], problem.operators, strict=True)
        )
        if compare or first.score(shots) > 1.5 * floor:
            rivals = attempt("sampled", budget)
            if rivals and rivals[0].score(shots) < first.score(shots):
                rivals = attempt("sampled", budget, quick=False) + attempt("sampled", budget, 2)
            proposals += rivals
    elif compare and varying:
        for name in sorted({"folded", "sampled"} - {first.method}):
            proposals += attempt(name, budget)
    chosen = _best(proposals, shots, options.max_gamma) if automatic else first
    others = [proposal for proposal in proposals if proposal is not chosen]
    return Choice(chosen, shots if chosen is first else shots_for(chosen), others, unavailable)


def _best(proposals: list[Proposal], shots: int, max_gamma: float | None) -> Proposal:
    allowed = [p for p in proposals if p.gammas.max() <= (max_gamma or math.inf) * (1 + 1e-9)]
    scores = [proposal.score(shots) for proposal in allowed]
    return next(p for p, s in zip(allowed, scores, strict=True) if s <= min(scores) * (1 + _MARGIN))


def shots_for(proposal: Proposal) -> int:
    """The shots that the options ask for, or that their tolerance or precision needs."""
    problem, options = proposal.problem, proposal.problem.options
    if not varying_count(problem):
        return 0
    if options.tolerance is None and options.precision is None:
        return options.shots or min(DEFAULT_SHOTS, options.max_shots)
    factor = hoeffding_factor(options.confidence, varying_count(problem))

    def shortfall(shots: int) -> float:
        stds, scales, _ = proposal.errors(shots)
        if options.tolerance is not None:
            return factor * (float(np.max(scales)) / options.tolerance) ** 2
        return (float(np.max(stds)) / (options.precision or 1)) ** 2

    trial = 10**7
    least = max(_FEWEST_SHOTS, 8 * len(proposal.layout(1000).strata))
    shots = max(math.ceil(min(trial * shortfall(trial), 1e300) - 1e-6), least)
    # Rounding to whole circuits and draws costs a little more than the trial shows.
    while shots <= options.max_shots and (short := shortfall(shots)) > 1 + 1e-12:
        shots = math.ceil(shots * max(short, 1.001))
    return shots
