"""How much an error in a back-propagated observable matters.

With Δ = (D̃C̃ − C)†O in the Pauli basis, the mean squared bias over Haar-random product inputs is
Σ Δ_P² · 3^(−weight P). A fit minimises that, with two guards for inputs that are not typical.
"""

from typing import NamedTuple

import numpy as np

from pec_denoiser.engine.protocol import Images, Strings
from pec_denoiser.operators.paulis import PauliSum, dot

#: An observable that spreads to high weight is all but zero on typical inputs, and so is its
#: bias. The weights are raised until its mean square is at least this share of its norm's.
SIGNAL_FLOOR = 0.05
#: An error in the overall scale is charged as if the value's square were this share of the
#: norm's. That keeps a fit from shrinking large values to save variance on small ones.
SCALE_WEIGHT = 0.3


class Part(NamedTuple):
    """Terms of an observable, and the operator whose noisy value stands for theirs."""

    wanted: PauliSum
    measured: PauliSum


def input_weights(strings: Strings, width: int) -> np.ndarray:
    """The mean square of each string over Haar-random product states: 3^(−weight)."""
    return strings.means(np.tile([1, 1 / 3, 1 / 3, 1 / 3], (width, 1)))


class Metric:
    """The loss Σ weights·Δ² + (scale_error·Δ)² of a fit to one target.

    Args:
        images: `wanted` carried back through the ideal circuit.
        free_offset: whether a constant will be fitted apart, so that Δ_I does not count.
    """

    def __init__(self, images: Images, wanted: PauliSum, *, free_offset: bool) -> None:
        self.target = target = images.ideal
        weights, norm, real = (
            input_weights(images.strings, wanted.width),
            wanted.norm,
            target.dtype.type,
        )
        self.identity = weights == 1
        varying = np.where(self.identity, 0, weights * target)
        signal = max(dot(varying, target), 1e-290)
        self.weights = np.minimum(weights * real(max(1, SIGNAL_FLOOR * norm**2 / signal)), 1)
        self.scale_error = varying * real(np.sqrt(SCALE_WEIGHT) * norm / signal)
        if free_offset:
            self.weights[self.identity] = 0

    def pull(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss of a back-propagated operator, and half its gradient."""
        error = image - self.target
        half = self.weights * error + dot(self.scale_error, error) * self.scale_error
        return dot(half, error), half

    def whitened(self, images: np.ndarray) -> np.ndarray:
        """Rows whose plain inner products are those of the loss."""
        out = np.empty((len(images), images.shape[1] + 1), images.dtype)
        np.multiply(images, np.sqrt(self.weights), out=out[:, :-1])
        out[:, -1] = images @ self.scale_error
        return out
