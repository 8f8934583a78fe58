"""Putting a circuit's qubits on a line, so that those which interact are close."""

from collections.abc import Iterable, Sequence

import numpy as np
import rustworkx as rx
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pec_denoiser.circuits.colouring import bond_graph

Qubits = tuple[int, ...]


def _pairs(supports: Iterable[Qubits]) -> list[Qubits]:
    return sorted({tuple(sorted(qubits)) for qubits in supports if len(qubits) == 2})


def places_on_line(supports: Iterable[Qubits], width: int) -> list[int]:
    """Each qubit's place. A chain comes out in order however it is numbered, and a ring folded."""
    pairs = np.array(_pairs(supports), int).reshape(-1, 2)
    graph = csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(width, width))
    options = (np.arange(width), np.argsort(reverse_cuthill_mckee(graph)))
    return min(options, key=lambda places: np.sum(np.diff(places[pairs]) ** 2)).tolist()


def places_on_ring(supports: Iterable[Qubits], width: int) -> list[int] | None:
    """Each qubit's place round the ring, or None if the interactions do not form one ring."""
    graph = bond_graph(_pairs(supports), width)
    if any(graph.degree(qubit) != 2 for qubit in range(width)) or not rx.is_connected(graph):
        return None
    walk = [0, min(graph.neighbors(0))]
    while len(walk) < width:
        walk += set(graph.neighbors(walk[-1])) - {walk[-2]}
    return np.argsort(walk).tolist()


def placed(supports: Sequence[Qubits], places: Sequence[int]) -> list[tuple[int, Qubits]]:
    """The index of each support, and its sites."""
    return [(index, tuple(places[q] for q in qubits)) for index, qubits in enumerate(supports)]


def unrolled(
    supports: Sequence[Qubits], places: Sequence[int], length: int
) -> list[tuple[int, Qubits]]:
    """The same for every copy of a support on an open chain that winds round and round a ring."""
    width, copies = len(places), []
    for index, (first, *others) in placed(supports, places):
        offsets = [0, *(1 if other == (first + 1) % width else -1 for other in others)]
        for start in range(first, length, width):
            if 0 <= start + offsets[-1] < length:
                copies.append((index, tuple(start + offset for offset in offsets)))
    return copies
