"""Local channels, and the rewriting of lists of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

_IDENTITY = np.eye(4)


class Channel(NamedTuple):
    """A real 4^k × 4^k matrix on k = 1 or 2 qubits; `qubits[0]` is the least significant."""

    qubits: tuple[int, ...]
    matrix: np.ndarray

    def followed_by(self, later: Channel) -> Channel:
        """One channel for both. One of them must hold the other's qubits."""
        if len(self.qubits) == len(later.qubits) == 1:
            return Channel(self.qubits, later.matrix @ self.matrix)
        pair = self.qubits if len(self.qubits) == 2 else later.qubits
        first, second = (on_pair(matrix, qubits, pair) for qubits, matrix in (self, later))
        return Channel(pair, second @ first)


class _Fusable(Protocol):
    @property
    def qubits(self) -> tuple[int, ...]: ...
    def followed_by(self, later: Self, /) -> Self: ...


Local = TypeVar("Local", bound=_Fusable)


def adjoint(channels: Iterable[Channel]) -> list[Channel]:
    """The channels that carry an observable backwards through `channels`."""
    return [Channel(qubits, matrix.T) for qubits, matrix in channels][::-1]


def side_by_side(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The two-qubit matrix of two one-qubit matrices."""
    return (high[:, None, :, None] * low[None, :, None, :]).reshape(16, 16)


def fuse(
    channels: Iterable[Local], apart: Callable[[Local], bool] = lambda _: False
) -> list[Local]:
    """An equivalent list, with neighbours multiplied wherever the product stays on two qubits.

    A one-qubit channel remains only on a qubit that no two-qubit channel touches, or beside one
    of the one-qubit channels that are to stay `apart`.
    """
    fused: list[Local | None] = []
    last: dict[int, int] = {}  # For each qubit, the place of the channel that can still grow.
    for channel in channels:
        qubits = channel.qubits
        if apart(channel):
            last.pop(qubits[0], None)
            fused.append(channel)
            continue
        before = [fused[last[qubit]] if qubit in last else None for qubit in qubits]
        if before[0] is not None and before[0] is before[-1]:
            fused[last[qubits[0]]] = before[0].followed_by(channel)
            continue
        for qubit, earlier in zip(qubits, before, strict=True):
            if earlier is not None and len(earlier.qubits) == 1:
                channel, fused[last[qubit]] = earlier.followed_by(channel), None
            last[qubit] = len(fused)
        fused.append(channel)
    return [channel for channel in fused if channel is not None]


def on_pair(matrix: np.ndarray, qubits: Sequence[int], pair: Sequence[int]) -> np.ndarray:
    """The transfer matrix that acts on `qubits`, as a 16 × 16 matrix on `pair`."""
    aligned = qubits[0] == pair[0]
    if len(qubits) == 1:
        return side_by_side(matrix, _IDENTITY) if aligned else side_by_side(_IDENTITY, matrix)
    return matrix if aligned else matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
