"""A list of strings, cut into shards that go through a stretch of gates independently.

A string's shard is a hash of its letters outside the qubits of the stretch, so the gates never mix
two shards. Each stays in one core's cache for the whole stretch. The cut depends on the strings
alone, never on the number of threads, and so does every sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from pec_denoiser._util.threads import share
from pec_denoiser.engine.sparse import kernels
from pec_denoiser.engine.sparse.kernels import GOLDEN, Workspace, compiled, weight_of
from pec_denoiser.engine.sparse.packing import PackedGates

# A shard of this many bytes, with its workspace, stays in a core's second-level cache.
_SHARD_BYTES = 1 << 18
# Shorter shards would spend more on setting up each gate than on their strings.
_SHORTEST = 1024
# A shard's number fits in a byte.
_MOST_SHARDS = 256
# A stretch ends before more than 1/16 of a sample of the strings would have to share a shard.
_SAMPLE, _CROWD = 256, 16
# The time that one pass spends on a string, some 10 ns, in the multiply-adds that `share` counts.
_WORK = 200


class Rule(NamedTuple):
    """A string stays if Σₖ importanceₖ·valueₖ²·penalties[weight] ≥ floor."""

    kinds: np.ndarray
    importance: np.ndarray
    penalties: np.ndarray
    floor: float

    @classmethod
    def of(
        cls,
        operators: int,
        width: int,
        kinds: ArrayLike,
        threshold: float,
        importance: ArrayLike | None = None,
        length_penalty: float = 1.0,
    ) -> Rule:
        """The rule for the arguments of `propagate`."""
        chosen = np.array(kinds, np.int64)
        factors = np.ones(operators) if importance is None else np.array(importance, np.float64)
        if not chosen.shape == factors.shape == (operators,) or chosen.min() < 0:
            raise ValueError(f"kinds and importance need {operators} entries, none negative")
        penalties = float(length_penalty) ** (2 * np.arange(width + 3))
        return cls(chosen, factors, penalties, float(threshold) ** 2)


@compiled
def hash_outside(strings: np.ndarray, row: int, outside: np.ndarray) -> u64:
    """A 32-bit hash of those bits of a string that are set in `outside`."""
    name = u64(0)
    for w in range(len(outside)):
        name = (name ^ strings[row, w] & outside[w]) * GOLDEN
        name ^= name >> u64(32)
    return name * GOLDEN >> u64(32)


@compiled
def _stretch(sample: np.ndarray, qubits: np.ndarray, outside: np.ndarray) -> int:
    """How many of the gates fit in a stretch, at least one. Clears their bits in `outside`."""
    for gate in range(len(qubits)):
        trial, crowds = outside.copy(), np.zeros(_SAMPLE, u64)
        for side in range(2):
            trial[qubits[gate, side] // 32] &= ~(u64(3) << u64(qubits[gate, side] % 32 * 2))
        for row in range(len(sample)):
            shard = hash_outside(sample, row, trial) % u64(_SAMPLE)
            crowds[shard] += u64(1)
            if gate and crowds[shard] > _CROWD:
                return gate
        for w in range(len(outside)):
            outside[w] = trial[w]
    return len(qubits)


@compiled
def _labels(strings: np.ndarray, outside: np.ndarray, shards: int) -> np.ndarray:
    """Each string's shard."""
    labels = np.empty(len(strings), np.uint8)
    for row in range(len(strings)):
        labels[row] = hash_outside(strings, row, outside) * u64(shards) >> u64(32)
    return labels


@compiled
def _measured(strings: np.ndarray, values: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Each string's size by `rule`, and its weight. The identity is larger than any other."""
    sizes, weights = np.zeros(len(strings)), np.zeros(len(strings), np.int64)
    for row in range(len(strings)):
        for w in range(strings.shape[1]):
            weights[row] += np.int64(weight_of(strings[row, w]))
        for k in range(values.shape[1]):
            sizes[row] += rule.importance[k] * values[row, k] ** 2
        sizes[row] = sizes[row] * rule.penalties[weights[row]] if weights[row] else np.inf
    return sizes, weights


class Shards:
    """Distinct packed strings and their values. Call `deal`, and `advance` until it succeeds."""

    def __init__(self, strings: np.ndarray, values: np.ndarray) -> None:
        self._words, self._operators = strings.shape[1], values.shape[1]
        self._size = max(_SHORTEST, _SHARD_BYTES // (8 * (self._words + self._operators + 2)))
        self._dealt = strings[:0].copy(), values[:0].copy()
        self._bounds = np.zeros(1, np.int64)
        self._spaces: list[Workspace] = []
        self._random = np.random.default_rng(0)
        self.rehash()
        self._rows = strings.copy(), values.copy()
        self._spans = np.array([[0, len(strings)]])

    def rehash(self) -> None:
        """Choose another hash function for finding groups. No result depends on the choice."""
        self._multipliers = self._random.integers(2**64, size=(self._words, 2), dtype=u64)

    def gathered(self) -> tuple[np.ndarray, np.ndarray]:
        """A copy of all strings and values."""
        strings, values = (np.concatenate([x[a:b] for a, b in self._spans]) for x in self._rows)
        return strings, values

    def deal(self, qubits: np.ndarray) -> int:
        """Cut the list anew for the gates on `qubits`. Returns how many of them the cut serves."""
        self._dealt = strings, _ = self.gathered()
        shards, length = min(max(1, len(strings) // self._size), _MOST_SHARDS), len(qubits)
        self._bounds = np.array([0, len(strings)])
        if shards > 1:
            outside = np.full(self._words, ~u64(0))
            length = _stretch(
                strings[np.arange(_SAMPLE) * len(strings) // _SAMPLE], qubits, outside
            )
            labels = _labels(strings, outside, shards)
            order = np.argsort(labels, kind="stable")
            self._dealt = strings.take(order, 0), self._dealt[1].take(order, 0)
            self._bounds = np.append(0, np.bincount(labels, minlength=shards).cumsum())
        return length

    def advance(
        self, gates: PackedGates, start: int, length: int, rule: Rule, growth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply `length` gates to the list as it was last dealt, with room to grow `growth` times.

        Returns `counts` and `lost` of `kernels.advance`: the first by shard, the second summed.
        """
        bounds, shards = self._bounds, len(self._bounds) - 1
        rooms = growth * bounds + self._size * np.arange(shards + 1)
        if rooms[-1] > len(self._rows[0]):
            count = rooms[-1] * 3 // 2  # Fresh pages are slow to touch, so ask for them seldom.
            self._rows = np.empty((count, self._words), u64), np.empty((count, self._operators))
        counts = np.zeros((shards, length), np.int64)
        lost = np.zeros((shards, length, 2 * self._operators + 1))
        largest = int(np.diff(rooms).max())
        self._spans = spans = np.zeros((shards, 2), np.int64)

        def work(first: int, last: int) -> None:
            try:
                space = self._spaces.pop()
            except IndexError:
                space = None
            if space is None or len(space.holes) < largest + 64:
                space = Workspace.empty(largest + largest // 2, self._words, self._operators)
            row = rooms[first]  # Shards follow each other closely, to touch few pages.
            for shard in range(first, last):
                source = tuple(x[bounds[shard] : bounds[shard + 1]] for x in self._dealt)
                target = tuple(x[row : row + rooms[shard + 1] - rooms[shard]] for x in self._rows)
                stretch = gates, start, rule, self._multipliers, counts[shard], lost[shard]
                kernels.advance(space, source, target, *stretch)
                spans[shard] = row, row + max(0, counts[shard, -1])
                row = spans[shard, 1]
            self._spaces.append(space)

        share(work, (), shards, _WORK * int(bounds[-1]) * length)
        return counts, lost.sum(axis=0)

    def cut(self, rule: Rule, most: int, lost: np.ndarray) -> float | None:
        """Keep the `most` largest strings that pass `rule`, and add the others to `lost`.

        Returns the floor that this amounts to, or None if `rule` alone left few enough.
        """
        strings, values = self.gathered()
        sizes, weights = _measured(strings, values, rule)
        keep, floor = sizes >= rule.floor, None
        if np.count_nonzero(keep) > most:
            floor = float(np.partition(sizes, -most)[-most])
            keep = sizes > floor
            keep[np.flatnonzero(sizes == floor)[: most - np.count_nonzero(keep)]] = True
        # No BLAS, whose sums depend on its threads.
        gone, kept = values.compress(~keep, 0), np.flatnonzero(keep)
        lost[:-1:2] += np.einsum("s,sk->k", gone[:, 0], gone)
        lost[1::2] += np.einsum("sk,sk->k", gone, gone)
        lost[-1] += np.sum(gone[:, 0] ** 2 * weights[~keep])
        for rows, into in zip((strings, values), self._rows, strict=True):
            rows.take(kept, 0, into[: len(kept)], "clip")
        self._spans = np.array([[0, len(kept)]])
        return floor
