"""A circuit with resets as one without, in which each reset starts a new wire."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.operators.blocks import Block

#: |0⟩ as the means of I, X, Y and Z.
ZERO = np.array([1.0, 0, 0, 1])


class Wires(NamedTuple):
    """A circuit without resets, in which a qubit moves to a new wire where it was reset.

    Wire q is the one on which qubit q ends. Those that it left behind are numbered from the
    circuit's width upwards, and are never measured.

    Attributes:
        first: the wire on which each qubit starts, unless a reset erases all trace of that.
    """

    blocks: list[Block]
    width: int
    first: dict[int, int]

    def state(self, start: np.ndarray) -> np.ndarray:
        """The input state, one Pauli vector a wire, given that of the qubits at the start."""
        state = np.tile(ZERO, (self.width, 1))
        for qubit, wire in self.first.items():
            state[wire] = start[qubit]
        return state


def to_wires(blocks: Sequence[Block], width: int) -> Wires:
    """Give each reset a new wire. A wire that cannot affect the end of the circuit is left out."""
    wire: list[int | None] = list(range(width))
    total, found = width, []

    def wire_of(qubit: int) -> int:
        nonlocal total
        if (known := wire[qubit]) is None:
            known = wire[qubit] = total
            total += 1
        return known

    for block in reversed(blocks):
        if all(wire[qubit] is None for qubit in block.qubits):
            continue
        places = tuple(map(wire_of, block.qubits))
        if block.reversible:
            found.append(block._replace(qubits=places))
            continue
        (qubit,) = block.qubits
        wire[qubit], error = None, _reset_error(block.noisy)
        places += (wire_of(qubit),) if len(error) > 4 else ()
        found.append(Block(places, error, np.eye(len(error))))
    first = {qubit: known for qubit, known in enumerate(wire) if known is not None}
    return Wires(found[::-1], total, first)


def _reset_error(reset: np.ndarray) -> np.ndarray:
    """The channel that takes |0⟩ on the new wire to what a noisy reset really leaves.

    It scales every Bloch vector by the ⟨Z⟩ that the reset leaves. If the outcome depends on the
    state before the reset, it is a two-qubit channel, with the old wire as its second qubit.
    """
    maps = np.einsum("q,ab->qab", reset[3], np.diag([0.0, 1, 1, 1]))
    maps[:, 1:3, 3] = reset[1:3].T
    maps[0, 0, 0] = 1
    if np.allclose(maps[1:], 0, rtol=0, atol=1e-12):
        return maps[0]
    both = np.kron(np.eye(4), maps[0])
    both[:4] = np.hstack(list(maps))
    return both
