"""The folded denoiser: measure D†O in place of O, with bases and shots chosen along with it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.progress import tracked
from pec_denoiser.denoisers.folded.regression import Quadratic, select_strings
from pec_denoiser.denoisers.loss import Part
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.variance import FixedBases
from pec_denoiser.engine.dense.engine import MOST_STRINGS
from pec_denoiser.engine.light_cones import LightCones, split
from pec_denoiser.engine.protocol import ask_once
from pec_denoiser.noise.readout import spreads
from pec_denoiser.operators.grouping import (
    BasisSearch,
    Measurements,
    covering_bases,
    covers,
    optimised_shares,
)
from pec_denoiser.operators.paulis import PauliSum, distinct_strings

#: At most this many rounds of proposing bases. The last three only share out the shots.
_ROUNDS = 24
#: The search ends when two rounds lower the loss by less than this share, 0.1% of the error.
_SETTLED = 0.002
#: A basis gets a trial if shots gain this many times more there than where they are. Nearer to 1,
#: the same bases would be tried and dropped in turn.
_PROMISING = 1.05
#: Strings are picked before the bases are known. This share of the bases is assumed to be random,
#: so that every string gets a chance, and the rest to favour the observables' letters.
_RANDOM_BASES = 0.4


class Folded(NamedTuple):
    """The parts of each observable, the bases with their shares, and the loss along the way."""

    parts: list[list[Part]]
    measurements: Measurements
    history: list[float]


class FreeBases(NamedTuple):
    """Bases that a fit may still choose.

    Attributes:
        most: how many it may ask for.
        least_shots: the fewest that each may get.
        warm: those of a like circuit, to start the search from.
        overhead: the factor γ² on the variance of each Pauli string, after sampled channels.
    """

    most: int
    least_shots: int
    warm: Measurements | None = None
    overhead: Callable[[np.ndarray], np.ndarray] | None = None


class _PartLoss(NamedTuple):
    """A part of observable number `owner`, whose loss is `weight` times `form`."""

    owner: int
    wanted: PauliSum
    form: Quadratic
    strings: np.ndarray  # rows of the table of all strings
    weight: float


def fit_windows(
    model: CircuitModel,
    observables: Sequence[PauliSum],
    shots: int,
    bases: FreeBases | FixedBases,
    variance_caps: Sequence[float],
    own_terms: bool,
    promise: float,
) -> Folded:
    """The first step of `fit_weights`: each part on its window, with the noise as it is.

    Args:
        variance_caps: the largest variance for one shot that each observable may have, if any.
        own_terms: measure no strings but the observables' terms.
        promise: the share of the loss that further strings must promise.
    """
    light_cones, window, width = model.light_cones, model.window, model.width
    terms = np.concatenate([observable.letters for observable in observables])
    sizes = np.concatenate([o.coefficients / (o.norm or 1) for o in observables])
    if isinstance(bases, FixedBases):
        plain = bases.measurements.gains == 1
        chosen, shares = bases.measurements.bases[plain], bases.shares[plain]
        chances = (chosen[..., None] == np.arange(4)) + np.eye(4)[0]
    else:
        chances, shares = _likely_letters(terms, sizes)[None], np.ones(1)
    # A wire that was left behind at a reset cannot be measured.
    unmeasured = np.tile(np.eye(4)[0], (len(chances), light_cones.wires.width - width, 1))
    chances = np.concatenate([chances, unmeasured], axis=1)

    wanted = [
        (k, part) for k, o in enumerate(observables) for part in split(o, light_cones, window)
    ]
    require_memory(
        len(wanted) * MOST_STRINGS * 3 * width, f"Fitting {len(wanted):,} groups of terms"
    )
    operators = [part for _, part in wanted]
    forms = _forms(light_cones, operators, chances, shots * shares, window, own_terms, promise)
    listed = [terms, *(form.letters for form in forms)]
    letters, where = distinct_strings(np.concatenate(listed))
    term_rows, *rows = np.split(where, np.cumsum(list(map(len, listed)))[:-1])
    pieces = [
        _PartLoss(owner, part, form, strings, observables[owner].norm ** -2)
        for (owner, part), form, strings in zip(wanted, forms, rows, strict=True)
    ]
    variances = spreads(model.scores, letters)
    if isinstance(bases, FreeBases) and bases.overhead:
        variances = variances * bases.overhead(letters)
    design = _Design(pieces, letters, shots / variances)
    with one_blas_thread():
        if isinstance(bases, FixedBases):
            coverage = bases.coverage(letters, 1)
        else:
            required = covering_bases(terms, sizes)
            chosen, shares = design.optimise(
                required, term_rows, bases.most, bases.least_shots / shots, bases.warm
            )
            coverage = shares @ covers(chosen, letters)
        solutions = design.solve(coverage)
        for owner, cap in enumerate(variance_caps):
            for index, solution in design.capped(coverage, owner, cap / shots):
                solutions[index] = solution

    parts: list[list[Part]] = [[] for _ in observables]
    for piece, coefficients in zip(pieces, solutions, strict=True):
        offset = -float(piece.form.offsets @ coefficients)
        found = PauliSum.collect(
            letters[piece.strings], piece.form.per_string(coefficients), offset
        )
        parts[piece.owner].append(Part(piece.wanted, found))
    return Folded(parts, Measurements.plain(chosen, shares), design.history)


def _likely_letters(terms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each qubit and letter, the chance that a basis will measure it."""
    usage = np.stack([sizes**2 @ (terms == letter) for letter in range(4)], axis=1)
    usage[:, 0] = 1e-9  # Counts only on a qubit that no term has, where all letters are alike.
    favoured = (1 - _RANDOM_BASES) * usage / usage.sum(axis=1, keepdims=True)
    chances = favoured + (_RANDOM_BASES + favoured[:, :1]) / 3
    chances[:, 0] = 1
    return chances


def _forms(
    light_cones: LightCones,
    parts: Sequence[PauliSum],
    shares: np.ndarray,
    shots: np.ndarray,
    window: int,
    own_terms: bool,
    promise: float,
) -> list[Quadratic]:
    """Each part's form, with strings on the circuit's qubits."""
    tasks = []
    for part in parts:
        # Strings may stand wherever the observable itself reaches.
        reached = light_cones.cone(part.support)[: max(window, len(part.support))]
        engine = light_cones.engine(part, reached, window)
        qubits = list(engine.window.qubits)
        tasks.append((engine, part.on(qubits), shares[:, qubits], shots, own_terms, promise))
    keys = [(engine.key, part.key, share.round(9).tobytes()) for engine, part, share, *_ in tasks]
    rooms = {key: task[0].room for key, task in zip(keys, tasks, strict=True)}
    require_memory(sum(8 * room**2 for room in rooms.values()), f"Fitting {len(rooms):,} windows")
    numbers = max((engine.room * engine.size for engine, *_ in tasks), default=0)
    forms = ask_once(select_strings, tasks, keys, "Fitting windows", numbers=numbers)
    for index, (form, (engine, *_)) in enumerate(zip(forms, tasks, strict=True)):
        letters = np.zeros((len(form.letters), light_cones.wires.width), np.uint8)
        letters[:, list(engine.window.qubits)] = form.letters
        forms[index] = form._replace(letters=letters[:, : parts[index].width])
    return forms


class _Design:
    """Alternates between the coefficients for given bases and the bases for given coefficients."""

    def __init__(
        self, pieces: list[_PartLoss], letters: np.ndarray, precisions: np.ndarray
    ) -> None:
        self._pieces = pieces
        self._letters = letters
        self._precisions = precisions
        self.history: list[float] = []

    def solve(self, coverage: np.ndarray) -> list[np.ndarray]:
        """Each piece's coefficients, given the share of the shots that measures each string."""
        precisions = coverage * self._precisions
        solved = [piece.form.solve(precisions[piece.strings]) for piece in self._pieces]
        losses = (
            piece.weight * loss for piece, (_, loss) in zip(self._pieces, solved, strict=True)
        )
        self.history.append(sum(losses))
        return [coefficients for coefficients, _ in solved]

    def capped(self, coverage: np.ndarray, owner: int, cap: float) -> list[tuple[int, np.ndarray]]:
        """The pieces of one observable, refitted with a variance of at most `cap`.

        The variance is given ever more weight beside the bias, as it would have with fewer shots.
        """
        precisions = coverage * self._precisions
        pieces = {k: piece for k, piece in enumerate(self._pieces) if piece.owner == owner}

        def solved(log_weight: float) -> list[tuple[int, np.ndarray]]:
            scaled = precisions * np.exp(-log_weight)
            return [(k, p.form.solve(scaled[p.strings])[0]) for k, p in pieces.items()]

        def excess(log_weight: float) -> float:
            total = np.zeros(len(precisions))
            for k, coefficients in solved(log_weight):
                total[pieces[k].strings] += pieces[k].form.per_string(coefficients)
            return float(np.sum(total[total != 0] ** 2 / precisions[total != 0])) - cap

        if excess(0) <= 0:
            return []
        return solved(brentq(excess, 0, 60, xtol=1e-4) + 2e-4)

    def _demand(self, coverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each string, its variance times its coverage, and the gain from covering it more."""
        squares, benefit = np.zeros((2, len(self._letters)))
        for piece, coefficients in zip(self._pieces, self.solve(coverage), strict=True):
            slopes = piece.form.linear - piece.form.gram @ coefficients
            # The slope of a sum of strings is shared among them by their part in its variance.
            slopes /= np.bincount(piece.form.members, piece.form.sizes**2)
            squares[piece.strings] += piece.weight * piece.form.per_string(coefficients) ** 2
            benefit[piece.strings] += piece.weight * piece.form.per_string(slopes) ** 2
        return squares / self._precisions, benefit * self._precisions

    def optimise(
        self,
        required: np.ndarray,
        term_rows: np.ndarray,
        most: int,
        least_share: float,
        warm: Measurements | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bases and shares, starting from the `required` ones that cover the observables."""
        letters = self._letters
        proposer = BasisSearch(letters, np.random.default_rng(0))
        bases, shares = required, np.full(len(required), 1 / len(required))
        most = max(min(most, int(0.25 / least_share)), len(required))
        least_share = max(least_share, 0.05 / most)
        if warm is not None:
            bases, where = np.unique(np.vstack([required, warm.bases]), axis=0, return_inverse=True)
            shares = np.bincount(where.ravel(), np.append(least_share * shares, warm.shares))
            shares = shares / shares.sum()
        covered = covers(bases, letters)
        for round_ in tracked(range(_ROUNDS), "Choosing bases", _ROUNDS):
            squares, benefit = self._demand(shares @ covered)
            if round_ > 2 and self.history[-1] > (1 - _SETTLED) * self.history[-3]:
                break
            shares = optimised_shares(shares, covered, squares, 4)
            kept = self._kept(shares, covered[:, term_rows], most, least_share)
            bases, covered, shares = bases[kept], covered[kept], shares[kept] / shares[kept].sum()
            if round_ >= _ROUNDS - 3:
                continue
            fresh = np.unique(proposer.propose(benefit, max(2, most // 8)), axis=0)
            fresh = fresh[~(fresh[:, None] == bases).all(axis=2).any(axis=1)]
            reach = covers(fresh, letters)
            useful = reach @ benefit > _PROMISING * (shares @ covered) @ benefit
            if useful.any():
                trial = min(0.5 / (len(bases) + useful.sum()), 0.05)
                bases = np.vstack([bases, fresh[useful]])
                covered = np.vstack([covered, reach[useful]])
                shares = np.concatenate([shares, np.full(useful.sum(), trial)])
                shares /= shares.sum()
        shares = optimised_shares(shares, covered, squares, 2)
        kept = self._kept(shares, covered[:, term_rows], most, least_share)
        shares = np.maximum(shares[kept], min(least_share, 0.5 / len(kept)))
        return bases[kept], shares / shares.sum()

    @staticmethod
    def _kept(shares: np.ndarray, terms: np.ndarray, most: int, least_share: float) -> np.ndarray:
        """The busiest bases, and any that the observables' own terms need for their raw values."""
        order = np.argsort(-shares, kind="stable")
        keep = (np.arange(len(order)) < most) & (shares[order] >= least_share)
        keep[np.argmax(terms[order], axis=0)] = True
        return order[keep]
