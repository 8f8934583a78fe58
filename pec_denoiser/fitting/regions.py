"""The part of a circuit around an observable: its light cone, or a window cut out of that."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pec_denoiser.engine import Propagator, adjoint
from pec_denoiser.errors import InputError
from pec_denoiser.fitting.strings import taken_back
from pec_denoiser.model.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.model.paulis import PauliSum

#: No region is wider: one operator on it takes 64 MiB.
WIDEST = 12
#: Operators are kept in single precision, whose error of 1e-7 is far below any shot noise.
REAL = np.float32


@dataclass(frozen=True, eq=False)
class Region:
    """A few qubits and the blocks on them.

    Attributes:
        qubits: the circuit's number for each of the region's qubits.
        blocks: the blocks, on the region's own numbers.
        exact: whether nothing that could matter was cut away.
    """

    qubits: tuple[int, ...]
    blocks: list[Block]
    exact: bool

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("qubits", "blocks", "exact")}


class Lattice:
    """A circuit's blocks, from which regions are cut."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)

    @cached_property
    def _strengths(self) -> list[float]:
        """How much of a one-qubit operator each block carries over to its other qubit."""
        return [
            float(np.sqrt(np.clip(np.sum(block.ideal[4:, 1:4] ** 2) / 3, 1e-6, 1)))
            if len(block.qubits) == 2
            else 0.0
            for block in self.blocks
        ]

    def cone(self, support: Collection[int]) -> list[int]:
        """The qubits in the backward light cone of `support`, the most affected first."""
        reached = dict.fromkeys(support, 1.0)
        exposure = dict.fromkeys(support, np.inf)
        for block, strength in zip(self.blocks[::-1], self._strengths[::-1], strict=True):
            if len(block.qubits) == 2 and not reached.keys().isdisjoint(block.qubits):
                before = [reached.get(qubit, 0.0) for qubit in block.qubits]
                for qubit, own, other in zip(block.qubits, before, before[::-1], strict=True):
                    reached[qubit] = own + strength * max(other - own, 0.0)
                    exposure[qubit] = exposure.get(qubit, 0.0) + reached[qubit]
        return sorted(exposure, key=lambda qubit: (-round(exposure[qubit], 12), qubit))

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
        found = taken_back(self.blocks, wanted, window=window, give_up=1e-3)
        return found.lost, found.outside

    def region(self, support: Collection[int], width: int) -> Region:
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
        active, kept = set(support), []
        for block in reversed(self.blocks):
            if active.isdisjoint(block.qubits):
                continue
            if not all(qubit in local for qubit in block.qubits):
                block = _severed(block, 0 if block.qubits[0] in local else 1)
            active.update(block.qubits)
            kept.append(block._replace(qubits=tuple(local[qubit] for qubit in block.qubits)))
        return Region(qubits, kept[::-1], len(qubits) == len(cone))


def _severed(block: Block, side: int) -> Block:
    """What a block on a window's edge leaves inside: its rotation and its noise, not its coupling.

    The window then holds a smaller unitary circuit with the same error rate on every qubit.
    """
    inside = np.ix_(*[np.arange(4) * 4**side] * 2)
    left, _, right = np.linalg.svd(block.ideal[inside][1:, 1:])
    rotation = np.eye(4)
    rotation[1:, 1:] = left @ right
    noise = (block.noisy @ block.ideal.T)[inside]
    return Block((block.qubits[side],), noise @ rotation, rotation)


def split(observable: PauliSum, lattice: Lattice, width: int) -> list[PauliSum]:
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
