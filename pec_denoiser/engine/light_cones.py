"""The part of a circuit around an observable: its light cone, or a window cut out of that."""

from __future__ import annotations

import hashlib
import heapq
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.engine.exposure import Exposure
from pec_denoiser.engine.sparse.strings import backpropagate
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.operators.channels import Channel, adjoint
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import to_wires

#: No region is wider: one operator on it takes 64 MiB.
WIDEST = 12
#: Operators are kept in single precision, whose error of 1e-7 is far below any shot noise.
REAL = np.float32


@dataclass(frozen=True, eq=False)
class Window:
    """A few qubits and the blocks on them.

    Attributes:
        qubits: the circuit's number for each of the region's qubits.
        blocks: the blocks, on the region's own numbers.
        exact: whether nothing that could matter was cut away.
        edges: for the place of each block that was cut, the part of its ideal matrix that keeps
            an operator inside.
    """

    qubits: tuple[int, ...]
    blocks: list[Block]
    exact: bool
    edges: dict[int, np.ndarray]

    @property
    def width(self) -> int:
        return len(self.qubits)

    @cached_property
    def key(self) -> bytes:
        """Equal for regions that differ only in where they lie."""
        digest = hashlib.sha256(bytes([self.width]))
        for block in self.blocks:
            matrices = np.round([block.noisy, block.ideal], 10) + 0.0
            digest.update(bytes(block.qubits) + matrices.tobytes())
        for matrix in self.edges.values():
            digest.update((np.round(matrix, 10) + 0.0).tobytes())
        return digest.digest()

    @cached_property
    def backward(self) -> Propagator:
        """Takes an operator at the end of the noisy circuit back to its start."""
        return Propagator(adjoint(noisy_channels(self.blocks)), self.width, REAL)

    @cached_property
    def forward(self) -> Propagator:
        """The transpose of `backward`."""
        return Propagator(noisy_channels(self.blocks), self.width, REAL)

    def target(self, wanted: PauliSum) -> np.ndarray:
        """An operator taken back through the ideal circuit."""
        ideal = Propagator(adjoint(ideal_channels(self.blocks)), self.width, REAL)
        return ideal.apply(wanted.vector(self.qubits, REAL), overwrite=True)

    def leak(self, wanted: PauliSum) -> float:
        """The share of an operator's squared norm that leaves the region in the ideal circuit."""
        if not self.edges:
            return 0.0
        inside = [Channel(b.qubits, self.edges.get(k, b.ideal)) for k, b in enumerate(self.blocks)]
        kept = Propagator(adjoint(inside), self.width, REAL).apply(
            wanted.vector(self.qubits, REAL), overwrite=True
        )
        return max(1 - float(np.square(kept).sum(dtype=np.float64)) / wanted.norm**2, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("qubits", "blocks", "exact", "edges")}


class LightCones:
    """A circuit on `width` qubits, from which regions are cut. Each reset starts a new wire."""

    def __init__(self, blocks: Sequence[Block], width: int) -> None:
        self.wires = to_wires(blocks, width)
        self.blocks = self.wires.blocks
        self._cones: dict[frozenset[int], list[int]] = {}

    @cached_property
    def _exposure(self) -> Exposure:
        return Exposure(ideal_channels(self.blocks), self.wires.width)

    def cone(self, support: Collection[int]) -> list[int]:
        """The wires in the backward light cone of `support`, the most affected first.

        Each is coupled to an earlier one, so any number of the first ones is a connected window.
        """
        key = frozenset(support)
        if key not in self._cones:
            self._cones[key] = self._grown(key)
        return self._cones[key]

    def _grown(self, support: frozenset[int]) -> list[int]:
        neighbours: dict[int, set[int]] = {qubit: set() for qubit in support}
        for block in reversed(self.blocks):
            if not neighbours.keys().isdisjoint(block.qubits):
                for qubit in block.qubits:
                    neighbours.setdefault(qubit, set()).update(block.qubits)
        # Rounded, so that mirror images tie. Ties go to the nearer qubit.
        exposure = [float(f"{value:.5g}") for value in self._exposure.of(support)]
        front = [(-np.inf, 0, qubit) for qubit in sorted(support)]
        order: dict[int, None] = {}
        while front:
            _, distance, qubit = heapq.heappop(front)
            if qubit not in order:
                order[qubit] = None
                for other in neighbours[qubit] - order.keys():
                    heapq.heappush(front, (-exposure[other], distance + 1, other))
        return list(order)

    def escapes(self, wanted: PauliSum, width: int) -> bool:
        """Whether to follow an operator string by string, as a window of `width` would miss it.

        That is so if its support is too wide, or if it leaves the window and stays a short sum.
        """
        lost, outside = self._leaks(wanted, width)
        return len(wanted.support) > WIDEST or (lost <= 1e-3 and outside > 0.05)

    def holds(self, wanted: PauliSum, width: int) -> bool:
        """Whether an operator is known to stay in its window, however wide its light cone is."""
        return max(self._leaks(wanted, width)) <= 1e-3

    def _leaks(self, wanted: PauliSum, width: int) -> tuple[float, float]:
        """The shares of an operator that could not be followed, and that were seen outside."""
        cone = self.cone(wanted.support)
        window = cone[: max(width, len(wanted.support))]
        if len(window) == len(cone):
            return 0.0, 0.0
        found = backpropagate(self.blocks, wanted, window=window, give_up=1e-3)
        return found.lost, found.outside

    def region(self, support: Collection[int], width: int) -> Window:
        """The light cone of `support`, cut down to `width` qubits if the support allows."""
        if len(support) > WIDEST:
            raise InputError(
                f"One term of an observable involves {len(support)} qubits, counting those that "
                f"its denoiser touches, and at most {WIDEST} can be fitted together. Use "
                'method="folded" or "auto", or a smaller depth.'
            )
        cone = self.cone(support)
        qubits = tuple(sorted(cone[: max(width, len(support))]))
        local = {qubit: index for index, qubit in enumerate(qubits)}
        active, edges = set(support), {}
        kept: list[Block] = []
        for block in reversed(self.blocks):
            if active.isdisjoint(block.qubits):
                continue
            if not all(qubit in local for qubit in block.qubits):
                block, edges[len(kept)] = _severed(block, 0 if block.qubits[0] in local else 1)
            active.update(block.qubits)
            kept.append(block._replace(qubits=tuple(local[qubit] for qubit in block.qubits)))
        edges = {len(kept) - 1 - place: matrix for place, matrix in edges.items()}
        return Window(qubits, kept[::-1], len(qubits) == len(cone), edges)


def _severed(block: Block, side: int) -> tuple[Block, np.ndarray]:
    """What a block on a window's edge leaves inside: its rotation and its noise, not its coupling.

    The window then holds a smaller unitary circuit with the same error rate on every qubit.
    Also returns the part of the ideal matrix that has the identity on the other side.
    """
    inside = np.ix_(*[np.arange(4) * 4**side] * 2)
    left, _, right = np.linalg.svd(block.ideal[inside][1:, 1:])
    rotation = np.eye(4)
    rotation[1:, 1:] = left @ right
    noise = (block.noisy @ block.ideal.T)[inside]
    return Block((block.qubits[side],), noise @ rotation, rotation), block.ideal[inside]


def split(observable: PauliSum, lattice: LightCones, width: int) -> list[PauliSum]:
    """Parts that are fitted on their own: all terms at once if their cone fits in `width`."""
    if not len(observable):
        return []
    terms = np.arange(len(observable))
    if len(lattice.cone(observable.support)) <= width:
        return [observable.select(terms)]
    used = observable.letters > 0
    parts = []
    free = np.ones(len(observable), bool)
    for row in np.argsort(-used.sum(axis=1), kind="stable"):
        if free[row]:
            inside = free & ~(used & ~used[row]).any(axis=1)
            parts.append(observable.select(terms[inside]))
            free &= ~inside
    return parts
