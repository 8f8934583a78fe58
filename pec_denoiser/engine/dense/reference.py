"""The plain NumPy statement of what the tuned kernels compute."""

from __future__ import annotations

from collections.abc import Iterable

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
