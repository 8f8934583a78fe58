"""A circuit as a short list of local channels, each known with its noise and without."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.operators.channels import Channel, on_pair


class Block(NamedTuple):
    """What happens on one or two qubits, and what should have.

    Attributes:
        crosstalk: whether only noise joins its two qubits, and no gate.
    """

    qubits: tuple[int, ...]
    noisy: np.ndarray
    ideal: np.ndarray
    crosstalk: bool = False

    @property
    def reversible(self) -> bool:
        return abs(np.sum(self.ideal**2) - len(self.ideal)) < 1e-6

    def followed_by(self, later: Block) -> Block:
        """One block for both. One of them must hold the other's qubits."""
        if len(self.qubits) == len(later.qubits) == 1:
            return Block(self.qubits, later.noisy @ self.noisy, later.ideal @ self.ideal)
        pair = self.qubits if len(self.qubits) == 2 else later.qubits
        noisy, ideal = (
            on_pair(second, later.qubits, pair) @ on_pair(first, self.qubits, pair)
            for first, second in ((self.noisy, later.noisy), (self.ideal, later.ideal))
        )
        crosstalk = all(block.crosstalk for block in (self, later) if len(block.qubits) == 2)
        return Block(pair, noisy, ideal, crosstalk)


def merged(blocks: Iterable[Block]) -> list[Block]:
    """Merge neighbours wherever that keeps a block within two qubits. Resets stay apart."""
    found: list[Block | None] = []
    last: dict[int, int] = {}

    def open_block(qubit: int) -> Block | None:
        block = found[last[qubit]] if qubit in last else None
        return block if block is not None and block.reversible else None

    for block in blocks:
        qubits = block.qubits
        before = [open_block(qubit) for qubit in qubits]
        if block.reversible and before[0] is not None and before[0] is before[-1]:
            found[last[qubits[0]]] = before[0].followed_by(block)
            continue
        for qubit, earlier in zip(qubits, before, strict=True):
            if earlier is not None and len(earlier.qubits) < len(qubits):
                block = earlier.followed_by(block)
                found[last[qubit]] = None
        last.update(dict.fromkeys(qubits, len(found)))
        found.append(block)
    return [block for block in found if block is not None]


def expected_errors(blocks: Iterable[Block]) -> float:
    """The mean number of errors in a shot."""
    return sum(1 - float(np.sum(b.noisy * b.ideal) / np.sum(b.ideal**2)) for b in blocks)


def noisy_channels(blocks: Sequence[Block]) -> list[Channel]:
    return [Channel(block.qubits, block.noisy) for block in blocks]


def ideal_channels(blocks: Sequence[Block]) -> list[Channel]:
    return [Channel(block.qubits, block.ideal) for block in blocks]


def unwanted(channels: Iterable[Channel]) -> list[Block]:
    """Channels that the ideal circuit does not have, such as a denoiser's."""
    return [Block(qubits, matrix, np.eye(len(matrix))) for qubits, matrix in channels]
