"""Where a denoiser's channels stand, and which lie in a qubit's light cone."""

from collections.abc import Sequence

import numpy as np

from pec_denoiser.circuits.colouring import edge_colours
from pec_denoiser.denoisers.walls.brickwall import Bond, Brickwall
from pec_denoiser.operators.blocks import Block


def half_layers(blocks: Sequence[Block], width: int) -> list[list[Bond]]:
    """An edge colouring of the interaction graph, with the bonds that the circuit ends on last."""
    last: dict[frozenset[int], tuple[int, Bond]] = {}
    for index, block in enumerate(blocks):
        # Crosstalk joins qubits that have no gate between them, and may have no working coupler.
        if len(block.qubits) == 2 and not block.crosstalk:
            last[frozenset(block.qubits)] = index, (block.qubits[0], block.qubits[1])
    bonds = sorted(bond for _, bond in last.values())
    layers = [[bonds[k] for k in layer] for layer in edge_colours(bonds, width)]
    return sorted(layers, key=lambda layer: np.mean([last[frozenset(bond)][0] for bond in layer]))


def is_uniform(blocks: Sequence[Block], layers: Sequence[Sequence[Bond]], width: int) -> bool:
    """Whether every half layer covers all qubits, and all its bonds have the same noisy gates."""
    histories: dict[frozenset[int], list[np.ndarray]] = {}
    for block in blocks:
        histories.setdefault(frozenset(block.qubits), []).append(block.noisy)
    for layer in layers:
        first, *others = (np.array(histories[frozenset(bond)]) for bond in layer)
        alike = all(other.shape == first.shape and np.allclose(other, first) for other in others)
        if 2 * len(layer) != width or not alike:
            return False
    return True


def channels_in_cones(
    walls: Sequence[Brickwall], segments: Sequence[Sequence[Block]], width: int
) -> np.ndarray:
    """For each qubit at the end, which channels lie in its backward light cone.

    Wall k stands after segment k. Every branch preserves the trace, so a channel outside a Pauli
    term's cone cannot change the term's mean, and the term's weight leaves out its γ and sign.
    """
    count = sum(len(wall.parameters) for wall in walls)
    felt = np.zeros((width, count), bool)
    first = 0
    for wall, blocks in zip(walls, segments, strict=False):
        for block in blocks if first else ():
            felt[list(block.qubits)] = felt[list(block.qubits)].any(axis=0)
        for index, bond in enumerate(wall.bonds, first):
            felt[list(bond)] = felt[list(bond)].any(axis=0)
            felt[list(bond), index] = True
        first += len(wall.parameters)
    return felt
