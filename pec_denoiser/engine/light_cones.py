"""Light cones, the windows that are cut from them, and the choice of an engine for each."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.dense.engine import WIDEST, DenseEngine, dense_bytes
from pec_denoiser.engine.exposure import Exposure
from pec_denoiser.engine.protocol import Engine, Leak, Window
from pec_denoiser.engine.sparse.engine import STRINGS, SparseEngine
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, expected_errors, ideal_channels
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import to_wires

#: An operator counts as held in full if less than this share of its squared norm is missed.
_NEGLIGIBLE = 1e-3
#: A short sum of strings is left to the sparse engine once this share of it leaves the window.
_OUTSIDE = 0.05

#: Strings times operators that may be propagated where no window holds them: a few seconds.
_COEFFICIENTS = 3_000_000

#: Beyond this many, the time goes up in proportion and the error by little.
_MOST_STRINGS = 250_000

#: The strings that are kept while dozens of operators are propagated at once, to choose among them.
_FIT_STRINGS = 15_000

#: On so few qubits, setting a window up takes longer than using it. So all light cones that reach
#: every qubit share one window, with the gates that only some of them need.
_SMALL = 6


class LightCones:
    """A circuit on `width` qubits, from which windows are cut. Each reset starts a new wire.

    Args:
        strings: the most that the sparse engine may keep, if the user says.
    """

    def __init__(self, blocks: Sequence[Block], width: int, strings: int | None = None) -> None:
        self.strings, self._cap = min(strings or _FIT_STRINGS, _FIT_STRINGS), strings
        self._leaks: dict[Hashable, Leak] = {}
        self.wires = to_wires(blocks, width)
        self.blocks = self.wires.blocks
        self._cones: dict[frozenset[int], list[int]] = {}
        self._latest: tuple[object, Window] | None = None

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

    def require_memory(self, observables: Sequence[PauliSum], width: int, *, fitting: bool) -> None:
        """Refuse windows of `width` qubits that memory cannot hold, before any is simulated.

        Args:
            fitting: whether a denoiser is to be fitted, and not only a bias predicted.
        """
        parts = [part for observable in observables for part in split(observable, self, width)]
        sizes = [(len(part.support), len(self.cone(part.support))) for part in parts]
        if not sizes:
            return
        # As in `engine` and `engines`: a term that fills its light cone gets a window of its size.
        fitted = max(min(cone, max(width, n if n == cone <= WIDEST else 0)) for n, cone in sizes)
        whole = WIDEST if len(parts) <= WIDEST else 0
        checked = max(c if c <= whole else min(c, width + 2, WIDEST) for _, c in sizes)
        if fitting:
            remedy = "Lower `window`" if fitted <= width else "Measure terms on fewer qubits"
            what = f"A fit on a window of {fitted} qubits"
            require_memory(dense_bytes(fitted, fitting=True), what, remedy)
        remedy = "Lower `window`" if all(c > whole for _, c in sizes) else "Use fewer qubits"
        what = f"Predicting the bias on a window of {checked} qubits"
        require_memory(dense_bytes(checked, fitting=False), what, remedy)

    def _escapes(self, wanted: PauliSum, width: int) -> bool:
        """Whether so much of an operator leaves its window that strings describe it better."""
        return self.leak(wanted, width).share > _OUTSIDE

    def holds(self, wanted: PauliSum, width: int) -> bool:
        """Whether an operator is known to stay in its window, however wide its light cone is."""
        return self.leak(wanted, width).share <= _NEGLIGIBLE

    def leak(self, wanted: PauliSum, width: int) -> Leak:
        """What the dense window of `width` qubits misses of an operator; all if none holds it."""
        support = wanted.support
        if len(self.cone(support)) <= min(max(width, len(support)), WIDEST):
            return Leak()
        if len(support) > width:
            return Leak(1.0, -math.expm1(-abs(expected_errors(self.window(support).blocks))))
        engine = self.dense(support, width)
        local = wanted.on(engine.window.qubits)
        if (key := (engine.key, local.key)) not in self._leaks:
            self._leaks[key] = engine.leak(local)
        return self._leaks[key]

    def engine(self, wanted: PauliSum, support: Collection[int], width: int) -> Engine:
        """The engine for `wanted`, and for operators on `support` that stand in for it."""
        if len(support) > WIDEST or self._escapes(wanted, width):
            return SparseEngine(self.window(support), self.strings)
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

    def best_engine(
        self, wanted: PauliSum, support: Collection[int], width: int, columns: int
    ) -> Engine:
        """The engine that loses least of an operator, if `columns` are propagated in all."""
        fits = len(support) <= width or len(self.cone(support)) <= min(len(support), WIDEST)
        if fits and self.leak(wanted, width).share <= _NEGLIGIBLE:
            return self.dense(support, width)
        return SparseEngine(
            self.window(support),
            self._cap or int(np.clip(_COEFFICIENTS // columns, STRINGS, _MOST_STRINGS)),
        )

    def under(self, blocks: Sequence[Block], width: int) -> LightCones:
        """The same cones and windows in another noisy version of the circuit."""
        other = LightCones(blocks, width, self._cap)
        other.cone = self.cone  # type: ignore[method-assign]
        return other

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
        """Of each block's matrices. A deep circuit repeats a few, which are hashed once."""
        keys = [(id(block.noisy), id(block.ideal)) for block in self.blocks]
        distinct = dict(zip(keys, self.blocks, strict=True))
        found = {k: digest(np.round([b.noisy, b.ideal], 10) + 0.0) for k, b in distinct.items()}
        return [found[key] for key in keys]

    def window(self, support: Collection[int], width: int | None = None) -> Window:
        """The light cone of `support`, cut down to `width` qubits if the support allows."""
        cone = self.cone(support)
        qubits = tuple(sorted(cone[: max(width or len(cone), len(support))]))
        if len(qubits) == self.wires.width <= _SMALL:
            support = qubits
        if (latest := self._latest) is None or latest[0] != (qubits, set(support)):
            latest = self._latest = (qubits, set(support)), self._cut(support, qubits, len(cone))
        return latest[1]

    def _cut(self, support: Collection[int], qubits: tuple[int, ...], cone: int) -> Window:
        local = {qubit: index for index, qubit in enumerate(qubits)}
        active, edges, names = set(support), {}, [str(len(qubits))]
        kept: list[Block] = []
        known: dict[Hashable, tuple[str, Block, np.ndarray | None]] = {}
        for block, name in zip(self.blocks[::-1], self._digests[::-1], strict=True):
            if active.isdisjoint(block.qubits):
                continue
            key = id(block.noisy), id(block.ideal), block.qubits, block.crosstalk
            if key not in known:
                places = [local.get(qubit) for qubit in block.qubits]
                known[key] = f"{name}{places}", *_placed(block, places)
            name, placed, edge = known[key]
            if edge is None:
                active.update(block.qubits)
            else:
                edges[len(kept)] = edge
            names.append(name)
            kept.append(placed)
        edges = {len(kept) - 1 - place: matrix for place, matrix in edges.items()}
        return Window(qubits, kept[::-1], len(qubits) == cone, edges, digest(*names, length=32))


def _placed(block: Block, places: list[int | None]) -> tuple[Block, np.ndarray | None]:
    """A block on a window's own numbers, where None stands for a qubit outside.

    One on the edge leaves its rotation and its noise inside, not its coupling. The window then
    holds a smaller unitary circuit with the same error rate on every qubit. For such a block, also
    returns the part of the ideal matrix that has the identity on the other side.
    """
    qubits = tuple(place for place in places if place is not None)
    if len(qubits) == len(places):
        return block._replace(qubits=qubits), None
    side = places.index(qubits[0])
    inside = np.ix_(*[np.arange(4) * 4**side] * 2)
    left, _, right = np.linalg.svd(block.ideal[inside][1:, 1:])
    rotation = np.eye(4)
    rotation[1:, 1:] = left @ right
    noise = (block.noisy @ block.ideal.T)[inside]
    return Block(qubits, noise @ rotation, rotation), block.ideal[inside]


def split(observable: PauliSum, light_cones: LightCones, width: int) -> list[PauliSum]:
    """Parts that are fitted on their own: all terms at once if their cone fits in `width`."""
    if not len(observable):
        return []
    terms = np.arange(len(observable))
    if len(light_cones.cone(observable.support)) <= width:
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
