"""The Pauli strings worth measuring in place of an observable, and their quadratic form.

Any string on the region may help. They are picked greedily: one pass forward through the noisy
circuit gives the gradient for all 4^n strings at once, and only the promising ones are taken back.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pec_denoiser.fitting.metric import Metric, input_weights
from pec_denoiser.fitting.regions import REAL, Region
from pec_denoiser.fitting.strings import taken_back
from pec_denoiser.model.blocks import Block
from pec_denoiser.model.paulis import PauliSum, indices_of, letters_of, product_vector

_MOST_STRINGS = 1024
_MOST_NUMBERS = 2**27


class Quadratic(NamedTuple):
    """The loss c·gram·c − 2·linear·c + rest of measuring Σ c_k P_k.

    Attributes:
        letters: the strings P_k, on the qubits of the region.
        offsets: the mean of each over all inputs, where a constant is to cancel it; else zeros.
    """

    letters: np.ndarray
    gram: np.ndarray
    linear: np.ndarray
    rest: float
    offsets: np.ndarray

    def solve(self, precisions: np.ndarray) -> tuple[np.ndarray, float]:
        """The best coefficients, and their loss with the variance Σ c_k² / precisions_k added."""
        seen = np.flatnonzero(precisions > 0)
        root = np.sqrt(precisions[seen])
        system = self.gram[np.ix_(seen, seen)] * root * root[:, None]
        # Rounding in the Gram matrix must not make the system indefinite at huge shot counts.
        system.flat[:: len(seen) + 1] += 1 + 3e-7 * system.diagonal()
        factors = scipy.linalg.lu_factor(system, overwrite_a=True, check_finite=False)
        coefficients = np.zeros(len(precisions))
        coefficients[seen] = root * scipy.linalg.lu_solve(factors, root * self.linear[seen])
        variance = float(np.sum((coefficients[seen] / root) ** 2))
        return coefficients, max(self.rest - float(self.linear @ coefficients), variance)


def images_of(region: Region, indices: np.ndarray) -> np.ndarray:
    """Pauli strings taken back through the noisy circuit, one a row."""
    strings = np.zeros((len(indices), 4**region.width), REAL)
    strings[np.arange(len(indices)), indices] = 1
    return region.backward.apply(strings, overwrite=True)


@dataclass(frozen=True, eq=False)
class Request:
    """One part of an observable to find strings for.

    Attributes:
        shares: for each qubit of the region and each letter, a guess at the share of the shots
            in which it is measured.
    """

    region: Region
    wanted: PauliSum
    shares: np.ndarray
    shots: int

    @property
    def key(self) -> tuple[object, ...]:
        letters = self.wanted.letters[:, list(self.region.qubits)]
        arrays = (letters, self.wanted.coefficients, self.shares.round(9))
        return (self.region.key, self.shots, *(array.tobytes() for array in arrays))


def build_dictionary(request: Request) -> Quadratic:
    """Add strings in growing batches until a batch gains next to nothing."""
    region, wanted = request.region, request.wanted
    target = region.target(wanted)
    # Where the ideal value has a constant part (after a reset), a fitted constant would supply
    # the answer without any measurement.
    free_offset = abs(target[0]) < 1e-6 * wanted.norm
    metric = Metric(target, input_weights(region.width), wanted.norm, free_offset=free_offset)
    goal = metric.whitened(target[None])[0]
    precisions = request.shots * product_vector(list(request.shares), REAL)
    own = fresh = indices_of(wanted.letters[:, list(region.qubits)])
    precisions[own] = np.maximum(precisions[own], request.shots / len(own))
    room = max(min(_MOST_STRINGS, _MOST_NUMBERS // len(target), len(target) - 1), len(own))

    rows = np.empty((room, len(goal)), REAL)
    gram, linear, offsets = np.empty((room, room)), np.empty(room), np.zeros(room)
    indices = np.zeros(0, np.int64)
    previous = np.inf
    while True:
        old, size = len(indices), len(indices) + len(fresh)
        indices = np.concatenate([indices, fresh])
        images = images_of(region, fresh)
        offsets[old:size] = images[:, 0] if free_offset else 0
        rows[old:size] = metric.whitened(images)
        gram[old:size, :size] = rows[old:size] @ rows[:size].T
        gram[:old, old:size] = gram[old:size, :old].T
        linear[old:size] = rows[old:size] @ goal
        rest = float(np.square(goal).sum(dtype=np.float64))
        letters = letters_of(indices, region.width)
        form = Quadratic(letters, gram[:size, :size].copy(), linear[:size], rest, offsets[:size])
        coefficients, loss = form.solve(precisions[indices])
        if size >= room or loss > 0.99 * previous:
            break
        previous = loss

        operator = np.zeros_like(target)
        operator[indices] = coefficients
        slopes = region.forward.apply(metric.pull(region.backward.apply(operator))[1])
        curvature = REAL(0.1 * np.median(form.gram.diagonal()))
        gains = slopes**2 * precisions / (1 + curvature * precisions)
        gains[0] = gains[indices] = 0
        count = min(max(16, size), 256, room - size)
        fresh = np.argpartition(-gains, count - 1)[:count]
        fresh = np.sort(fresh[gains[fresh] > 2e-5 * loss])
        if not len(fresh):
            break
    return form


def own_strings(blocks: Sequence[Block], wanted: PauliSum) -> Quadratic:
    """The form for rescaling an operator's own terms, where no window holds it."""
    terms = [PauliSum(row[None], np.ones(1)) for row in wanted.letters]
    found = taken_back(blocks, wanted, terms)
    free_offset = abs(found.ideal[0]) < 1e-6 * wanted.norm
    metric = Metric(found.ideal, found.weights, wanted.norm, free_offset=free_offset)
    rows, goal = metric.whitened(found.noisy), metric.whitened(found.ideal[None])[0]
    offsets = found.noisy[:, 0] * free_offset
    if found.lost > 0.99:
        # Too little of the operator could be followed to learn its damping: leave it as it is.
        rows, goal, offsets = np.eye(len(terms)), wanted.coefficients, np.zeros(len(terms))
    return Quadratic(wanted.letters, rows @ rows.T, rows @ goal, float(goal @ goal), offsets)
