"""What the fast routes share: circuits to be run, and the channels of their common pieces."""

from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pec_denoiser.circuits.concrete import ConcreteCircuit, Piece
from pec_denoiser.circuits.twirls import TwirledCircuit
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.channels import Channel, fuse

Circuit = TypeVar("Circuit", ConcreteCircuit, TwirledCircuit)


class CircuitShots(NamedTuple, Generic[Circuit]):
    """A circuit with its place in the workload, its shots and its own random stream."""

    place: int
    circuit: Circuit
    shots: int
    rng: np.random.Generator


class Pieces:
    """The noisy channels of pieces, each worked out once."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise
        # By identity. Each entry holds its piece, so that no other can get the same id.
        self._known: dict[int, tuple[Piece, list[Channel]]] = {}
        self.bare_meters = [noise.meter(qubit) for qubit in range(noise.device.width)]

    def channels(self, pieces: Iterable[Piece]) -> list[Channel]:
        found = []
        for piece in pieces:
            if id(piece) not in self._known:
                self._known[id(piece)] = piece, fuse(self._noise.channels(piece))
            found += self._known[id(piece)][1]
        return found

    def meters(self, circuit: ConcreteCircuit) -> list[np.ndarray]:
        """Each qubit's probability of reading 1, as a form on (1, X, Y, Z) before it is turned."""
        meters = list(self.bare_meters)
        for (qubit,), turn in self.channels(circuit.turns):
            meters[qubit] = meters[qubit] @ turn
        return meters
