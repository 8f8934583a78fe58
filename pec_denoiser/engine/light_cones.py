"""Light cones, the windows that are cut from them, and the choice of an engine for each."""

import heapq
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser.engine.dense.engine import WIDEST, DenseEngine
from pec_denoiser.engine.exposure import Exposure
from pec_denoiser.engine.protocol import Engine, Window
from pec_denoiser.engine.sparse.strings import SparseEngine, follow
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, ideal_channels
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import to_wires

#: An operator counts as followed in full if less than this share of its squared norm is missed.
_NEGLIGIBLE = 1e-3
#: A short sum of strings is left to the sparse engine once this share of it leaves the window.
_OUTSIDE = 0.05


class LightCones:
    """A circuit on `width` qubits, from which windows are cut. Each reset starts a new wire."""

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

    def _escapes(self, wanted: PauliSum, width: int) -> bool:
        """Whether to follow an operator string by string, as a window of `width` would miss it.

        That is so if its support is too wide, or if it leaves the window and stays a short sum.
        """
        lost, outside = self._leaks(wanted, width)
        return len(wanted.support) > WIDEST or (lost <= _NEGLIGIBLE and outside > _OUTSIDE)

    def holds(self, wanted: PauliSum, width: int) -> bool:
        """Whether an operator is known to stay in its window, however wide its light cone is."""
        return max(self._leaks(wanted, width)) <= _NEGLIGIBLE

    def _leaks(self, wanted: PauliSum, width: int) -> tuple[float, float]:
        """The shares of an operator that could not be followed, and that were seen outside."""
        cone = self.cone(wanted.support)
        window = cone[: max(width, len(wanted.support))]
        if len(window) == len(cone):
            return 0.0, 0.0
        return follow(self.blocks, wanted, window=window, give_up=_NEGLIGIBLE)[1:]

    def engine(self, wanted: PauliSum, support: Collection[int], width: int) -> Engine:
        """The engine for `wanted`, and for operators on `support` that stand in for it."""
        if len(support) > WIDEST or self._escapes(wanted, width):
            return SparseEngine(self.window(support))
        return DenseEngine(self.window(support, width))

    def engines(
        self, wanted: PauliSum, support: Collection[int], width: int, whole: int
    ) -> tuple[Engine, Engine]:
        """That engine and a better one, whose disagreement shows the truncation error.

        The better one has four times the strings, or two more qubits, or all of a light cone of up
        to `whole` qubits.
        """
        cone, grown = len(self.cone(support)), min(width + 2, WIDEST)
        dense = self.dense(support, width) if cone <= max(whole, grown) else None
        first = dense or self.engine(wanted, support, width)
        if isinstance(first, SparseEngine):
            return first, SparseEngine(first.window, 4 * first.most)
        wider = cone if cone <= whole else max(grown, min(len(first.window.qubits) + 1, WIDEST))
        return first, first if first.window.exact else self.dense(support, wider)

    def dense(self, support: Collection[int], width: int) -> DenseEngine:
        if len(support) > WIDEST:
            raise InputError(
                f"One term of an observable involves {len(support)} qubits, counting those that "
                f"its denoiser touches, and at most {WIDEST} can be fitted together. Use "
                'method="folded" or "auto", or a smaller depth.'
            )
        return DenseEngine(self.window(support, width))

    @cached_property
    def _digests(self) -> list[str]:
        return [digest(np.round([b.noisy, b.ideal], 10) + 0.0) for b in self.blocks]

    def window(self, support: Collection[int], width: int | None = None) -> Window:
        """The light cone of `support`, cut down to `width` qubits if the support allows."""
        cone = self.cone(support)
        qubits = tuple(sorted(cone[: max(width or len(cone), len(support))]))
        local = {qubit: index for index, qubit in enumerate(qubits)}
        active, edges, names = set(support), {}, [str(len(qubits))]
        kept: list[Block] = []
        for block, name in zip(self.blocks[::-1], self._digests[::-1], strict=True):
            if active.isdisjoint(block.qubits):
                continue
            names.append(f"{name}{[local.get(qubit) for qubit in block.qubits]}")
            if not all(qubit in local for qubit in block.qubits):
                block, edges[len(kept)] = _severed(block, 0 if block.qubits[0] in local else 1)
            active.update(block.qubits)
            kept.append(block._replace(qubits=tuple(local[qubit] for qubit in block.qubits)))
        edges = {len(kept) - 1 - place: matrix for place, matrix in edges.items()}
        return Window(
            qubits, kept[::-1], len(qubits) == len(cone), edges, digest(*names, length=32)
        )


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
