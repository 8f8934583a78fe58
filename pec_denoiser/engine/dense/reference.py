"""The plain NumPy statement of what the kernels compute, and their fallback."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from pec_denoiser.operators.channels import Channel


def evolve(vectors: np.ndarray, channels: Iterable[Channel], width: int) -> np.ndarray:
    """Apply `channels` one at a time, in float64, to vectors of shape (4^n,) or (batch, 4^n)."""
    tensor = np.array(vectors, dtype=np.float64).reshape((-1,) + (4,) * width)
    for qubits, matrix in channels:
        count = len(qubits)
        axes = [width - qubit for qubit in reversed(qubits)]
        gate = matrix.reshape((4,) * (2 * count))
        tensor = np.tensordot(gate, tensor, (list(range(count, 2 * count)), axes))
        tensor = np.moveaxis(tensor, list(range(count)), axes)
    return tensor.reshape(np.shape(vectors))


def gradients(
    vectors: np.ndarray, channels: Sequence[Channel], width: int, cotangent: np.ndarray
) -> np.ndarray:
    """The gradient of sum(cotangent * evolve(vectors)) in the matrix of each two-qubit channel."""
    inputs = list(accumulate(channels, lambda v, gate: evolve(v, [gate], width), initial=vectors))
    found = np.empty((len(channels), 16, 16))
    for index, (qubits, matrix) in reversed(list(enumerate(channels))):
        axes = [width - qubit for qubit in reversed(qubits)]
        after, before = (
            np.moveaxis(v.reshape((-1,) + (4,) * width), axes, (0, 1)).reshape(16, -1)
            for v in (cotangent, inputs[index])
        )
        found[index] = after @ before.T
        cotangent = evolve(cotangent, [Channel(qubits, matrix.T)], width)
    return found
