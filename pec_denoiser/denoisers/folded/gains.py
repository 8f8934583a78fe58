"""Amplified noise as further regressors, for operators that a window does not hold.

The fit on the window proposes an operator M. Here M and the observable's own terms O, each at every
gain, are carried back by the best engine, and combined for the least bias² + variance. The gains
and their shots are chosen by the same loss.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pec_denoiser.denoisers.bias import escape_error
from pec_denoiser.denoisers.folded.amplified import Regressors, part_decays
from pec_denoiser.denoisers.folded.design import Folded, FreeBases
from pec_denoiser.denoisers.loss import SIGNAL_FLOOR, Part, measured_sums
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.variance import FixedBases, variance_of
from pec_denoiser.errors import InputError
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Bases, Measurements, covers, term_bases
from pec_denoiser.operators.paulis import PauliSum, common_strings, overlap

#: An observable is extrapolated if what leaves its window may cost this many standard errors.
#: Less would add under 12% to the total error, which further gains would lose again in shot noise.
_MATTERS = 0.5
#: The gains that are tried lie this many decay lengths 1/κ above 1. The first is about the best for
#: extrapolating an exponential, and the second shows its curvature.
_SPACINGS = (1.0, 2.5)
#: An operator counts as scrambled if the first fit lost most of its squared norm.
_SCRAMBLED = 0.5
#: Gains above these become odd numbers, the second for a scrambled operator. The model cannot tell
#: which gates that meets, and its value decays only about half as fast as its norm. The rule was
#: chosen on the tasks of benchmarks/overflow.py.
_ODD_FROM = (2.5, 1.6)
#: Higher gains make circuits so long that drift and leakage spoil them.
_HIGHEST = (5, 9)
#: A further gain, or measuring M as well as O, must lower the loss by this share. That is 2% of the
#: error, below which the simpler experiment is the better one.
_WORTHWHILE = 0.04
#: Each gain gets at least this share of the shots, so that a wrong model shows.
_LEAST_SHARE = 0.05
#: Rounds of fitting the coefficients to the shots and back. Each lowers a loss that is flat near
#: its minimum.
_ROUNDS = 12
#: The largest strings of M that get coefficients of their own, among all parts. Each is one more
#: operator to carry back at every gain.
_SINGLES = 10
#: The share of the rates' uncertainty that is left once the measured decay is known. It shapes the
#: choice of gains only: `Decay.extrapolate` states the error under the whole uncertainty.
_UNCERTAINTY_LEFT = 0.3


class _PartForm(NamedTuple):
    """Part number `place` of observable `owner`, with its loss (−1, c)·loss·(−1, c).

    c has the coefficient of each of `features` at each gain. The first feature is O itself.
    """

    owner: int
    place: int
    features: list[PauliSum]
    loss: np.ndarray
    offsets: np.ndarray


def to_extrapolate(
    model: CircuitModel, fit: Folded, shots: int, gains: Sequence[float] | None
) -> list[int]:
    """The observables that the fit on windows serves badly; all, if the user gives `gains`."""
    varying = [k for k, parts in enumerate(fit.parts) if parts]
    if len(gains or ()) > 1:
        return varying

    def is_served_badly(parts: Sequence[Part]) -> bool:
        wanted = PauliSum.total([part.wanted for part in parts], model.width)
        variance = variance_of(measured_sums(wanted, parts, 1), model.scores, fit.measurements)
        lost = max(escape_error(*model.leak(part.wanted)) for part in parts)
        # Only amplified noise can reveal the error of the model's strength.
        missed = math.sqrt(SIGNAL_FLOOR) * lost + model.model_error * (gains is None)
        return missed * wanted.norm > _MATTERS * math.sqrt(variance / shots)

    return [k for k in varying if is_served_badly(fit.parts[k])]


def fit_gains(
    model: CircuitModel,
    fit: Folded,
    chosen: Sequence[int],
    shots: int,
    bases: FreeBases | FixedBases,
    gains: Sequence[float] | None,
) -> Folded:
    """The second step of `fit_weights`: the `chosen` observables again, at the best of some gains.

    Args:
        gains: those to run, or None to choose.
    """
    levels = list(gains or _trial_gains(model, [part for k in chosen for part in fit.parts[k]]))
    if not _can_amplify(model, levels):
        if gains is not None:
            raise InputError(
                "The noise of this circuit cannot be amplified, because of its resets, or of "
                "learned gates that are not their own inverse. Leave the gains out."
            )
        levels = [1.0]
    wanted = [PauliSum.total([p.wanted for p in row], model.width) for row in fit.parts]
    forms = _forms(model, fit, chosen, levels)
    # The other observables are measured as before, and ask for shots at gain 1.
    others = [
        part.measured.scaled(1 / wanted[k].norm)
        for k, parts in enumerate(fit.parts)
        if k not in chosen
        for part in parts
    ]
    solver = _Solver(forms, [o.norm for o in wanted], others, model.scores, shots, levels)
    if isinstance(bases, FixedBases):
        found = solver.solve(bases.measurements, rest_up_to=math.inf)
    else:
        subsets = [levels] if gains else _subsets(levels)
        # M is measured beside O at no gain, at gain 1 alone, or at all of them.
        rests = [0.0, 1.0, math.inf] if any(len(form.features) > 1 for form in forms) else [0.0]
        for_terms = term_bases([operator for operator in wanted if len(operator)])
        least = bases.least_shots / shots
        trials = [
            solver.optimise(subset, fit.measurements[:2], for_terms, rest, least)
            for subset in subsets
            for rest in rests
        ]
        lowest = min(trial.loss for trial in trials)
        found = next(trial for trial in trials if trial.loss <= (1 + _WORTHWHILE) * lowest)

    parts = [list(row) for row in fit.parts]
    running = [levels.index(gain) for gain in found.measurements.levels]
    for form, coefficients in zip(forms, found.coefficients, strict=True):
        first, *later = (_operator(form, coefficients, k) for k in running)
        parts[form.owner][form.place] = Part(form.features[0], first, tuple(later))
    return Folded(parts, found.measurements, fit.history)


def _subsets(levels: list[float]) -> list[list[float]]:
    """The choices among trial gains, the simplest first: none, each alone, and all."""
    pairs = [[1.0, gain] for gain in levels[1:]]
    return [[1.0], *pairs, levels] if len(pairs) > 1 else [[1.0], *pairs]


def _operator(form: _PartForm, coefficients: np.ndarray, level: int) -> PauliSum:
    """What is measured at one gain, with the constant that cancels its mean over all inputs."""
    terms = list(map(PauliSum.scaled, form.features, coefficients[level]))
    constant = -float(coefficients[level] @ form.offsets[level])
    return replace(PauliSum.total(terms, terms[0].width), constant=constant)


def _can_amplify(model: CircuitModel, gains: Sequence[float]) -> bool:
    """Whether amplifying is possible, and keeps the list of blocks, as the engines need."""
    return (model.amplifiable or max(gains) == 1) and (
        len({tuple(b.qubits for b in model.amplified(g).blocks) for g in (1, *gains)}) == 1
    )


def _trial_gains(model: CircuitModel, parts: Sequence[Part]) -> list[float]:
    """Odd gains where they are high enough, since those fold every gate alike."""
    leaks, wanted = [model.leak(part.wanted) for part in parts], parts[0].wanted
    rate = -math.log1p(-min(float(np.median([leak.destroyed for leak in leaks])), 0.999))
    lost = max(leak.share for leak in leaks)
    odd_from = _ODD_FROM[lost > _SCRAMBLED]
    if not rate or lost == 1:
        odd_from = _ODD_FROM[0]
        rate = float(part_decays(model, [Regressors(wanted, [(0, wanted)])], [1])[0].decay.rates[0])
    gains = (
        min(1 + spacing / max(rate, 1e-3), most)
        for spacing, most in zip(_SPACINGS, _HIGHEST, strict=True)
    )
    rounded = (
        max(2 * round((g - 1) / 2) + 1.0, 3.0) if g > odd_from else max(round(5 * g) / 5, 1.2)
        for g in gains
    )
    return sorted({1.0, *rounded})


def _forms(
    model: CircuitModel, fit: Folded, chosen: Sequence[int], levels: Sequence[float]
) -> list[_PartForm]:
    places, features = [(k, place) for k in chosen for place in range(len(fit.parts[k]))], []
    singles = _SINGLES // len(places)
    for owner, place in places:
        wanted, measured, _ = fit.parts[owner][place]
        rest = PauliSum.total(
            [measured, wanted.scaled(-overlap(wanted, measured) / wanted.norm**2)], wanted.width
        )
        order = np.argsort(-np.abs(rest.coefficients), kind="stable")
        order = order[np.abs(rest.coefficients[order]) > 1e-9 * measured.norm]
        groups = np.split(order, range(1, min(singles + 1, len(order))))
        features.append([wanted, *(rest.select(group) for group in groups if len(group))])
    asked = [
        Regressors(row[0], [(k, each) for k in range(len(levels)) for each in row])
        for row in features
    ]
    forms = []
    for at, row, found in zip(places, features, part_decays(model, asked, levels), strict=True):
        decay = found.decay._replace(uncertainty=found.decay.uncertainty * _UNCERTAINTY_LEFT)
        offsets = found.offsets.reshape(len(levels), -1)
        forms.append(_PartForm(*at, row, found.signal * decay.averaged, offsets))
    return forms


class _Solution(NamedTuple):
    """`coefficients` has for each form a row for each gain."""

    loss: float
    coefficients: list[np.ndarray]
    measurements: Measurements


class _Solver:
    """Alternates between the coefficients for given shots and the shots for given coefficients."""

    def __init__(
        self,
        forms: list[_PartForm],
        norms: list[float],
        others: list[PauliSum],
        scores: np.ndarray,
        shots: int,
        levels: list[float],
    ) -> None:
        self._forms, self._levels = forms, levels
        self._weights = [norms[form.owner] ** -2 for form in forms]
        self._letters, table = common_strings(
            [*(each for form in forms for each in form.features), *others]
        )
        table = table * np.sqrt(spreads(scores, self._letters) / shots)
        edges = np.cumsum([0, *(len(form.features) for form in forms)])
        self._tables = [table.tocsr()[a:b] for a, b in pairwise(edges)]
        self._fixed = table.tocsr()[edges[-1] :].power(2).sum(axis=0)

    def solve(self, measurements: Measurements, rest_up_to: float) -> _Solution:
        """The best coefficients, with only O at gains above `rest_up_to`."""
        costs = [
            1 / np.maximum(measurements.coverage(self._letters, g), 1e-30) for g in self._levels
        ]
        total, found = float(self._fixed @ costs[0]), []
        for form, table, weight in zip(self._forms, self._tables, self._weights, strict=True):
            noise = block_diag(*(((table * cost) @ table.T).toarray() for cost in costs))
            used = np.ravel(
                [
                    [k == 0 or g <= rest_up_to for k in range(len(form.features))]
                    for g in self._levels
                ]
            )
            used &= noise.diagonal() < 1e12
            coefficients, linear = np.zeros(len(used)), form.loss[0, 1:]
            coefficients[used] = np.linalg.lstsq(
                (form.loss[1:, 1:] + noise)[np.ix_(used, used)], linear[used], rcond=1e-14
            )[0]
            total += weight * float(form.loss[0, 0] - linear @ coefficients)
            found.append(coefficients.reshape(len(self._levels), -1))
        return _Solution(total, found, measurements)

    def optimise(
        self, gains: list[float], fitted: Bases, for_terms: Bases, rest_up_to: float, least: float
    ) -> _Solution:
        """The best shots and coefficients at `gains`. For O alone, its own bases do."""
        choices = [
            fitted if gain <= rest_up_to or (gain == 1 and self._fixed.any()) else for_terms
            for gain in gains
        ]
        bases, shares = (np.concatenate(column) for column in zip(*choices, strict=True))
        at = np.repeat(gains, [len(choice[1]) for choice in choices])
        covered, shares = covers(bases, self._letters), shares / len(gains)
        for _ in range(_ROUNDS):
            found = self.solve(Measurements(bases, shares, at), rest_up_to)
            for gain in gains:
                k, rows = self._levels.index(gain), at == gain
                terms = zip(found.coefficients, self._tables, self._weights, strict=True)
                squares = self._fixed * (gain == 1) + sum(
                    w * (c[k] @ table) ** 2 for c, table, w in terms
                )
                # The variance Σ squares/coverage is least where its slope is equal in all shares.
                pull = covered[rows] @ (
                    squares / np.maximum(shares[rows] @ covered[rows], 1e-12) ** 2
                )
                shares[rows] *= np.sqrt(pull + 1e-300)
            shares = np.maximum(shares / shares.sum(), min(least, 0.5 / len(at)))
            shares *= [max(_LEAST_SHARE / shares[at == gain].sum(), 1) for gain in at]
            shares /= shares.sum()
        return self.solve(Measurements(bases, shares, at), rest_up_to)
