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
from pec_denoiser.engine.sparse.packing import Gates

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
def _label(
    strings: np.ndarray,
    spans: np.ndarray,
    outside: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Find each string's new shard, and count how many go from each old shard to each new one."""
    for shard in range(start, stop):
        for row in range(spans[shard, 0], spans[shard, 1]):
            label = hash_outside(strings, row, outside) * u64(counts.shape[1]) >> u64(32)
            labels[u64(row)] = label
            counts[shard, label] += 1


@compiled
def _deal(
    source: tuple[np.ndarray, np.ndarray],
    target: tuple[np.ndarray, np.ndarray],
    spans: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray,
    start: int,
    stop: int,
) -> None:
    (strings, values), (new_strings, new_values) = source, target
    for shard in range(start, stop):
        for row in range(u64(spans[shard, 0]), u64(spans[shard, 1])):
            place = u64(places[shard, labels[row]])
            places[shard, labels[row]] += 1
            for w in range(strings.shape[1]):
                new_strings[place, w] = strings[row, w]
            for k in range(values.shape[1]):
                new_values[place, k] = values[row, k]


@compiled
def _measure(strings: np.ndarray, values: np.ndarray, rule: Rule, sizes: np.ndarray) -> None:
    for row in range(len(strings)):
        weight, size = u64(0), 0.0
        for w in range(strings.shape[1]):
            weight += weight_of(strings[row, w])
        for k in range(values.shape[1]):
            size += rule.importance[k] * values[row, k] ** 2
        sizes[row] = size * rule.penalties[weight] if weight else np.inf


@compiled
def _prune(strings: np.ndarray, values: np.ndarray, keep: np.ndarray, lost: np.ndarray) -> int:
    """Close up the rows to `keep`, count them, and add the others to `lost` as `advance` does."""
    count = 0
    for row in range(len(strings)):
        if keep[row]:
            for w in range(strings.shape[1]):
                strings[u64(count), w] = strings[row, w]
            for k in range(values.shape[1]):
                values[u64(count), k] = values[row, k]
            count += 1
            continue
        for k in range(values.shape[1]):
            lost[2 * k] += values[row, 0] * values[row, k]
            lost[2 * k + 1] += values[row, k] ** 2
        for w in range(strings.shape[1]):
            lost[-1] += values[row, 0] ** 2 * weight_of(strings[row, w])
    return count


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

    def __len__(self) -> int:
        return int((self._spans[:, 1] - self._spans[:, 0]).sum())

    def rehash(self) -> None:
        """Choose another hash function for finding groups. No result depends on the choice."""
        self._multipliers = self._random.integers(2**64, size=(self._words, 2), dtype=u64)

    def gathered(self) -> tuple[np.ndarray, np.ndarray]:
        """A copy of all strings and values."""
        strings, values = (np.concatenate([x[a:b] for a, b in self._spans]) for x in self._rows)
        return strings, values

    def _enlarged(self, rows: tuple[np.ndarray, np.ndarray], count: int) -> tuple:
        if count <= len(rows[0]):
            return rows
        count += count // 2  # Fresh pages are slow to touch, so do not ask for them every time.
        return np.empty((count, self._words), u64), np.empty((count, self._operators))

    def deal(self, qubits: np.ndarray) -> int:
        """Cut the list anew for the gates on `qubits`. Returns how many of them the cut serves."""
        total, length, strings, spans = len(self), len(qubits), self._rows[0], self._spans
        shards = min(max(1, total // self._size), _MOST_SHARDS)
        outside = np.full(self._words, ~u64(0))
        if shards > 1:
            ends = np.cumsum(spans[:, 1] - spans[:, 0])
            picks = np.arange(_SAMPLE) * total // _SAMPLE
            picks += (spans[:, 1] - ends)[np.searchsorted(ends, picks, "right")]
            length = _stretch(strings[picks], qubits, outside)
        labels, counts = np.empty(len(strings), np.uint8), np.zeros((len(spans), shards), np.int64)
        share(_label, (strings, spans, outside, labels, counts), len(spans), _WORK * total)
        self._bounds = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
        places = self._bounds[:-1] + np.cumsum(counts, axis=0) - counts
        self._dealt = self._enlarged(self._dealt, total)
        share(_deal, (self._rows, self._dealt, spans, labels, places), len(spans), _WORK * total)
        return length

    def advance(
        self, gates: Gates, start: int, length: int, rule: Rule, growth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply `length` gates to the list as it was last dealt, with room to grow `growth` times.

        Returns `counts` and `lost` of `kernels.advance`: the first by shard, the second summed.
        """
        bounds, shards = self._bounds, len(self._bounds) - 1
        rooms = growth * bounds + self._size * np.arange(shards + 1)
        self._rows = self._enlarged(self._rows, rooms[-1])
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
        (strings, values), spans = self._rows, self._spans
        bounds = np.concatenate([[0], np.cumsum(spans[:, 1] - spans[:, 0])])
        sizes, losses = np.empty(bounds[-1]), np.zeros((len(spans), len(lost)))

        def measure(first: int, last: int) -> None:
            for shard in range(first, last):
                rows = slice(*spans[shard])
                _measure(strings[rows], values[rows], rule, sizes[bounds[shard] :])

        def prune(first: int, last: int) -> None:
            for shard in range(first, last):
                rows = slice(*spans[shard])
                count = _prune(strings[rows], values[rows], keep[bounds[shard] :], losses[shard])
                spans[shard, 1] = rows.start + count

        share(measure, (), len(spans), _WORK * len(sizes))
        keep, floor = sizes >= rule.floor, None
        if np.count_nonzero(keep) > most:
            floor = float(np.partition(sizes, -most)[-most])
            keep = sizes > floor
            keep[np.flatnonzero(sizes == floor)[: most - np.count_nonzero(keep)]] = True
        share(prune, (), len(spans), _WORK * len(sizes))
        lost += losses.sum(axis=0)
        return floor
