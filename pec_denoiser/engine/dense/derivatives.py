"""How the values of many operators in many states depend on the noise after each channel.

The states are carried forwards and the operators backwards, each once. Where they meet, their
products give the derivatives for every pair of an operator and a state.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pec_denoiser.operators.channels import Channel

#: Up to this many bytes, the states after every channel are kept. Beyond, some are computed twice.
_KEPT_BYTES = 32 << 20


class _Vectors(NamedTuple):
    """Pauli vectors with an axis for each of `qubits`, and a last one that counts the vectors."""

    array: np.ndarray
    qubits: tuple[int, ...]

    def rows_for(self, qubits: tuple[int, ...]) -> _Vectors:
        """The same vectors with `qubits` first, so that a channel on those is a matrix product."""
        order = (*qubits[::-1], *sorted(set(self.qubits).difference(qubits)))
        axes = [*map(self.qubits.index, order), len(order)]
        return _Vectors(np.ascontiguousarray(self.array.transpose(axes)), order)

    def after(self, channel: Channel) -> _Vectors:
        array, order = self.rows_for(channel.qubits)
        moved = channel.matrix.astype(array.dtype) @ array.reshape(len(channel.matrix), -1)
        return _Vectors(moved.reshape(array.shape), order)


def _last_first(states: _Vectors, channels: Sequence[Channel]) -> Iterator[_Vectors]:
    """The states after each channel, in reverse order."""
    if (half := len(channels) // 2) and len(channels) * states.array.nbytes > _KEPT_BYTES:
        yield from _last_first(reduce(_Vectors.after, channels[:half], states), channels[half:])
        yield from _last_first(states, channels[:half])
    else:
        yield from list(accumulate(channels, _Vectors.after, initial=states))[:0:-1]


def meetings(
    channels: Sequence[Channel], operators: np.ndarray, states: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The operators and the states just after each channel, from the last channel to the first.

    Both are given as rows of 4^width Pauli coefficients.

    Yields:
        Arrays of shape (b, operators, rest) and (b, rest, states), where b counts the Paulis on the
        channel's qubits. Their matrix product is the part of each value that passes through b.
    """
    qubits = tuple(reversed(range(width)))
    carried, start = (_Vectors(v.T.reshape(*[4] * width, -1), qubits) for v in (operators, states))
    for (at, matrix), reached in zip(channels[::-1], _last_first(start, channels), strict=True):
        carried = carried.rows_for(at)
        yield (
            carried.array.reshape(len(matrix), -1, len(operators)).mT,
            reached.array.reshape(len(matrix), -1, len(states)),
        )
        carried = carried.after(Channel(at, matrix.T))
