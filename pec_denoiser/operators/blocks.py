"""A circuit as a short list of local channels, each known with its noise and without."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from pec_denoiser.operators.channels import Channel, fuse

#: How many channels are remembered: a Trotter step on a few hundred qubits, in 64 MiB at most.
_REMEMBERED = 1 << 14

Item = TypeVar("Item")


class Block(NamedTuple):
    """A channel on one or two qubits, as Pauli transfer matrices with and without noise.

    Attributes:
        crosstalk: whether only noise joins its two qubits, and no gate.
    """

    qubits: tuple[int, ...]
    noisy: np.ndarray
    ideal: np.ndarray
    crosstalk: bool = False

    @property
    def reversible(self) -> bool:
        """Whether the ideal channel R is unitary: ‖R‖² is then 4^k, and for a reset it is less."""
        return abs(np.vdot(self.ideal, self.ideal) - len(self.ideal)) < 1e-6

    @property
    def infidelity(self) -> float:
        return float(1 - np.vdot(self.noisy, self.ideal) / np.vdot(self.ideal, self.ideal))

    def followed_by(self, later: Block) -> Block:
        """One block for both. One of them must hold the other's qubits."""
        (qubits, noisy), (_, ideal) = (
            Channel(self.qubits, first).followed_by(Channel(later.qubits, second))
            for first, second in ((self.noisy, later.noisy), (self.ideal, later.ideal))
        )
        pairs = [block.crosstalk for block in (self, later) if len(block.qubits) == 2]
        return Block(qubits, noisy, ideal, bool(pairs) and all(pairs))


class _Remembering:
    """A block that remembers its products with others in `known`."""

    def __init__(self, block: Block, known: dict[Hashable, _Remembering]) -> None:
        self.block, self.qubits, self._known = block, block.qubits, known
        self.apart = len(block.qubits) == 1 and not block.reversible

    def followed_by(self, later: _Remembering) -> _Remembering:
        if (found := self._known.get((self, later))) is None:
            found = _Remembering(self.block.followed_by(later.block), self._known)
            self._known[self, later] = found
        return found


def merged(
    items: Iterable[Item], key: Callable[[Item], Hashable], block_of: Callable[[Item], Block]
) -> list[Block]:
    """The items' blocks, fused into as few as possible. Resets stay apart.

    Items with the same `key` have the same block, so a repeated stretch is worked out only once.
    """
    known: dict[Hashable, _Remembering] = {}

    def remembered(item: Item) -> _Remembering:
        if len(known) > _REMEMBERED:
            known.clear()
        if (name := key(item)) not in known:
            known[name] = _Remembering(block_of(item), known)
        return known[name]

    blocks = [each.block for each in fuse(map(remembered, items), lambda each: each.apart)]
    known.clear()  # It refers to itself, so only the garbage collector would free it.
    return blocks


def expected_errors(blocks: Iterable[Block]) -> float:
    """The mean number of errors in a shot: the sum of the blocks' process infidelities."""
    return sum(block.infidelity for block in blocks)


def noisy_channels(blocks: Sequence[Block]) -> list[Channel]:
    return [Channel(block.qubits, block.noisy) for block in blocks]


def ideal_channels(blocks: Sequence[Block]) -> list[Channel]:
    return [Channel(block.qubits, block.ideal) for block in blocks]


def as_errors(channels: Iterable[Channel]) -> list[Block]:
    """Channels that the ideal circuit does not have, such as a denoiser's."""
    return [Block(qubits, matrix, np.eye(len(matrix))) for qubits, matrix in channels]


def with_gain(blocks: Iterable[Block], gain: float) -> list[Block]:
    """The blocks with each error channel raised to the power `gain`."""
    powers: dict[bytes, np.ndarray] = {}

    def amplified(block: Block) -> Block:
        error = np.round(block.noisy @ block.ideal.T, 14) + 0.0
        if (key := error.tobytes()) not in powers:
            powers[key] = scipy.linalg.fractional_matrix_power(error, gain).real
        return block._replace(noisy=powers[key] @ block.ideal)

    return [amplified(block) if block.reversible and gain != 1 else block for block in blocks]
