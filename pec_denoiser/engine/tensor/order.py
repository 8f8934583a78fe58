"""Ordering qubits on a line, so that few gates cross any one cut."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import logsumexp

#: The greedy search starts from this many of the least connected qubits: the ends and corners.
_STARTS = 8


def crossings(sites: np.ndarray, width: int, weights: np.ndarray | None = None) -> np.ndarray:
    """How many of the pairs of `sites` cross the cut behind each site but the last."""
    opened, closed = (np.bincount(ends, weights, width) for ends in np.sort(sites, axis=1).T)
    return np.cumsum(opened - closed)[:-1]


def line_order(pairs: Sequence[tuple[int, ...]], width: int) -> list[int]:
    """The qubit at each site. Each gate across a cut may multiply its bond, so Σ 2^gates is least.

    A chain comes out in order however it is numbered, a ladder rung by rung, and a heavy-hex patch
    with each side branch next to its root.
    """
    if not pairs:
        return list(range(width))
    ends = np.array(pairs)
    graph = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(width, width))
    graph = graph + graph.T
    degrees = graph.sum(axis=0)
    starts = np.argsort(np.where(degrees, degrees, np.inf), kind="stable")[:_STARTS]
    orders = [np.arange(width), reverse_cuthill_mckee(graph, symmetric_mode=True)]
    orders += [_greedy(graph, start) for start in starts]

    def size(order: np.ndarray) -> float:
        return logsumexp(np.log(2) * crossings(np.argsort(order)[ends], width))

    return min(orders, key=size).tolist()


def _greedy(graph: csr_array, start: int) -> np.ndarray:
    """Always the neighbour that widens the cut least; of equals, the one that waited longest."""
    width = graph.shape[0]
    growth, since = graph.sum(axis=0), np.full(width, width)
    order = [start]
    for site in range(width - 1):
        row = slice(*graph.indptr[order[-1] : order[-1] + 2])
        near = graph.indices[row]
        growth[near] -= 2 * graph.data[row]
        since[near] = np.minimum(since[near], site)
        growth[order[-1]] = np.inf
        order.append(int(np.lexsort((since, growth, since == width, np.isinf(growth)))[0]))
    return np.array(order)
