"""The input state: what a circuit starts from, and what no fit may know.

A wire begins at the start of the circuit, and again after each reset. The input state is the
product state in which the wires begin, after the one-qubit gates that open them. A fit averages
over all such states, so a value can only come from the shots.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit, Qubit

from pec_denoiser.model.blocks import Block
from pec_denoiser.model.steps import MEASUREMENTS, Step

#: |0⟩ as the means of I, X, Y and Z.
ZERO = np.array([1.0, 0, 0, 1])


def split_input(steps: Sequence[Step]) -> tuple[list[Step], list[Step]]:
    """The one-qubit gates that open the circuit, and the rest."""
    opening: list[Step] = []
    rest: list[Step] = []
    started: set[int] = set()
    for step in steps:
        if len(step.qubits) > 1 or step.name in ("reset", "delay"):
            started.update(step.qubits)
        (rest if started.intersection(step.qubits) else opening).append(step)
    return opening, rest


def evolution(circuit: QuantumCircuit) -> QuantumCircuit:
    """The block to repeat or to correlate: the circuit without its bit string and its readout.

    Of the opening gates only `x` is left out. A rotation there may be the input or the first kick
    of a Trotter step; a fit need not know which, but a repeated block would lose the kick.
    """
    body = circuit.copy_empty_like()
    started: set[Qubit] = set()
    for item in circuit.data:
        name = item.operation.name
        if name in ("barrier", *MEASUREMENTS) or name.startswith("save_"):
            continue
        if name not in ("x", "reset") or started.intersection(item.qubits):
            started.update(item.qubits)
            body._append(item)
    return body


def stray_rotations(steps: Sequence[Step]) -> list[Step]:
    """Opening gates that `evolution` keeps although they never recur, and so look like an input."""
    opening, rest = split_input(steps)
    later = {(step.name, step.qubits, repr(step.operation.params)) for step in rest}
    kept = (step for step in opening if step.name != "x")
    return [s for s in kept if (s.name, s.qubits, repr(s.operation.params)) not in later]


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

    It shortens any Bloch vector alike. If the outcome depends on the state before the reset, it
    acts on the old wire as well, which is the second of its two.
    """
    maps = np.einsum("q,ab->qab", reset[3], np.diag([0.0, 1, 1, 1]))
    maps[:, 1:3, 3] = reset[1:3].T
    maps[0, 0, 0] = 1
    if np.allclose(maps[1:], 0, rtol=0, atol=1e-12):
        return maps[0]
    both = np.kron(np.eye(4), maps[0])
    both[:4] = np.hstack(list(maps))
    return both
