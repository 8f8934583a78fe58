"""Amplified noise as further regressors, for operators that a window does not hold.

The fit on the window proposes an operator M. Here M and the observable's own terms O, each at every
gain, are followed by the best engine, and combined for the least bias² + variance. The gains and
their shots are chosen by the same loss.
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
from pec_denoiser.denoisers.folded.design import Folded
from pec_denoiser.denoisers.folded.versions import Versions
from pec_denoiser.denoisers.loss import SIGNAL_FLOOR, Part, measured_sums
from pec_denoiser.engine.protocol import Leak
from pec_denoiser.errors import InputError
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import Bases, Measurements, covers, own_bases
from pec_denoiser.operators.paulis import PauliSum, common_strings, overlap

#: An observable is fitted to its decay if what leaves its window may cost this many standard
#: errors.
_MATTERS = 0.5
#: The gains that are tried lie this many decay lengths 1/κ above 1. The first is about the best for
#: extrapolating an exponential, and the second shows its curvature.
_SPACINGS = (1.0, 2.5)
#: An operator counts as scrambled if the first fit lost this share of its squared norm.
_SCRAMBLED = 0.5
#: Gains above these become odd numbers, the second for a scrambled operator. The model cannot tell
#: which gates that meets, and its value decays only about half as fast as its norm.
_ODD_FROM = (2.5, 1.6)
#: Higher gains make circuits so long that drift and leakage spoil them.
_HIGHEST = (5, 9)
#: A further gain, or measuring M as well as O, must lower the loss by this share.
_WORTHWHILE = 0.04
#: Each gain gets at least this share of the shots, so that a wrong model shows.
_LEAST_SHARE = 0.05
#: Rounds of fitting the coefficients to the shots and the shots to the coefficients.
_ROUNDS = 12

#: The largest strings of M that get coefficients of their own, among all parts.
_SINGLES = 10
#: The share of the doubt about the rates that is left once the measured decay is known.
_LEFT_DOUBT = 0.3


class _Piece(NamedTuple):
    """A part with its loss (−1, c)·loss·(−1, c) in the coefficients c of O and of the rest."""

    owner: int
    place: int
    features: list[PauliSum]
    loss: np.ndarray
    offsets: np.ndarray


def fit_gains(
    versions: Versions,
    fit: Folded,
    scores: np.ndarray,
    shots: int,
    *,
    gains: Sequence[float] | None,
    least_shots: int = 1,
    taken: Measurements | None = None,
    chosen: Sequence[int] | None = None,
) -> Folded:
    """`fit`, with the observables that need it fitted again at the best of some gains.

    Args:
        gains: those to run, or None to choose.
        taken: the measurements, if their shots have been taken.
        chosen: the observables to fit again, if that was decided before.
    """
    wanted = [PauliSum.total([p.wanted for p in row], len(scores)) for row in fit.parts]
    plain = [
        variance_of(measured_sums(o, row, 1), scores, fit.measurements)
        for o, row in zip(wanted, fit.parts, strict=True)
    ]
    leaks = (
        [[versions.leak(part.wanted) for part in row] for row in fit.parts]
        if chosen is None
        else []
    )
    if chosen is None:
        everything = len(gains or ()) > 1
        chosen = [
            k
            for k, row in enumerate(leaks)
            if row
            and (
                everything
                or _missed(row, versions.model_error * (gains is None)) * wanted[k].norm
                > _MATTERS * math.sqrt(plain[k] / shots)
            )
        ]
    if not chosen:
        return fit
    levels = list(
        gains
        or _trial_gains(
            [leak for k in chosen for leak in leaks[k]], versions, fit.parts[chosen[0]][0].wanted
        )
    )
    if not versions.alike(levels):
        if gains is not None:
            raise InputError(
                "The noise of this circuit cannot be amplified, because of its resets, or of "
                "learned gates that are not their own inverse. Leave the gains out."
            )
        levels = [1.0]
    pieces = _pieces(versions, fit, chosen, levels)
    # The other observables are measured as before, and ask for shots at gain 1.
    others = [
        (fit.parts[k], wanted[k].norm ** -2)
        for k in range(len(wanted))
        if k not in chosen and len(wanted[k])
    ]
    solver = _Solver(pieces, [operator.norm for operator in wanted], others, scores, shots, levels)
    if taken is not None:
        found = solver.solve(taken, rest_up_to=math.inf)
    else:
        subsets = (
            [levels]
            if gains
            else [[1.0], *([1.0, g] for g in levels[1:]), *[levels] * (len(levels) > 2)]
        )
        own = own_bases([operator for operator in wanted if len(operator)])
        rests = [0.0, *[1.0, math.inf] * any(len(piece.features) > 1 for piece in pieces)]
        trials = [
            solver.optimise(subset, fit.measurements[:2], own, rest, least_shots / shots)
            for subset in subsets
            for rest in rests
        ]
        lowest = min(trial.loss for trial in trials)
        found = next(trial for trial in trials if trial.loss <= (1 + _WORTHWHILE) * lowest)
    parts, run = (
        [list(row) for row in fit.parts],
        [levels.index(gain) for gain in found.measurements.levels],
    )
    for piece, coefficients in zip(pieces, found.coefficients, strict=True):
        sums = [
            PauliSum.total(list(map(PauliSum.scaled, piece.features, coefficients[k])), len(scores))
            for k in run
        ]
        offsets = (coefficients * piece.offsets).sum(axis=1)[run]
        first, *later = (
            replace(each, constant=-offset)
            for each, offset in zip(sums, offsets.tolist(), strict=True)
        )
        parts[piece.owner][piece.place] = Part(piece.features[0], first, tuple(later))
    return Folded(parts, found.measurements, fit.history)


def variance_of(
    measured: Sequence[PauliSum], scores: np.ndarray, measurements: Measurements
) -> float:
    """The variance in one shot of operators at each gain, if all bits were random."""
    return sum(
        float(
            np.sum(
                o.coefficients**2
                * spreads(scores, o.letters)
                / measurements.coverage(o.letters, gain)
            )
        )
        for o, gain in zip(measured, measurements.levels, strict=False)
    )


def _missed(leaks: Sequence[Leak], model_error: float) -> float:
    """About the error that a fit at gain 1 would have in a value of typical size."""
    return math.sqrt(SIGNAL_FLOOR) * max(escape_error(*leak) for leak in leaks) + model_error


def _trial_gains(leaks: Sequence[Leak], versions: Versions, wanted: PauliSum) -> list[float]:
    """Odd gains where they are high enough, since those fold every gate alike."""
    rate = -math.log1p(-min(float(np.median([leak.destroyed for leak in leaks])), 0.999))
    lost = max(leak.share for leak in leaks)
    odd_from = _ODD_FROM[lost > _SCRAMBLED]
    if not rate or lost == 1:
        odd_from = _ODD_FROM[0]
        rate = float(versions.follow([(wanted, [(0, wanted)])], [1])[0].decay.rates[0])
    gains = (
        min(1 + spacing / max(rate, 1e-3), most)
        for spacing, most in zip(_SPACINGS, _HIGHEST, strict=True)
    )
    rounded = (
        max(2 * round((g - 1) / 2) + 1.0, 3.0) if g > odd_from else max(round(5 * g) / 5, 1.2)
        for g in gains
    )
    return sorted({1.0, *rounded})


def _pieces(
    versions: Versions, fit: Folded, chosen: Sequence[int], levels: Sequence[float]
) -> list[_Piece]:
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
    asked = [(own[0], [(k, each) for k in range(len(levels)) for each in own]) for own in features]
    return [
        _Piece(
            *at,
            own,
            found.signal * found.decay._replace(doubt=found.decay.doubt * _LEFT_DOUBT).averaged,
            found.offsets.reshape(len(levels), -1),
        )
        for at, own, found in zip(places, features, versions.follow(asked, levels), strict=True)
    ]


class _Solution(NamedTuple):
    """`coefficients` has for each piece a row for each gain."""

    loss: float
    coefficients: list[np.ndarray]
    measurements: Measurements


class _Solver:
    """Alternates between the coefficients for given shots and the shots for given coefficients."""

    def __init__(
        self,
        pieces: list[_Piece],
        norms: list[float],
        others: list[tuple[list[Part], float]],
        scores: np.ndarray,
        shots: int,
        levels: list[float],
    ) -> None:
        self._pieces, self._levels = pieces, levels
        self._weights = [norms[piece.owner] ** -2 for piece in pieces]
        fixed = [part.measured.scaled(math.sqrt(weight)) for row, weight in others for part in row]
        self._letters, table = common_strings(
            [*(each for piece in pieces for each in piece.features), *fixed]
        )
        table = table * np.sqrt(spreads(scores, self._letters) / shots)
        edges = np.cumsum([0, *(len(piece.features) for piece in pieces)])
        self._tables = [table.tocsr()[a:b] for a, b in pairwise(edges)]
        self._fixed = table.tocsr()[edges[-1] :].power(2).sum(axis=0)

    def solve(self, measurements: Measurements, rest_up_to: float) -> _Solution:
        """The best coefficients, with only O at gains above `rest_up_to`."""
        costs = [
            1 / np.maximum(measurements.coverage(self._letters, g), 1e-30) for g in self._levels
        ]
        total, found = float(self._fixed @ costs[0]), []
        for piece, table, weight in zip(self._pieces, self._tables, self._weights, strict=True):
            noise = block_diag(*(((table * cost) @ table.T).toarray() for cost in costs))
            used = np.ravel(
                [
                    [k == 0 or g <= rest_up_to for k in range(len(piece.features))]
                    for g in self._levels
                ]
            )
            used &= noise.diagonal() < 1e12
            coefficients, linear = np.zeros(len(used)), piece.loss[0, 1:]
            coefficients[used] = np.linalg.lstsq(
                (piece.loss[1:, 1:] + noise)[np.ix_(used, used)], linear[used], rcond=1e-14
            )[0]
            total += weight * float(piece.loss[0, 0] - linear @ coefficients)
            found.append(coefficients.reshape(len(self._levels), -1))
        return _Solution(total, found, measurements)

    def optimise(
        self, gains: list[float], fitted: Bases, own: Bases, rest_up_to: float, least: float
    ) -> _Solution:
        """The best shots and coefficients at `gains`. For O alone, its own bases do."""
        choices = [
            fitted if gain <= rest_up_to or (gain == 1 and self._fixed.any()) else own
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
                shares = np.where(rows, 0, shares) + np.bincount(
                    np.flatnonzero(rows), shares[rows] * np.sqrt(pull + 1e-300), len(at)
                )
            shares = np.maximum(shares / shares.sum(), min(least, 0.5 / len(at)))
            shares *= [max(_LEAST_SHARE / shares[at == gain].sum(), 1) for gain in at]
            shares /= shares.sum()
        return self.solve(Measurements(bases, shares, at), rest_up_to)
