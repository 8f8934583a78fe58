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

from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.loss import Metric, dot, input_weights
from pec_denoiser.engine.light_cones import REAL, Window
from pec_denoiser.engine.sparse.strings import backpropagate
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import PauliSum, indices_of, letters_of, product_vector

MOST_STRINGS = 1024
_MOST_NUMBERS = 2**27
#: Terms that are too many to fit one by one get this many factors between them.
_MOST_CLASSES = 32


class Quadratic(NamedTuple):
    """The loss c·gram·c − 2·linear·c + rest of measuring Σ c_k F_k.

    Each F_k is one Pauli string. Where an observable has too many terms for that, it is a sum of
    terms that decay alike.

    Attributes:
        letters: the strings, on the qubits of the region.
        members: the k that each string belongs to.
        sizes: its coefficient in that F_k.
        offsets: the mean of each F_k over all inputs, which a constant cancels.
    """

    letters: np.ndarray
    members: np.ndarray
    sizes: np.ndarray
    gram: np.ndarray
    linear: np.ndarray
    rest: float
    offsets: np.ndarray

    def per_string(self, values: np.ndarray) -> np.ndarray:
        """The coefficient of each string in Σ values_k F_k."""
        return np.asarray(values[self.members] * self.sizes)

    def solve(self, precisions: np.ndarray) -> tuple[np.ndarray, float]:
        """The best coefficients, and their loss with a variance of 1/precision for each string."""
        with np.errstate(divide="ignore"):
            precisions = 1 / np.bincount(self.members, self.sizes**2 / precisions)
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


def images_of(region: Window, indices: np.ndarray) -> np.ndarray:
    """Pauli strings taken back through the noisy circuit, one a row."""
    require_memory(8 * len(indices) * 4**region.width, f"A fit on {region.width} qubits")
    strings = np.zeros((len(indices), 4**region.width), REAL)
    strings[np.arange(len(indices)), indices] = 1
    return region.backward.apply(strings, overwrite=True)


@dataclass(frozen=True, eq=False)
class Regression:
    """One part of an observable to find strings for.

    Attributes:
        shares: for each qubit of the region and each letter, a guess at the share of the shots
            in which it is measured.
    """

    region: Window
    wanted: PauliSum
    shares: np.ndarray
    shots: int

    @property
    def key(self) -> tuple[object, ...]:
        letters = self.wanted.columns(self.region.qubits)
        arrays = (letters, self.wanted.coefficients, self.shares.round(9))
        return (self.region.key, self.shots, *(array.tobytes() for array in arrays))


def select_strings(request: Regression) -> Quadratic:
    """Add strings in growing batches until a batch gains next to nothing."""
    region, wanted = request.region, request.wanted
    target = region.target(wanted)
    metric = Metric(target, input_weights(region.width), wanted.norm, free_offset=True)
    goal = metric.whitened(target[None])[0]
    precisions = request.shots * product_vector(list(request.shares), REAL)
    own = fresh = indices_of(wanted.columns(region.qubits))
    precisions[own] = np.maximum(precisions[own], request.shots / len(own))
    room = min(MOST_STRINGS, _MOST_NUMBERS // len(target), len(target) - 1)
    require_memory(12 * room * len(target), f"A fit on {region.width} qubits")
    if len(own) > room:
        # C̃C†O has each term of O, times about the share of it that the noise leaves.
        survival = region.forward.apply(target)[own] / wanted.coefficients
        members = _classes(survival, min(room, _MOST_CLASSES))
        sums = [wanted.select(members == k).vector(region.qubits, REAL) for k in np.unique(members)]
        images = region.backward.apply(np.array(sums), overwrite=True)
        return _rescaling(wanted, wanted.columns(region.qubits), members, images, metric)

    rows = np.empty((room, len(goal)), REAL)
    gram, linear, offsets = np.empty((room, room)), np.empty(room), np.zeros(room)
    indices = np.zeros(0, np.int64)
    previous = np.inf
    while True:
        old, size = len(indices), len(indices) + len(fresh)
        indices = np.concatenate([indices, fresh])
        images = images_of(region, fresh)
        offsets[old:size] = images[:, 0]
        rows[old:size] = metric.whitened(images)
        gram[old:size, :size] = rows[old:size] @ rows[:size].T
        gram[:old, old:size] = gram[old:size, :old].T
        linear[old:size] = rows[old:size] @ goal
        rest = float(np.square(goal).sum(dtype=np.float64))
        letters = letters_of(indices, region.width)
        terms = (gram[:size, :size].copy(), linear[:size], rest, offsets[:size])
        form = Quadratic(letters, np.arange(size), np.ones(size), *terms)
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
    members = np.arange(len(wanted))
    if len(wanted) > _MOST_CLASSES:
        members = _classes(np.count_nonzero(wanted.letters, axis=1), _MOST_CLASSES)
    sums = [wanted.select(members == k) for k in np.unique(members)]
    found = backpropagate(blocks, wanted, sums)
    if found.lost > 0.99:
        # Too little of the operator could be followed to learn its damping: leave it as it is.
        squares = np.array([part.norm**2 for part in sums])
        terms = (np.diag(squares), squares, wanted.norm**2, np.zeros(len(sums)))
        return Quadratic(wanted.letters, members, wanted.coefficients, *terms)
    metric = Metric(found.ideal, found.weights, wanted.norm, free_offset=True)
    return _rescaling(wanted, wanted.letters, members, found.noisy, metric)


def _classes(values: np.ndarray, count: int) -> np.ndarray:
    """Sort values into up to `count` classes of about equal size. Equal values stay together."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def _rescaling(
    wanted: PauliSum, letters: np.ndarray, members: np.ndarray, images: np.ndarray, metric: Metric
) -> Quadratic:
    """The form for one factor on each class of an operator's terms, from the classes' images."""
    rows, goal = metric.whitened(images), metric.whitened(metric.target[None])[0]
    terms = ((rows @ rows.T).astype(float), (rows @ goal).astype(float), dot(goal, goal))
    return Quadratic(letters, members, wanted.coefficients, *terms, images[:, 0].astype(float))
