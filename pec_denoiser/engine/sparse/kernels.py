"""The compiled loops that take one shard of strings through a stretch of gates.

A gate mixes only strings that agree outside its qubits and whose local indices lie in one block of
its matrix. Such strings are a *group*. A rotation has groups of two, and a Clifford gate with Pauli
noise groups of one, which need no search. Strings that a gate leaves alone are never moved.

While a shard is worked on, each string is a column of `words` and of `values`, so that the inner
loops run over strings, without branches, whatever the width and the number of operators. Column 0
has zero values and stands for a string that is absent. Below a string's letters, `words` holds a
hash and the weight. Both are sums over qubits, so a gate updates them from its own two.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic
from numpy import uint64 as u64

from pec_denoiser._util import jit

#: The label of local indices that a gate leaves alone. Real blocks are numbered 0 to 15.
IDLE = 16
#: What `advance` reports in place of a count of strings when it had to stop.
NO_ROOM, COLLISION = -1, -2
#: Groups that are multiplied together: few enough for the first-level cache.
TILE = 256
#: 2⁶⁴ over the golden ratio. Multiplying by it spreads a word's bits into the upper half.
GOLDEN = u64(0x9E3779B97F4A7C15)


#: Sums may be reordered, the same way in every run.
compiled = partial(jit.compiled, fastmath={"reassoc", "contract"})


def _popcount(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, given: builder.ctpop(given[0])


# The number of bits that are set. The lowest of them is bit `_ones(~word & word - 1)`.
_ones: Any = intrinsic(_popcount)


@compiled
def weight_of(word: u64) -> u64:
    """The number of letters in a word that are not the identity."""
    return _ones((word | word >> u64(1)) & u64(0x5555555555555555))


@compiled
def _hash_of(word: u64, low: u64, high: u64) -> u64:
    return (word & u64(0xFFFFFFFF)) * low + (word >> u64(32)) * high


class Workspace(NamedTuple):
    """One thread's arrays. They have room for a shard, or for a tile of its groups."""

    words: np.ndarray
    values: np.ndarray
    touched: np.ndarray  # the columns whose local index lies in each block
    members: np.ndarray  # for each place in the block, the column of each group's member, or 0
    leaders: np.ndarray  # any one member of each group
    names: np.ndarray  # hashes of the letters outside the gate
    holes: np.ndarray  # the columns of dropped strings
    table: np.ndarray  # open addressing from names to touched strings
    outside: np.ndarray  # for each word, the bits that the gate does not act on
    parts: np.ndarray  # for each local index, its share of the two words, the hash and the weight
    old: np.ndarray  # a tile's values before the gate, by place in the block
    new: np.ndarray  # its values after the gate, at one local index
    scratch: np.ndarray  # four reals for each group of a tile
    lists: np.ndarray  # three lists of its groups or columns
    group_of: np.ndarray  # the group of each touched string

    @classmethod
    def empty(cls, room: int, words: int, operators: int) -> Workspace:
        # `_find` reads 64 columns at a time, and rows a power of two apart would share cache sets.
        room = room // 128 * 128 + 200
        values = np.empty((operators, room))
        values[:, 0] = 0
        return cls(
            np.empty((words + 2, room), u64),
            values,
            np.empty((16, room), np.uint32),
            np.empty((16, room), np.uint32),
            np.empty(room, np.uint32),
            np.empty(room, u64),
            np.empty(room, np.uint32),
            np.empty(8 * room, np.uint32),
            np.empty(words, u64),
            np.empty((16, 4), u64),
            np.empty((16, operators, TILE)),
            np.empty((operators, TILE)),
            np.empty((4, TILE)),
            np.empty((3, TILE), np.uint32),
            np.empty(room, np.uint32),
        )


@compiled
def _local(words: np.ndarray, column: Any, at: tuple) -> u64:
    """A string's local index. `at` is each qubit's word and shift, and 0 or 3 for the second."""
    first, shift, second, other_shift, mask = at
    low, high = words[first, column] >> shift, words[second, column] >> other_shift
    return low & u64(3) | (high & mask) << u64(2)


@compiled
def _append(entries: np.ndarray, length: int, base: int, bits: u64) -> int:
    """Append `base` plus the position of each set bit to a list, and return its new length."""
    while bits:
        entries[u64(length)] = u64(base) + _ones(~bits & bits - u64(1))
        bits &= bits - u64(1)
        length += 1
    return length


@compiled
def _find(
    words: np.ndarray, touched: np.ndarray, end: int, at: tuple, blocks: np.ndarray, counts: Any
) -> None:
    """List the columns of each block in `touched`, and count them."""
    active = u64(0)
    for index in range(16):
        active |= u64(blocks[index] != IDLE) << u64(index)
        counts[index] = 0
    for start in range(1, end, 64):
        hits = u64(0)
        for i in range(64):
            hits |= (active >> _local(words, u64(start + i), at) & u64(1)) << u64(i)
        if end - start < 64:
            hits &= (u64(1) << u64(end - start)) - u64(1)
        while hits:
            column = u64(start) + _ones(~hits & (hits - u64(1)))
            hits &= hits - u64(1)
            block = u64(blocks[_local(words, column, at)])
            touched[block, counts[block]] = column
            counts[block] += u64(1)


@compiled
def _group(space: Workspace, columns: np.ndarray, at: tuple, block: int) -> int:
    """Fill `members` and `leaders`, and count the groups. `block` has a bit for each index."""
    words, _, _, members, leaders, names, _, table, outside, parts = space[:10]
    group_of = space.group_of
    count, size, hashes = len(columns), _ones(block), len(outside)
    if size == 1:
        for i in range(count):
            members[0, i] = leaders[i] = columns[i]
        return count
    length = 4
    while length < 4 * count:  # In a table this empty, the first probe nearly always decides.
        length *= 2
    for i in range(length):
        table[i] = 0
    for place in range(size):
        for i in range(count):
            members[place, i] = 0
    for i in range(count):
        names[i + 1] = words[hashes, columns[i]] - parts[_local(words, columns[i], at), 2]
    # The table holds the first string of each name, counted from 1 so that 0 means empty.
    groups, wrap, shift = u64(0), u64(length - 1), u64(64 - _ones(length - 1))
    group_of[0] = 0
    for i in range(1, count + 1):
        name = names[i]
        probe = (name ^ name >> u64(32)) * GOLDEN >> shift
        while min(u64(table[probe]), names[table[probe]] ^ name):  # Taken by another name.
            probe = probe + u64(1) & wrap
        earlier = table[probe]
        fresh = u64(earlier == 0)
        table[probe], group_of[i] = earlier + fresh * u64(i), group_of[earlier] + fresh * groups
        groups += fresh
    for i in range(count):
        column, group = columns[i], group_of[i + 1]
        place = _ones(u64(block) & (u64(1) << _local(words, column, at)) - u64(1))
        members[place, group] = leaders[group] = column
    # Equal hashes prove nothing, so compare the letters of each member with those of its leader.
    unequal = u64(0)
    for w in range(hashes):
        for i in range(count):
            unequal |= (words[w, columns[i]] ^ words[w, leaders[group_of[i + 1]]]) & outside[w]
    return COLLISION if unequal else int(np.int64(groups))


@compiled
def _mix(
    space: Workspace,
    groups: int,
    at: tuple,
    block: int,
    matrices: np.ndarray,
    reach: np.ndarray,
    rule: Any,
    lost: np.ndarray,
    end: int,
    dropped: int,
    room: int,
) -> tuple[int, int]:
    """Multiply each group by its block. Returns the new `end` and number of holes.

    The n-th string that comes out takes the column of the n-th that went in, or else a new one.
    """
    words, values, _, members, leaders, names, holes, _, outside, parts = space[:10]
    old, new, scratch, lists = space[10:14]
    kinds, importance, penalties, floor = rule
    first, second, hashes, size = at[0], at[2], len(outside), _ones(block)
    weights, sizes, reached, gone = scratch[0], scratch[1], scratch[2], scratch[3]
    kept, targets, born = lists[0], lists[1], lists[2]
    outputs = 0
    for index in range(16):
        outputs |= reach[index] * (block >> index & 1)
    for start in range(0, groups, TILE):
        count, leader = min(TILE, groups - start), leaders[start:]
        for t in range(count):
            index = _local(words, leader[t], at)
            names[t] = words[hashes, leader[t]] - parts[index, 2]
            weights[t] = np.int64(words[hashes + 1, leader[t]] - parts[index, 3])
        for place in range(size):
            member = members[place, start:]
            for k in range(len(kinds)):
                for t in range(count):
                    old[place, k, t] = values[k, member[t]]
        remaining = outputs
        for place in range(max(size, _ones(outputs))):
            member = members[place, start:]
            if place >= size:
                for t in range(count):
                    member[t] = 0
            # The next local index that comes out. IDLE means that none is left for this column.
            out = _ones(~remaining & (remaining - 1)) if remaining else IDLE
            remaining &= remaining - 1
            for k in range(len(kinds)):
                for t in range(count):
                    new[k, t] = 0.0
            for t in range(count):
                sizes[t] = reached[t] = 0.0
            for index in range(16):
                if block >> index & reach[index] >> out & 1:
                    source = _ones(block & (1 << index) - 1)
                    present = members[source, start:]
                    for t in range(count):
                        reached[t] += present[t] != 0
                    for k in range(len(kinds)):
                        entry = matrices[kinds[k], out, index]
                        for t in range(count):
                            new[k, t] += entry * old[source, k, t]
            for k in range(len(kinds)):
                for t in range(count):
                    sizes[t] += importance[k] * new[k, t] ** 2

            # Truncate, and sum what is lost.
            low, high = parts[out & 15, 0], parts[out & 15, 1]
            code, extra = parts[out & 15, 2], np.int64(parts[out & 15, 3])
            if penalties[1] != 1:
                for t in range(count):
                    sizes[t] *= penalties[np.int64(weights[t]) + extra]
            total = 0.0
            for t in range(count):
                gone[t] = (reached[t] == 0) | (sizes[t] < floor) & (weights[t] + extra > 0)
                total += gone[t] * new[0, t] ** 2 * (weights[t] + extra)
            lost[2 * len(kinds)] += total
            for k in range(len(kinds)):
                overlap = norm = 0.0
                for t in range(count):
                    overlap += gone[t] * new[k, t] * new[0, t]
                    norm += gone[t] * new[k, t] ** 2
                lost[2 * k] += overlap
                lost[2 * k + 1] += norm

            # List the strings that stay, the new columns and the holes. Then write.
            if end + count > room:
                return NO_ROOM, 0
            stay = added = int(np.int64(0))
            for base in range(0, count, 64):
                keep = held = u64(0)
                for i in range(min(64, count - base)):
                    keep |= u64(gone[u64(base + i)] == 0) << u64(i)
                    held |= u64(member[u64(base + i)] != 0) << u64(i)
                stay = _append(kept, stay, base, keep & held)
                added = _append(born, added, base, keep & ~held)
                before, dropped = dropped, _append(holes, dropped, base, held & ~keep)
                for i in range(before, dropped):
                    holes[u64(i)] = member[holes[u64(i)]]
            for i in range(stay):
                targets[i] = member[kept[i]]
            for i in range(added):
                kept[u64(stay + i)], targets[u64(stay + i)] = born[i], end + i
                born[i] = leader[born[i]]
            for w in range(hashes):
                for i in range(added):
                    words[w, u64(end + i)] = words[w, born[i]]
            stay += added
            end += added
            clear, other_clear = outside[first], outside[second]
            for i in range(stay):
                column = targets[i]
                words[first, column] = words[first, column] & clear | low
                words[second, column] = words[second, column] & other_clear | high
                words[hashes, column] = names[kept[i]] + code
                words[hashes + 1, column] = np.int64(weights[kept[i]]) + extra
            for k in range(len(kinds)):
                for i in range(stay):
                    values[k, targets[i]] = new[k, kept[i]]
    return end, dropped


@compiled
def _fill_holes(space: Workspace, end: int, dropped: int) -> None:
    """Move the strings of the last `dropped` columns into the holes before them."""
    words, values, _, _, movers, _, holes, alive = space[:8]
    limit, moves = end - dropped, 0
    for i in range(dropped + 1):
        alive[i] = 1
    for i in range(dropped):
        hole: Any = np.int64(holes[i])
        alive[u64(max(hole - limit + 1, 0))] = 0
        holes[u64(moves)] = hole
        moves += hole < limit
    moves = 0
    for i in range(dropped):
        movers[u64(moves)] = limit + i
        moves += alive[i + 1]
    for w in range(len(words)):
        for i in range(moves):
            words[w, holes[i]] = words[w, movers[i]]
    for k in range(len(values)):
        for i in range(moves):
            values[k, holes[i]] = values[k, movers[i]]


@compiled
def _transpose(rows: np.ndarray, columns: np.ndarray, count: int, inward: bool) -> None:
    """Copy `count` rows into the columns from 1 on, or back, in pieces that stay in cache."""
    for start in range(0, count, 32):
        for i in range(rows.shape[1]):
            if inward:
                for row in range(u64(start), u64(min(start + 32, count))):
                    columns[i, row + u64(1)] = rows[row, i]
            else:
                for row in range(u64(start), u64(min(start + 32, count))):
                    rows[row, i] = columns[i, row + u64(1)]


@compiled
def advance(
    space: Workspace,
    source: tuple[np.ndarray, np.ndarray],
    target: tuple[np.ndarray, np.ndarray],
    gates: Any,
    start: int,
    rule: Any,
    multipliers: np.ndarray,
    counts: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Take the rows of `source` through `len(counts)` gates from `start`, and into `target`.

    For each gate, `counts` gets the number of strings after it, and `lost` the sums over dropped
    strings: value₀·valueₖ and valueₖ² for each k in turn, and then value₀²·weight.
    """
    words, values, outside, parts = space.words, space.values, space.outside, space.parts
    hashes, end, room = len(outside), len(source[0]) + 1, len(target[0])
    support, found = np.zeros(hashes, u64), np.zeros(16, u64)
    _transpose(source[0], words, end - 1, np.bool_(True))
    _transpose(source[1], values, end - 1, np.bool_(True))
    names, weights = words[hashes], words[hashes + 1]
    for column in range(end):
        names[column] = weights[column] = 0
    for w in range(hashes):
        used, low, high = u64(0), multipliers[w, 0], multipliers[w, 1]
        for column in range(1, end):
            word = words[w, column]
            used |= word
            names[column] += _hash_of(word, low, high)
            weights[column] += weight_of(word)
        support[w] = used

    for step in range(len(counts)):
        one, other = gates.qubits[start + step, 0], gates.qubits[start + step, 1]
        table = gates.tables[start + step]
        first, shift, mask = u64(one // 32), u64(one % 32 * 2), u64(3 * (one != other))
        second, other_shift = u64(other // 32), u64(other % 32 * 2)
        at, blocks = (first, shift, second, other_shift, mask), gates.blocks[table]
        counts[step] = end - 1
        met = (support[first] >> shift | support[second] >> other_shift) & u64(3)
        if not met and blocks[0] == IDLE:
            continue
        for w in range(hashes):
            outside[w] = ~u64(0)
        outside[first] ^= u64(3) << shift
        outside[second] ^= mask << other_shift
        support[first] |= ~outside[first]
        support[second] |= ~outside[second]
        for index in range(16):
            low, high = u64(index & 3) << shift, (u64(index >> 2) & mask) << other_shift
            parts[index, 0], parts[index, 1] = low, high | low * u64(first == second)
            parts[index, 2] = _hash_of(low, multipliers[first, 0], multipliers[first, 1])
            parts[index, 2] += _hash_of(high, multipliers[second, 0], multipliers[second, 1])
            parts[index, 3] = weight_of(low) + weight_of(high)
        _find(words, space.touched, end, at, blocks, found)
        matrices, reach, dropped = gates.matrices[table], gates.reach[table], int(np.int64(0))
        for label in range(16):
            if not found[label]:
                continue
            block = np.int64(0)
            for index in range(16):
                block |= (blocks[index] == label) << index
            groups = _group(space, space.touched[label, : found[label]], at, block)
            end, dropped = _mix(
                space, groups, at, block, matrices, reach, rule, lost[step], end, dropped, room
            )
            if groups == COLLISION or end == NO_ROOM:
                counts[step] = min(groups, end)
                return
        _fill_holes(space, end, dropped)
        end -= dropped
        counts[step] = end - 1

    _transpose(target[0], words, end - 1, np.bool_(False))
    _transpose(target[1], values, end - 1, np.bool_(False))
