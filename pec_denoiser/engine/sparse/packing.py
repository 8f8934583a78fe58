"""Checking strings and gates, and putting them in the form that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.engine.sparse.kernels import IDLE

Gate = tuple[Sequence[int], np.ndarray]

# Entries this far below the largest of their matrix are rounding error in a zero, like cos(π/2).
_NEGLIGIBLE = 1e-15
_SHIFTS = np.array([0, 2, 4, 6], np.uint8)


class PackedGates(NamedTuple):
    """The gates within the light cone. Those that were given the same array share a table."""

    positions: np.ndarray  # (gates,): where each stood in the given list
    qubits: np.ndarray  # (gates, 2): a one-qubit gate names its qubit twice
    tables: np.ndarray  # (gates,): the first index into the three arrays below
    matrices: np.ndarray  # (tables, V, 16, 16)
    reach: np.ndarray  # (tables, 16): bit a of entry b is set if local index b feeds index a
    blocks: np.ndarray  # (tables, 16): equal for indices that mix, IDLE for those left alone


def pack(letters: np.ndarray) -> np.ndarray:
    """Rows of 64-bit words, with qubit q at bit 2·(q mod 32) of word q // 32."""
    if letters.ndim != 2 or not letters.shape[1] or not np.isin(letters, range(4)).all():
        raise ValueError("letters must be rows of 0, 1, 2 or 3, with one column for each qubit")
    count, width = letters.shape
    padded = np.zeros((count, width + -width % 32), np.uint8)
    padded[:, :width] = letters
    fours = padded.reshape(count, padded.shape[1] // 4, 4) << _SHIFTS
    return np.bitwise_or.reduce(fours, axis=2).view("<u8")


def unpack(strings: np.ndarray, width: int) -> np.ndarray:
    """The letters of packed strings."""
    fours = np.ascontiguousarray(strings).view(np.uint8)[..., None] >> _SHIFTS & 3
    return fours.reshape(*strings.shape[:-1], 32 * strings.shape[-1])[..., :width]


def merged(strings: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct string once, with the sum of its values."""
    whole = strings.view(f"V{8 * strings.shape[1]}")[:, 0]
    _, rows, where = np.unique(whole, return_index=True, return_inverse=True)
    sums = np.zeros((len(rows), values.shape[1]))
    np.add.at(sums, where, values)
    return strings[rows], sums


def prepare(gates: Sequence[Gate], strings: np.ndarray, width: int, variants: int) -> PackedGates:
    """The gates that can change `strings`, with the first `variants` matrices of each."""
    support = unpack(np.bitwise_or.reduce(strings, axis=0), width)
    cone = set(np.flatnonzero(support).tolist())
    # The entries hold on to their arrays, so that no two can have the same id.
    known: dict[int, tuple[int, np.ndarray]] = {}
    rows = []
    for position, (qubits, given) in enumerate(gates):
        size, shape = 4 ** len(qubits), np.shape(given)
        if size not in (4, 16) or len({q for q in qubits if 0 <= q < width}) != len(qubits):
            raise ValueError(
                f"gate {position} acts on {tuple(qubits)}, but a gate needs one qubit or two "
                f"different ones, from 0 to {width - 1}"
            )
        if shape[1:] != (size, size) or shape[0] < variants:
            raise ValueError(
                f"gate {position} has matrices of shape {shape}, but needs at least {variants} "
                f"of shape {(size, size)}"
            )
        table, _ = known.setdefault(id(given), (len(known), given))
        rows.append((position, qubits[0], qubits[-1], table))
    matrices = np.zeros((len(known), variants, 16, 16))
    for table, given in known.values():
        size = np.shape(given)[1]
        matrices[table, :, :size, :size] = given[:variants]
    sizes = np.abs(matrices)
    largest = sizes.max(axis=(2, 3), keepdims=True)
    if not np.isfinite(largest).all():
        raise ValueError("a gate's matrix has an entry that is not finite")
    matrices[sizes <= _NEGLIGIBLE * largest] = 0
    feeds = np.count_nonzero(matrices, axis=1) > 0
    unchanged = np.abs(matrices - np.eye(16)).max(axis=(1, 2)) <= _NEGLIGIBLE

    inside, spares_identity = [], unchanged[:, 0].tolist()
    for row in rows:
        position, first, second, table = row
        # The first gate always counts: strings that start below the threshold are dropped there.
        if first in cone or second in cone or not spares_identity[table] or position == 0:
            cone.update((first, second))
            inside.append(row)
    columns = np.array(inside, np.int64).reshape(-1, 4)
    reach = (1 << np.arange(16, dtype=np.int64)) @ feeds
    positions, pairs, tables = columns[:, 0].copy(), columns[:, 1:3].copy(), columns[:, 3].copy()
    return PackedGates(positions, pairs, tables, matrices, reach, _blocks(feeds, unchanged))


def _blocks(feeds: np.ndarray, unchanged: np.ndarray) -> np.ndarray:
    """Label local indices alike if they feed a common index, directly or by way of others."""
    edges = feeds.astype(np.float32)
    linked = edges.transpose(0, 2, 1) @ edges + np.eye(16, dtype=np.float32)
    for _ in range(4):  # Four squarings cover chains of 16.
        linked = np.sign(linked @ linked)
    return np.where(unchanged & (linked.sum(axis=2) == 1), IDLE, linked.argmax(axis=2))
