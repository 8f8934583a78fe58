"""Local channels, and the rewriting of lists of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

_IDENTITY = np.eye(4)


class Channel(NamedTuple):
    """A real 4^k × 4^k matrix on k = 1 or 2 qubits; `qubits[0]` is the least significant."""

    qubits: tuple[int, ...]
    matrix: np.ndarray


def adjoint(channels: Iterable[Channel]) -> list[Channel]:
    """The channels that carry an observable backwards through `channels`."""
    return [Channel(qubits, matrix.T) for qubits, matrix in channels][::-1]


def side_by_side(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The two-qubit matrix of two one-qubit matrices."""
    return (high[:, None, :, None] * low[None, :, None, :]).reshape(16, 16)


def fuse(channels: Iterable[Channel]) -> list[Channel]:
    """An equivalent list with one-qubit channels absorbed and repeats on a pair merged.

    A one-qubit channel remains only on a qubit that no two-qubit channel touches.
    """
    fused: list[Channel] = []
    latest: dict[int, int] = {}
    waiting: dict[int, np.ndarray] = {}
    for qubits, matrix in channels:
        if len(qubits) == 1:
            (qubit,) = qubits
            waiting[qubit] = matrix @ waiting[qubit] if qubit in waiting else matrix
            continue
        low, high = qubits
        if low in waiting or high in waiting:
            matrix = matrix @ side_by_side(
                waiting.pop(low, _IDENTITY), waiting.pop(high, _IDENTITY)
            )
        index = latest.get(low)
        if index is not None and index == latest.get(high):
            earlier = fused[index]
            aligned = on_pair(matrix, qubits, earlier.qubits)
            fused[index] = Channel(earlier.qubits, aligned @ earlier.matrix)
        else:
            latest[low] = latest[high] = len(fused)
            fused.append(Channel((low, high), matrix))
    for qubit, matrix in waiting.items():
        if qubit not in latest:
            fused.append(Channel((qubit,), matrix))
            continue
        pair, before = fused[latest[qubit]]
        fused[latest[qubit]] = Channel(pair, on_pair(matrix, (qubit,), pair) @ before)
    return fused


def on_pair(matrix: np.ndarray, qubits: Sequence[int], pair: Sequence[int]) -> np.ndarray:
    """The transfer matrix that acts on `qubits`, as a 16 × 16 matrix on `pair`."""
    aligned = qubits[0] == pair[0]
    if len(qubits) == 1:
        return side_by_side(matrix, _IDENTITY) if aligned else side_by_side(_IDENTITY, matrix)
    return matrix if aligned else matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
