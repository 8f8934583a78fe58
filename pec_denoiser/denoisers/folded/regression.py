"""The Pauli strings worth measuring in place of an observable, and the loss as a form in them.

Any string in the window may help. They are picked greedily: one pass forward through the noisy
circuit gives the gradient for all strings at once, and only the promising ones are carried back.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pec_denoiser.denoisers.loss import Metric
from pec_denoiser.engine.protocol import Engine
from pec_denoiser.operators.paulis import (
    PauliSum,
    dot,
    indices_of,
)

#: Terms that are too many to fit one by one get this many factors between them.
_MOST_CLASSES = 32

#: The smallest and the largest batch of strings. Between them, a batch doubles their number.
_BATCH = (16, 256)
#: A batch must lower the loss by this share to be worth its time.
_LEAST_BATCH_GAIN = 0.01
#: What a batch must promise, as a share of the loss, before it is tried. Its strings overlap, so it
#: gains half of that or less. Under measured noise the calibration's error adds to the loss: on a
#: 6-qubit XXZ quench the second number changed the whole error by 0.1%, and saved a quarter of the
#: time. A draft only has to choose the bases and forecast the error.
PROMISE, PROMISE_CALIBRATED, PROMISE_DRAFT = 0.01, 0.03, 0.1
#: One string must promise this part of that: half of its part in the largest batch.
_A_STRING = 0.002
#: About this share of a further string's image is not spanned by those that are chosen already.
#: It only ranks the candidates: their weights come from the exact images.
_NEW_SHARE = 0.1
#: If the engine keeps less of an operator than this, its damping is unknown and left as it is.
_LEAST_KEPT = 0.01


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
        system = self.gram[seen][:, seen] if len(seen) < len(precisions) else self.gram.copy()
        # Rounding in the Gram matrix must not make the system indefinite at huge shot counts.
        system.flat[:: len(seen) + 1] += 1 / precisions[seen] + 3e-7 * system.diagonal()
        coefficients = np.zeros(len(precisions))
        coefficients[seen] = _solved(system, self.linear[seen])
        variance = float(np.sum(coefficients[seen] ** 2 / precisions[seen]))
        return coefficients, max(self.rest - float(self.linear @ coefficients), variance)


def _solved(system: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By Cholesky's method, or with pivots where rounding has left a negative eigenvalue."""
    if not len(right):
        return right
    _, solution, failed = scipy.linalg.lapack.dposv(system.T, right, lower=True)
    return np.asarray(np.linalg.solve(system, right) if failed else solution)


def select_strings(
    engine: Engine,
    wanted: PauliSum,
    shares: np.ndarray,
    shots: np.ndarray,
    own_terms: bool,
    promise: float,
) -> Quadratic:
    """Add strings in growing batches until a batch gains next to nothing.

    Args:
        shares: for each kind of measurement, qubit and letter, the chance of measuring it.
        shots: those of each kind.
        own_terms: take no strings but the observable's own.
        promise: the share of the loss that a further batch must promise.
    """
    if own_terms or len(wanted) > engine.room:
        return _rescaling(engine, wanted)
    letters = fresh = wanted.letters
    precisions = shots @ shares[:, np.arange(wanted.width), letters].prod(axis=2)
    precisions = np.maximum(precisions, shots.sum() / len(letters))
    rows: list[np.ndarray] = []
    each = None  # The shots that measure each string.
    gram, linear, offsets, previous = np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.inf
    while True:
        if not engine.fixed_strings:
            fresh, rows, gram, linear, offsets = letters, [], gram[:0, :0], linear[:0], offsets[:0]
        images = engine.backpropagate_strings(wanted, fresh)
        if dot(images.ideal, images.ideal) < _LEAST_KEPT * wanted.norm**2:
            return _rescaling(engine, wanted)
        if not rows:
            metric = Metric(images, wanted, engine.window, free_offset=True)
        goal, old = metric.whitened(images.ideal[None])[0], len(linear)
        rows.append(metric.whitened(images.noisy))
        gram = np.pad(gram, (0, len(fresh)))
        gram[old:] = np.hstack([rows[-1] @ batch.T for batch in rows])
        gram[:old, old:] = gram[old:, :old].T
        linear = np.append(linear, rows[-1] @ goal)
        offsets = np.append(offsets, images.noisy[:, metric.identity].sum(axis=1))
        size = len(letters)
        form = Quadratic(
            letters, np.arange(size), np.ones(size), gram, linear, dot(goal, goal), offsets
        )
        coefficients, loss = form.solve(precisions)
        if size >= engine.room or loss > (1 - _LEAST_BATCH_GAIN) * previous:
            return form
        previous = loss
        images = engine.backpropagate(wanted, [PauliSum(letters, coefficients)])
        if not engine.fixed_strings:
            metric = Metric(images, wanted, engine.window, free_offset=True)
        strings, slopes = engine.propagate(images.strings, metric.pull(images.noisy[0])[1])
        # A string with slope s, precision p and curvature h lowers the loss by s²/(h + 1/p).
        if each is None or not engine.fixed_strings:
            high, low = strings.factored_means(shares)
            each = ((high.T * shots.astype(low.dtype)) @ low).ravel()
        gains = slopes**2 * each / (1 + _NEW_SHARE * float(np.median(gram.diagonal())) * each)
        count = min(int(np.clip(size, *_BATCH)), engine.room - size)
        best = np.flatnonzero(gains > _A_STRING * promise * loss)
        best = best[np.argsort(-gains[best], kind="stable")[: count + size + 1]]
        known = {bytes(wanted.width), *map(bytes, letters)}
        best = np.sort(best[[bytes(row) not in known for row in strings.letters(best)]][:count])
        if gains[best].sum() <= promise * loss:
            return form
        fresh = strings.letters(best)
        letters, precisions = np.vstack([letters, fresh]), np.append(precisions, each[best])


def _rescaling(engine: Engine, wanted: PauliSum) -> Quadratic:
    """The form for a factor on each of an operator's own terms, or on each class of like ones."""
    members = np.arange(len(wanted))
    if len(wanted) > min(engine.room, _MOST_CLASSES):
        survival = np.count_nonzero(wanted.letters, axis=1)
        if engine.fixed_strings:
            # C̃C†O has each term of O, times about the share of it that the noise leaves.
            _, back = engine.propagate(*engine.backpropagate(wanted, [wanted])[:2])
            survival = back[indices_of(wanted.letters)] / wanted.coefficients
        members = _classes(survival, min(engine.room, _MOST_CLASSES))
    sums = [wanted.select(members == k) for k in np.unique(members)]
    images = engine.backpropagate(wanted, sums)
    if dot(images.ideal, images.ideal) < _LEAST_KEPT * wanted.norm**2:
        squares = np.array([part.norm**2 for part in sums])
        terms = (np.diag(squares), squares, wanted.norm**2, np.zeros(len(sums)))
        return Quadratic(wanted.letters, members, wanted.coefficients, *terms)
    metric = Metric(images, wanted, engine.window, free_offset=True)
    rows, goal = metric.whitened(images.noisy), metric.whitened(images.ideal[None])[0]
    offsets = images.noisy[:, metric.identity].sum(axis=1, dtype=float)
    terms = ((rows @ rows.T).astype(float), (rows @ goal).astype(float), dot(goal, goal), offsets)
    return Quadratic(wanted.letters, members, wanted.coefficients, *terms)


def _classes(values: np.ndarray, count: int) -> np.ndarray:
    """Sort values into up to `count` classes of about equal size. Equal values stay together."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
