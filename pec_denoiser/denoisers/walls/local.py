"""A brickwall without two-qubit gates, in the form in which a device's calibration covers it.

Each half layer is a round of one-qubit gates, a time slot, and another round. In the slot a qubit
either waits, which is a twirled layer like any other, or is measured and prepared anew, which
tomography determines.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.circuits.twirls import identities, unitaries_of
from pec_denoiser.denoisers.walls.brickwall import ROTATIONS, Ansatz, Brickwall
from pec_denoiser.operators.channels import side_by_side
from pec_denoiser.operators.paulis import Z, transfer_matrix
from pec_denoiser.operators.wires import ZERO

#: How far a measuring branch may be from the ideal one in each entry, before it is probed.
_BRANCH_WIDTH = 0.08


class HalfLayer(NamedTuple):
    """The unitaries around the slot, and each measured qubit with the angles of its `flip`."""

    before: np.ndarray
    after: np.ndarray
    flips: tuple[tuple[int, tuple[float, ...]], ...]
    ansatz: Ansatz


class Probe(NamedTuple):
    """A circuit of the tomography: it starts from |`bit`⟩ and measures `letter`."""

    wall: int
    half_layer: int
    bit: int
    letter: int


def probes_of(walls: Sequence[Brickwall]) -> list[Probe]:
    """A measurement erases X and Y, so the inputs |0⟩ and |1⟩ tell all."""
    halves = [(k, half) for k, wall in enumerate(walls) for half in range(len(wall.layers))]
    return [Probe(*half, bit, letter) for half in halves for bit in (0, 1) for letter in (1, 2, 3)]


def half_layers_of(wall: Brickwall, pattern: Sequence[int], width: int) -> list[HalfLayer]:
    angles = wall.parameters[:, 2:].reshape(-1, len(ROTATIONS), 3)
    rows, found = iter(zip(angles, unitaries_of(angles), pattern, strict=True)), []
    for layer in wall.layers:
        before, after, flips = identities(width), identities(width), []
        for bond, (given, (unitary, _, basis, _, prepare), branch) in zip(
            layer, rows, strict=False
        ):
            if branch:
                before[list(bond)] = basis if wall.ansatz.measuring else np.eye(2)
                after[list(bond)] = prepare
                flips += [(qubit, tuple(given[ROTATIONS.index("flip")].tolist())) for qubit in bond]
            else:
                before[list(bond)] = unitary
        found.append(HalfLayer(before, after, tuple(sorted(flips)), wall.ansatz))
    return found


def ideal_slots(wall: Brickwall, width: int) -> np.ndarray:
    """For each half layer and qubit, the channel of a perfect measuring slot."""
    slots = np.tile(np.outer(ZERO, [1.0, 0, 0, 0]), (len(wall.layers), width, 1, 1))
    for slot, half in zip(
        slots, half_layers_of(wall, (1,) * len(wall.parameters), width), strict=True
    ):
        for qubit, flip in half.flips if wall.ansatz.measuring else ():
            other = transfer_matrix(unitaries_of(np.array(flip))) @ ZERO
            slot[qubit, :, 0], slot[qubit, :, Z] = (ZERO + other) / 2, (ZERO - other) / 2
    return slots


def learned_slots(
    ideal: np.ndarray, means: np.ndarray, shots: float, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """The slots from their probes, and the standard error of an entry.

    Args:
        means: by half layer, bit, letter and qubit, with the readout corrected.
        shots: those of one probe.
        start: the length of each qubit's Bloch vector as it is prepared.
    """
    zero, one = means.transpose(1, 0, 3, 2)
    measured = ideal.copy()
    measured[..., 1:, 0], measured[..., 1:, Z] = (zero + one) / 2, (zero - one) / 2 / start[:, None]
    variance = 1 / (2 * shots)
    trust = _BRANCH_WIDTH**2 / (_BRANCH_WIDTH**2 + variance)
    return ideal + trust * (measured - ideal), math.sqrt(trust * variance)


def branch_matrices(wall: Brickwall, waits: Sequence[np.ndarray], slots: np.ndarray) -> np.ndarray:
    """Both branches of every channel, given each qubit's channel while it waits."""
    count, found = len(wall.parameters), []
    halves = (half_layers_of(wall, (branch,) * count, len(waits)) for branch in (0, 1))
    for layer, slot, waiting, measuring in zip(wall.layers, slots, *halves, strict=True):
        for bond in layer:
            unitary = (waits[q] @ transfer_matrix(waiting.before[q]) for q in bond)
            refresh = (
                transfer_matrix(measuring.after[q]) @ slot[q] @ transfer_matrix(measuring.before[q])
                for q in bond
            )
            found.append([side_by_side(*unitary), side_by_side(*refresh)])
    return np.reshape(found, (count, 2, 16, 16))
