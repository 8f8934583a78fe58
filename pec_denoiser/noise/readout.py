"""Measuring a qubit in the X, Y or Z basis, and undoing the errors of doing so."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pec_denoiser.circuits.concrete import Piece
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.twirls import TO_Z
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block

#: Undoing a readout with the contrast c takes 1/c² times the shots: here a million times.
LEAST_CONTRAST = 1e-3


class Readout:
    """The last stage of every circuit: a turn into a basis, then a noisy measurement.

    Attributes:
        bit_one: for each qubit and letter, the probability of recording 1 as a linear form on
            the qubit's Pauli vector.
        scores: for each qubit, letter and recorded bit, the number that takes the place of ±1
            so that its mean is the Pauli's expectation value before the turn.
    """

    def __init__(
        self,
        device: Device,
        meter: Callable[[int], np.ndarray],
        product: Callable[[Piece, Sequence[int]], np.ndarray],
    ) -> None:
        """`meter` and `product` are the methods of a `Noise`."""
        self._turns = [
            [device.gates.single(unitary, qubit) for unitary in TO_Z]
            for qubit in range(device.width)
        ]
        if device.timing is not None:
            # Equally long in every basis, so that no qubit's noise depends on another's basis.
            longest = max(device.timing.length(turn) for row in self._turns for turn in row)
            self._turns = [
                [device.timing.padded(turn, [qubit], longest) for turn in row]
                for qubit, row in enumerate(self._turns)
            ]
        self.bit_one = np.empty((device.width, 4, 4))
        self.scores = np.ones((device.width, 4, 2))
        self._seen = np.tile(np.eye(4), (device.width, 1, 1))
        for qubit, row in enumerate(self._turns):
            for letter, turn in enumerate(row):
                self.bit_one[qubit, letter] = meter(qubit) @ product(turn, (qubit,))
            for letter in (1, 2, 3):
                sign = np.eye(4)[0] - 2 * self.bit_one[qubit, letter]
                if abs(sign[letter]) < LEAST_CONTRAST:
                    raise InputError(
                        f"Reading qubit {device.qubits[qubit]} gives random bits, so its errors "
                        "cannot be undone. Use another qubit, or check the readout error."
                    )
                self.scores[qubit, letter] = (np.array([1, -1]) - sign[0]) / sign[letter]
                self._seen[qubit, letter, 1:] = sign[1:] / sign[letter]

    def turns(self, basis: Sequence[int]) -> list[Piece]:
        """Each qubit's steps before the final measurement."""
        return [row[letter] for row, letter in zip(self._turns, basis, strict=True)]

    def blocks(self, *, corrected: bool = True) -> list[Block]:
        """The readout as channels: row P is the operator that is seen when P is asked for.

        The scores leave only the tilt that coherent errors give to a measurement axis.
        """
        seen = self._seen
        if not corrected:
            seen = np.eye(4)[0] - 2 * self.bit_one
            seen[:, 0] = np.eye(4)[0]
        return [
            Block((qubit,), matrix, np.eye(4))
            for qubit, matrix in enumerate(seen)
            if not np.allclose(matrix, np.eye(4), rtol=0, atol=1e-13)
        ]


def spreads(scores: np.ndarray, letters: np.ndarray) -> np.ndarray:
    """The mean square of each Pauli string's score over random bits: 1 for perfect readout."""
    squares = np.mean(scores**2, axis=2)
    return squares[np.arange(letters.shape[1]), letters].prod(axis=1)
