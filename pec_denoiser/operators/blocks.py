"""A circuit as a short list of local channels, each known with its noise and without."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pec_denoiser.operators.channels import Channel, fuse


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
        return abs(np.sum(self.ideal**2) - len(self.ideal)) < 1e-6

    def followed_by(self, later: Block) -> Block:
        """One block for both. One of them must hold the other's qubits."""
        (qubits, noisy), (_, ideal) = (
            Channel(self.qubits, first).followed_by(Channel(later.qubits, second))
            for first, second in ((self.noisy, later.noisy), (self.ideal, later.ideal))
        )
        pairs = [block.crosstalk for block in (self, later) if len(block.qubits) == 2]
        return Block(qubits, noisy, ideal, bool(pairs) and all(pairs))


def merged(blocks: Iterable[Block]) -> list[Block]:
    """The blocks fused into as few as possible. Resets stay apart."""
    return fuse(blocks, apart=lambda block: not block.reversible)


def expected_errors(blocks: Iterable[Block]) -> float:
    """The mean number of errors in a shot: the sum of the blocks' process infidelities."""
    return sum(1 - float(np.sum(b.noisy * b.ideal) / np.sum(b.ideal**2)) for b in blocks)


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
