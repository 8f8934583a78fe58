"""How an operator's value depends on the Pauli noise before each gate, by reverse mode."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.sparse.kernels import IDLE, compiled
from pec_denoiser.engine.sparse.packing import Gate, prepare, unpack
from pec_denoiser.engine.sparse.propagation import (
    run_stretch,
    starting_strings,
    string_means,
)
from pec_denoiser.engine.sparse.shards import Rule, Shards, hash_outside

# Up to this many bytes, the list before every gate is kept. Beyond, some are computed twice.
_KEPT_BYTES = 256 << 20


def gradient(
    gates: Sequence[Gate],
    letters: np.ndarray,
    values: ArrayLike,
    states: ArrayLike,
    *,
    threshold: float,
    max_strings: int,
) -> tuple[np.ndarray, np.ndarray]:
    """One operator's value in product states after the gates, and its derivatives.

    Let the coefficient of every string with local index b be multiplied by f[g, b] just before gate
    g. The derivatives are those with respect to f, at f = 1 and with the same strings dropped.

    The arguments are those of `propagate`, with one matrix for each gate, `values` of shape
    (strings,), and `states` of shape (S, qubits, 4). The cap is met exactly after
    every gate, so where it binds the value can differ a little from that of `propagate`.

    Returns:
        The values, (S,), and the derivatives, (S, gates, 16). A one-qubit gate fills the first 4.
    """
    products = np.asarray(states, np.float64)
    strings, start, width = starting_strings(letters, np.reshape(values, (-1, 1)))
    if products.shape[1:] != (width, 4):
        raise ValueError(f"states of shape {products.shape} need the shape (S, {width}, 4)")
    rule, program = Rule.of(1, width, [0], threshold), prepare(gates, strings, width, 1)
    most, count = int(max_strings), len(program.qubits)
    longest = max(min(most, 4**width), len(strings))
    each = 8 * longest * (strings.shape[1] + 1)
    stride = max(math.isqrt(count), min(count, _KEPT_BYTES // each), 1)
    # Beside the kept lists: the shards, which a gate can make 17 times as long, and the cotangents.
    require_memory(
        each * (stride + count // stride + 64)
        + 8 * len(products) * (2 * longest + 16 * len(gates)),
        f"differentiating through {len(gates):,} gates with up to {longest:,} Pauli strings",
        "Use a shallower circuit",
    )

    # A gate that leaves the identity alone is passed over where no string has a letter.
    idle, pairs = (program.blocks[program.tables, 0] == IDLE).tolist(), program.qubits.tolist()

    def lists(first: int, rows: tuple[np.ndarray, np.ndarray]) -> list:
        """The strings and values before gate `first`, and after each of the next `stride`."""
        shards, found, support = Shards(*rows), [rows], _support(rows[0], width)
        for gate in range(first, min(first + stride, count)):
            if gate and idle[gate] and support.isdisjoint(pairs[gate]):
                found.append(found[-1])
                continue
            shards.deal(program.qubits[gate : gate + 1])
            counts, lost, _ = run_stretch(shards, program, gate, 1, rule, rule.floor, most)
            if counts[0] > most or gate == 0:
                shards.cut(rule, most, lost[0])
            found.append(shards.gathered())
            support = _support(found[-1][0], width)
        return found

    firsts, checkpoints = range(0, max(count, 1), stride), [(strings, start)]
    for first in firsts[:-1]:
        checkpoints.append(lists(first, checkpoints[-1])[-1])
    history = lists(firsts[-1], checkpoints.pop())
    after, final = history.pop()
    cotangents = np.empty((len(after), len(products)))
    for s, state in enumerate(products):
        cotangents[:, s] = string_means(after, width, state)
    means = (final * cotangents).sum(axis=0)
    # Outside the light cone every string has the identity, so its factor scales the whole value.
    slopes = np.zeros((len(gates), 16, len(products)))
    slopes[:, 0] = means
    slopes[program.positions] = 0
    for gate in reversed(range(count)):
        if not history:
            history = lists(gate + 1 - stride, checkpoints.pop())[:-1]
        before, coefficients = history.pop()
        if before is after:
            slopes[program.positions[gate], 0] = means
            continue
        table, earlier = program.tables[gate], np.zeros((len(before), len(products)))
        _pull_back(
            (before, earlier),
            (after, cotangents),
            coefficients,
            program.qubits[gate],
            program.matrices[table, 0],
            program.reach[table],
            slopes[program.positions[gate]],
        )
        after, cotangents = before, earlier
    return means, slopes.transpose(2, 0, 1)


def _support(strings: np.ndarray, width: int) -> set[int]:
    """The qubits on which any of the packed strings acts."""
    return set(unpack(np.bitwise_or.reduce(strings, axis=0), width).nonzero()[0].tolist())


@compiled
def _index(strings: np.ndarray, row: int, one: int, other: int) -> np.int64:
    low = np.int64(strings[row, one >> 5] >> u64(2 * (one & 31))) & 3
    high = np.int64(strings[row, other >> 5] >> u64(2 * (other & 31))) & 3
    return low + 4 * high * (one != other)


@compiled
def _pull_back(
    before: tuple[np.ndarray, np.ndarray],
    after: tuple[np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    qubits: np.ndarray,
    matrix: np.ndarray,
    reach: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill the cotangents `before` a gate from those `after` it, and sum the gate's slopes."""
    (strings, cotangents), (later, later_cotangents) = before, after
    one, other, buckets = qubits[0], qubits[1], u64(2 * len(later) + 1)
    outside = np.zeros(strings.shape[1], u64)
    for w in range(len(outside)):
        outside[w] = ~u64(0)
    for side in range(2):
        outside[qubits[side] >> 5] &= ~(u64(3) << u64(2 * (qubits[side] & 31)))
    # Chain the later strings that hash alike outside the gate. A link is a row plus one.
    heads, links = np.zeros(2 * len(later) + 1, u64), np.zeros(len(later), u64)
    for row in range(len(later)):
        bucket = hash_outside(later, row, outside) * buckets >> u64(32)
        links[row], heads[bucket] = heads[bucket], row + 1
    for row in range(len(strings)):
        index = _index(strings, row, one, other)
        link = heads[hash_outside(strings, row, outside) * buckets >> u64(32)]
        while link:
            match, unequal = np.int64(link) - 1, u64(0)
            link, out = links[match], _index(later, match, one, other)
            for w in range(len(outside)):
                unequal |= (strings[row, w] ^ later[match, w]) & outside[w]
            if not unequal and reach[index] >> out & 1:
                for s in range(slopes.shape[1]):
                    cotangents[row, s] += matrix[out, index] * later_cotangents[match, s]
        for s in range(slopes.shape[1]):
            slopes[index, s] += coefficients[row, 0] * cotangents[row, s]
