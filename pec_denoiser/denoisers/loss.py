"""How much an error in a back-propagated observable matters.

With Δ = (D̃C̃ − C)†O in the Pauli basis, a fit minimises the mean of ⟨Δ⟩² over an ensemble of inputs.
For Haar-random product states that is Σ Δ_P²·3^(−weight P), and for random bit strings the sum of
Δ_P² over the strings of I and Z alone. Ordered states such as Néel's add Δ's terms coherently, and
are averaged over one by one. The ensemble is fixed: the user's own input has no part in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import rustworkx as rx

from pec_denoiser.engine.protocol import Images, Strings, Window
from pec_denoiser.operators.paulis import PauliSum, dot
from pec_denoiser.operators.wires import ZERO

#: An observable that spreads to high weight is all but zero on typical inputs, and so is its
#: bias. The weights are raised until its mean square is at least this share of its norm's.
SIGNAL_FLOOR = 0.05
#: An error in the overall scale is charged as if the value's square were this share of the
#: norm's. That keeps a fit from shrinking large values to save variance on small ones.
SCALE_WEIGHT = 0.3

#: The ensemble's shares of Haar-random states, of bit strings and of ordered states.
_HAAR, _BITS, _ORDERED = 0.7, 0.2, 0.1
#: Ordered states are taken along Z, and each also along this many random axes.
_AXES = 1
#: Domain walls stand at up to this many places around the observable.
_WALLS = 7
#: So many strings are turned to double precision at a time, which takes a few MiB.
_STRINGS_AT_ONCE = 2**13


class Part(NamedTuple):
    """Terms of an observable, and the operator whose noisy value stands for theirs.

    Attributes:
        amplified: if the part was fitted to its decay, what is added at each gain above 1.
    """

    wanted: PauliSum
    measured: PauliSum
    amplified: tuple[PauliSum, ...] | None = None

    def at_gains(self, count: int) -> list[PauliSum]:
        """What is measured at each of `count` gains."""
        return [self.measured, *(self.amplified or [self.wanted.select([])] * (count - 1))]

    def scaled(self, factor: float) -> Part:
        amplified = self.amplified and tuple(each.scaled(factor) for each in self.amplified)
        return Part(self.wanted.scaled(factor), self.measured.scaled(factor), amplified)


def measured_sums(wanted: PauliSum, parts: Sequence[Part], gains: int) -> list[PauliSum]:
    """What is measured for a whole observable at each gain."""
    later = ([part.at_gains(gains)[k] for part in parts] for k in range(1, gains))
    return [
        wanted.with_terms([p.measured for p in parts]),
        *(PauliSum.total(each, wanted.width) for each in later),
    ]


def input_weights(strings: Strings, width: int) -> np.ndarray:
    """The mean square of each string over Haar-random product states: 3^(−weight)."""
    return strings.means(np.tile([1, 1 / 3, 1 / 3, 1 / 3], (width, 1)))


def ordered_states(window: Window, support: Sequence[int]) -> np.ndarray:
    """Product states of period 1, 2 or 4, the graph's own Néel states, and domain walls."""
    places = np.arange(width := len(window.qubits))
    graph = rx.PyGraph()
    graph.add_nodes_from(places)
    graph.add_edges_from_no_data(
        [
            (b.qubits[0], b.qubits[1])
            for b in window.blocks
            if len(b.qubits) == 2 and not b.crosstalk
        ]
    )
    sublattice = np.zeros(width, int)
    for distance, layer in enumerate(rx.bfs_layers(graph, [support[0]])):
        sublattice[layer] = distance % 2
    walls = sorted(range(1, width), key=lambda cut: abs(cut - 0.5 - np.mean(support)))[:_WALLS]
    # The uniform and the Néel state are the commonest, and count several times.
    bits = [*[0 * places, sublattice] * 3, *(code >> places % 4 & 1 for code in range(1, 8))]
    signs = 1 - 2 * np.array([*bits, *(places >= cut for cut in walls)])
    axes = np.random.default_rng(0).normal(size=(1 + _AXES, len(signs), 3))
    axes[0] = 0, 0, 1
    vectors = (
        signs[..., None] * axes[:, :, None] / np.linalg.norm(axes, axis=2)[..., None, None]
    ).reshape(-1, width, 3)
    return np.insert(np.concatenate([vectors, -vectors]), 0, 1, axis=2)


class Ensemble:
    """Mean squares over all inputs: Σ weights·Δ² + ‖ordered(Δ)‖². The identity is left out."""

    def __init__(self, images: Images, wanted: PauliSum, window: Window) -> None:
        strings, real = images.strings, images.ideal.dtype.type
        haar = input_weights(strings, wanted.width)
        self.identity = haar == 1
        bits = strings.means(np.tile(ZERO, (wanted.width, 1)))
        self.weights = np.where(self.identity, 0, real(_HAAR) * haar + real(_BITS) * bits)
        states = ordered_states(window, wanted.support)
        high, self._low = strings.factored_means(states)
        self._high = high * real(math.sqrt(_ORDERED / len(states)))

    def ordered(self, vectors: np.ndarray) -> np.ndarray:
        """Each vector's value in each ordered state, times the root of that state's share."""
        (count, high), low = self._high.shape, self._low.shape[1]
        inner = (vectors.reshape(len(vectors) * high, low) @ self._low.T).reshape(-1, high, count)
        # The identity has the mean 1 in every state, as has the first entry of either factor.
        constants = vectors[:, self.identity].sum(axis=1, keepdims=True)
        return np.asarray((inner * self._high.T).sum(axis=1) - constants * self._high[:, 0])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `ordered`, for one vector."""
        vector = ((self._high.T * values) @ self._low).ravel()
        vector[self.identity] = 0
        return np.asarray(vector)

    def gram(self, vectors: np.ndarray) -> np.ndarray:
        """In double precision: images at nearby gains are all but linearly dependent."""
        ordered = np.vstack([self.ordered(vector[None].astype(float)) for vector in vectors])
        squares = ordered @ ordered.T
        for start in range(0, vectors.shape[1], _STRINGS_AT_ONCE):
            some = slice(start, start + _STRINGS_AT_ONCE)
            block = vectors[:, some].astype(float)
            squares += (block * self.weights[some]) @ block.T
        return np.asarray(squares)


class Metric:
    """The loss of a fit to one target: the ensemble's, with `SIGNAL_FLOOR` and `SCALE_WEIGHT`.

    Args:
        images: `wanted` carried back through the ideal circuit.
        free_offset: whether a constant will be fitted apart, so that Δ_I does not count.
    """

    def __init__(
        self, images: Images, wanted: PauliSum, window: Window, *, free_offset: bool
    ) -> None:
        self.target = target = images.ideal
        ensemble, norm, real = Ensemble(images, wanted, window), wanted.norm, target.dtype.type
        varying, self.identity = ensemble.weights * target, ensemble.identity
        signal = max(dot(varying, target), 1e-30 * norm**2)
        self.weights = np.minimum(
            ensemble.weights * real(max(1, SIGNAL_FLOOR * norm**2 / signal)), 1
        )
        self.weights[self.identity] = not free_offset
        self._ensemble = ensemble
        self._along = varying * real(math.sqrt(SCALE_WEIGHT) * norm / signal)

    def pull(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss of a back-propagated operator, and half its gradient."""
        error = image - self.target
        half = self._ensemble.spread(self._ensemble.ordered(error[None])[0])
        half += self.weights * error
        half += (self._along @ error) * self._along
        return dot(half, error), half

    def whitened(self, images: np.ndarray) -> np.ndarray:
        """Rows whose plain inner products are those of the loss."""
        size, ordered = images.shape[1], self._ensemble.ordered(images)
        out = np.empty((len(images), size + ordered.shape[1] + 1), images.dtype)
        np.multiply(images, np.sqrt(self.weights), out=out[:, :size])
        out[:, size:-1], out[:, -1] = ordered, images @ self._along
        return out
