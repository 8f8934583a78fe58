"""Order gates so that few passes over memory and few exchanges with the lanes are needed.

Qubits move between positions as the schedule runs and are back in place at its end. Positions 0
and 1 are the lanes, on which no gate can act; `kernels` describes operations and passes.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

Bonds = tuple[tuple[int, ...], ...]

# Two lanes and the two qubits of a gate. Narrower vectors borrow digits from the batch index.
MIN_WIDTH = 4

_EXCHANGE = -1


class Schedule(NamedTuple):
    operations: np.ndarray
    passes: np.ndarray


class _Scheduler:
    def __init__(self, bonds: Bonds, width: int) -> None:
        self.bonds = bonds
        self.end = len(bonds)
        self.queues: list[list[int]] = [[] for _ in range(width)]
        self.depths: list[int] = []
        reached = [0] * width
        for gate, (a, b) in enumerate(bonds):
            reached[a] = reached[b] = max(reached[a], reached[b]) + 1
            self.depths.append(reached[a])
            self.queues[a].append(gate)
            self.queues[b].append(gate)
        self.depths.append(self.end + 1)
        for queue in self.queues:
            queue.append(self.end)
        self.heads = [0] * width
        self.occupant = list(range(width))
        self.position = list(range(width))
        self.operations: list[tuple[int, int, int]] = []

    def advance(self, heads: list[int], allowed: set[int], changed: Iterable[int]) -> list[int]:
        """Move `heads` past every gate that can run within `allowed`, and list those gates."""
        queues, bonds, end = self.queues, self.bonds, self.end
        done, stack = [], list(changed)
        while stack:
            qubit = stack.pop()
            gate = queues[qubit][heads[qubit]]
            if gate == end:
                continue
            a, b = bonds[gate]
            if a in allowed and b in allowed and queues[a][heads[a]] == queues[b][heads[b]]:
                heads[a] += 1
                heads[b] += 1
                done.append(gate)
                stack += (a, b)
        return done

    def ready(self, heads: list[int]) -> list[int]:
        """The gates that wait for no other, shallowest first."""
        waiting = [queue[head] for queue, head in zip(self.queues, heads, strict=True)]
        gates = {gate for gate in waiting if gate != self.end and waiting.count(gate) == 2}
        return sorted(gates, key=lambda gate: (self.depths[gate], gate))

    def grow(self, seed: int, previous: set[int], size: int) -> tuple[int, set[int]]:
        """The gate count and qubits of a window around `seed` that keeps two of `previous`."""
        heads, window, count = self.heads.copy(), set[int](), 0
        candidates = [seed]
        while True:
            for gate in candidates:
                wider = window.union(self.bonds[gate])
                if len(window) < len(wider) <= size and len(wider - previous) <= size - 2:
                    break
            else:
                return count, window
            window = wider
            count += len(self.advance(heads, window, self.bonds[gate]))
            blocked = {self.queues[qubit][heads[qubit]] for qubit in window} - {self.end}
            candidates = sorted(blocked, key=self.depths.__getitem__) + self.ready(heads)

    def exchange(self, lane: int, position: int) -> None:
        leaving, entering = self.occupant[lane], self.occupant[position]
        self.occupant[lane], self.occupant[position] = entering, leaving
        self.position[entering], self.position[leaving] = lane, position
        self.operations.append((_EXCHANGE, lane, position))

    def park(self, lane: int, choices: Iterable[int]) -> None:
        """Move to `lane` the qubit among `choices` that is needed last."""
        qubit = max(
            (qubit for qubit in choices if self.position[qubit] > 1),
            key=lambda qubit: self.depths[self.queues[qubit][self.heads[qubit]]],
        )
        self.exchange(lane, self.position[qubit])

    def run(self, window: set[int]) -> None:
        """Emit every gate that can run within `window`, which includes the lanes."""
        while True:
            free = window.difference(self.occupant[:2])
            for gate in self.advance(self.heads, free, free):
                a, b = self.bonds[gate]
                self.operations.append((gate, self.position[a], self.position[b]))
            stuck = [g for g in self.ready(self.heads) if window.issuperset(self.bonds[g])]
            if not stuck:
                return
            bond = self.bonds[stuck[0]]
            for qubit in bond:
                if self.position[qubit] < 2:
                    self.park(self.position[qubit], window.difference(bond))

    def run_in_windows(self, size: int) -> None:
        """Gates in their given order took 1.2 to 1.4 times as long on 10 and 12 qubits."""
        previous = {0, 1}
        while seeds := self.ready(self.heads):
            _, window = max((self.grow(s, previous, size) for s in seeds), key=lambda w: w[0])
            for qubit in self.occupant:
                if len(window) < size and (qubit in previous or len(window & previous) >= 2):
                    window.add(qubit)
            for lane in (0, 1):
                if self.occupant[lane] not in window:
                    self.park(lane, window & previous)
            self.run(window)
            previous = window

    def restore(self) -> None:
        """Send every qubit home, by way of the lanes."""
        while misplaced := [p for p, qubit in enumerate(self.occupant) if p != qubit]:
            lane = 0 if self.occupant[0] > 1 else 1
            if self.occupant[lane] > 1:
                self.exchange(lane, self.occupant[lane])
            elif misplaced[-1] > 1:
                self.exchange(0, misplaced[-1])
            else:
                for lane in (0, 1, 0):
                    self.exchange(lane, 2)


def _cut(operations: list[tuple[int, int, int]], tile_width: int) -> Schedule:
    """Cut operations into passes of at most `tile_width` positions, renumbered within the tile."""
    starts, groups = [0], [{0, 1}]
    for index, (_, a, b) in enumerate(operations):
        if len(groups[-1] | {a, b}) > tile_width:
            starts.append(index)
            groups.append({0, 1})
        groups[-1].update((a, b))
    rows, passes = [], []
    for start, stop, group in zip(starts, [*starts[1:], len(operations)], groups, strict=True):
        spare = [position for position in range(tile_width) if position not in group]
        positions = sorted([*group, *spare[: tile_width - len(group)]])
        shift = {position: 2 * rank for rank, position in enumerate(positions)}
        rows += [(gate, shift[a], shift[b]) for gate, a, b in operations[start:stop]]
        passes.append((sum(3 << 2 * position for position in positions), start, stop))
    return Schedule(np.array(rows, np.int64).reshape(-1, 3), np.array(passes, np.int64))


@functools.lru_cache(maxsize=512)
def schedule(bonds: Bonds, width: int, tile_width: int) -> Schedule:
    """Schedule gates on `bonds` for tiles of `tile_width` ≥ `MIN_WIDTH` qubits."""
    for bond in bonds:
        # The kernels check no bounds.
        if len(bond) != 2 or bond[0] == bond[1] or min(bond) < 0 or max(bond) >= width:
            raise ValueError(f"{bond} is not a pair of distinct qubits below {width}")
    scheduler = _Scheduler(bonds, max(width, tile_width))
    if width > tile_width:
        scheduler.run_in_windows(tile_width)
    else:
        scheduler.run(set(range(tile_width)))
    scheduler.restore()
    return _cut(scheduler.operations, tile_width)
