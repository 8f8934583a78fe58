"""Choosing the method, its size, and the number of shots."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.base import Denoiser, unmitigated
from pec_denoiser.denoisers.folded.fit import fit_folded
from pec_denoiser.denoisers.sampled.fit import fit_sampled
from pec_denoiser.denoisers.sampled.search import why_not_sampled
from pec_denoiser.denoisers.walls.brickwall import Brickwall
from pec_denoiser.errors import InputError
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.options import DEFAULT_SHOTS, budget_of
from pec_denoiser.planning.budget import hoeffding_factor
from pec_denoiser.planning.candidate import Allocation, Candidate
from pec_denoiser.planning.problems import SHOTS_A_SEQUENCE, PlanProblem

#: A method with more moving parts must lower the squared error by this share to be chosen. That
#: is 2% of the error, which a forecast cannot resolve.
_MARGIN = 0.04
#: With fewer shots a run cannot estimate its own error bars, so no tolerance gives fewer.
FEWEST_SHOTS = 100


class Choice(NamedTuple):
    """The candidate to run with its shots, the others, and why the rest could not be made.

    Attributes:
        postponed: the shots and the seed of a sampled fit that only `completed` makes.
        shared: how the shots are laid out, if they are a part of a series' total.
    """

    chosen: Candidate
    shots: int
    others: list[Candidate]
    unavailable: dict[str, str]
    postponed: tuple[int, int] | None = None
    shared: Allocation | None = None

    @property
    def allocation(self) -> Allocation:
        return self.shared or self.chosen.allocation(self.shots)

    @property
    def plain(self) -> Candidate:
        """No mitigation."""
        return next(each for each in (*self.others, self.chosen) if each.method == "none")

    @property
    def tolerance(self) -> float:
        """The one that was asked for, or else what Hoeffding's bound guarantees at these shots."""
        problem, scales = self.chosen.problem, self.allocation.scales
        factor = hoeffding_factor(problem.options.confidence, problem.simultaneous)
        return problem.options.tolerance or math.sqrt(factor) * float(scales.max())

    def counterpart(self, rival: Candidate) -> Candidate | None:
        """What would run here if another circuit of the series ran `rival`."""
        if self.chosen.method == "none" and rival.method != "none":
            return next((each for each in self.others if each.method == rival.method), self.chosen)
        alike = [each for each in (*self.others, self.chosen) if each.method == rival.method]
        return min(alike, key=lambda each: each.description != rival.description, default=None)

    def completed(self) -> Choice:
        if self.postponed is None:
            return self
        (shots, seed), problem = self.postponed, self.chosen.problem
        fitter = _Fitter(problem, seed, None, self.plain)
        others = [*self.others, *fitter.attempt("sampled", shots)]
        return self._replace(
            others=others, unavailable=self.unavailable | fitter.failures, postponed=None
        )


def choose(
    problem: PlanProblem,
    *,
    compare: bool = False,
    seed: int = 0,
    warm: Brickwall | Measurements | None = None,
    known: Denoiser | None = None,
) -> Choice:
    """Fit what the options ask for. With `compare`, also fit what else could have run.

    Args:
        warm: a wall to start a sampled fit from, or bases for a folded one.
        known: what an earlier call chose for the same problem and options.
    """
    options, known = problem.options, problem.options.denoiser or known
    method: str = "sampled" if options.sampled else options.method
    automatic, fitting = method == "auto" and known is None, method != "none" and known is None
    problem.light_cones.require_memory(problem.operators, problem.window, fitting=fitting)
    fitter, postponed = _Fitter(problem, seed, warm, Candidate(problem, unmitigated(problem))), None
    if known is not None:
        first = Candidate(problem, known)
        budget = shots = shots_for(first)
    else:
        name = (
            ("folded" if problem.noisy or problem.calibrated or options.gains else "none")
            if automatic
            else method
        )
        first, budget, shots = fitter.to_budget(name)

    chosen, candidates = first, [fitter.plain] if first is fitter.plain else [fitter.plain, first]
    if automatic and first is not fitter.plain:
        if not (problem.calibrated or first.extrapolates) and _leaves_room(
            first, fitter.plain, shots
        ):
            rivals = fitter.attempt("sampled", budget)
            if rivals and _score(rivals[0], shots) < _score(first, shots):
                rivals = fitter.attempt("sampled", budget, quick=False)
                rivals += [] if options.depth else fitter.attempt("sampled", budget, depth=2)
            candidates += rivals
        # What a calibration will find is unknown, so it is not given up for a forecast.
        chosen = first if problem.calibrated or options.gains else _best(candidates, shots)
    if compare and problem.varying:
        # A circuit that is compiled for a calibration has no room for a wall that was not asked
        # for.
        names = {"folded"} if problem.calibrated or first.extrapolates else {"folded", "sampled"}
        if first.extrapolates:
            fitter.failures["sampled"] = "It cannot use amplified noise, so it was not fitted."
        for name in sorted(names - {candidate.method for candidate in candidates}):
            # It will not run, and on many qubits its fit takes longer than all the rest.
            # A cluster fits it now, since it may be closed by the time that it is asked for.
            if name == "sampled" and problem.wide and options.cluster is None:
                postponed = budget, seed
            else:
                candidates += fitter.attempt(name, budget)
        count = len(problem.compiled.segments)
        for other in sorted({1, (count + 1) // 2, 2 * count} - {count}) if count > 1 else ():
            candidates += fitter.attempt("sampled", budget, segments=other)
    others = [candidate for candidate in candidates if candidate is not chosen]
    shots = shots if chosen is first else shots_for(chosen)
    return Choice(chosen, shots, others, fitter.failures, postponed)


class _Fitter:
    """Makes the candidates for one problem, and notes why some cannot be made."""

    def __init__(
        self,
        problem: PlanProblem,
        seed: int,
        warm: Brickwall | Measurements | None,
        plain: Candidate,
    ) -> None:
        self._problem, self._seed, self.plain = problem, seed, plain
        self._wall = warm if isinstance(warm, Brickwall) else None
        self._bases = warm if isinstance(warm, Measurements) else None
        self.failures: dict[str, str] = {}

    def _fitted(
        self, problem: PlanProblem, name: str, shots: int, depth: int = 1, quick: bool = False
    ) -> Candidate:
        if name == "none" or not problem.varying:
            return self.plain
        if name == "folded":
            return Candidate(problem, fit_folded(problem, shots, warm=self._bases))
        depth = problem.options.depth or depth
        found = fit_sampled(problem, shots, depth, quick=quick, seed=self._seed, warm=self._wall)
        return Candidate(problem, found)

    def attempt(
        self, name: str, shots: int, *, depth: int = 1, quick: bool = True, segments: int = 0
    ) -> list[Candidate]:
        """One candidate, or none if the backend or the circuit rules it out."""
        if name == "sampled" and (reason := why_not_sampled(self._problem.compiled.device)):
            self.failures[name] = reason
            return []
        try:
            problem = self._problem.recut(segments) if segments else self._problem
            candidate = self._fitted(problem, name, shots, depth, quick)
            candidate.allocation(shots)
        except InputError as error:
            # A rival beyond a limit of size, memory or shots is listed, and stops no other.
            self.failures[f"{name}, {segments} segments" if segments else name] = str(error)
            return []
        return [candidate]

    def to_budget(self, name: str) -> tuple[Candidate, int, int]:
        """A candidate, the shots that it was fitted for, and the shots that it needs.

        A tighter fit needs more shots for a tolerance, and more shots allow a tighter fit. That
        goes on for a few rounds, until the bias is small beside the error asked for.
        """
        options = self._problem.options
        goal = options.tolerance / 3 if options.tolerance else options.precision
        shots = shots_for(self.plain)
        for _ in range(3):
            budget = min(shots, options.max_shots)
            candidate = self._fitted(self._problem, name, budget)
            shots = shots_for(candidate)
            done = goal is None or max(bias.typical for bias in candidate.biases) <= goal / 2
            if done or not 1.5 * budget < shots <= options.max_shots:
                break
        return candidate, budget, shots


def _leaves_room(folded: Candidate, plain: Candidate, shots: int) -> bool:
    """Whether a sampled denoiser could do better than this folded one.

    What a measuring branch reads at the end of a circuit, a further basis reads too, without its
    noise. So a sampled fit is worth its time only where an option holds the folded one back, and
    leaves it a bias.
    """
    options = folded.problem.options
    if not (options.max_bases or options.max_gamma or options.terms == "own"):
        return False
    norms = np.array([operator.norm or 1 for operator in folded.problem.operators])
    variance, floor = (np.sum((p.allocation(shots).stds / norms) ** 2) for p in (folded, plain))
    return bool(_score(folded, shots) > 1.5 * max(variance, floor))


def _score(candidate: Candidate, shots: int) -> float:
    return candidate.score(candidate.allocation(shots).stds)


def _best(candidates: list[Candidate], shots: int) -> Candidate:
    """The first, and so the simplest, of those with about the lowest predicted error."""
    scores = [_score(candidate, shots) for candidate in candidates]
    return next(
        p for p, s in zip(candidates, scores, strict=True) if s <= min(scores) * (1 + _MARGIN)
    )


def shots_for(candidate: Candidate) -> int:
    """The shots that the options ask for, or that their tolerance or precision needs."""
    problem, options = candidate.problem, candidate.problem.options
    if not problem.varying:
        return 0
    if options.tolerance is None and options.precision is None:
        return budget_of(options)
    factor = hoeffding_factor(options.confidence, problem.simultaneous)

    def shortfall(shots: int) -> float:
        allocation = candidate.allocation(shots)
        if options.tolerance is not None:
            return factor * (float(np.max(allocation.scales)) / options.tolerance) ** 2
        return (float(np.max(allocation.stds)) / (options.precision or 1)) ** 2

    trial = 10**7
    least = max(
        FEWEST_SHOTS,
        (SHOTS_A_SEQUENCE if problem.calibrated else 8)
        * len(candidate.allocation(trial).layout.strata),
    )
    shots = max(math.ceil(min(trial * shortfall(trial), 1e300) - 1e-6), least)
    # Rounding to whole circuits and draws costs a little more than the trial shows.
    while shots <= options.max_shots and (short := shortfall(shots)) > 1 + 1e-12:
        shots = math.ceil(shots * max(short, 1.001))
    return shots


def best_denoiser(
    problem: PlanProblem, *, seed: int = 0, warm: Brickwall | None = None
) -> Denoiser:
    """What `choose` picks or, without observables to choose by, the paper's denoiser."""
    if problem.observables:
        return choose(problem, seed=seed, warm=warm).chosen.denoiser
    return fit_sampled(problem, DEFAULT_SHOTS, problem.options.depth or 1, seed=seed, warm=warm)
