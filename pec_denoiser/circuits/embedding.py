"""The device's qubits of least total error on which a circuit needs no swap."""

from collections import Counter
from typing import NamedTuple, Self

import numpy as np
import rustworkx as rx

from pec_denoiser._util.jit import compiled
from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.colouring import bond_graph

#: Partial placements that the search keeps. For a chain of 100 on FakeFez, beams of 15, 150 and
#: 1500 give summed coupler errors of 0.489, 0.417 and 0.407.
_BEAM = 1500
#: About how long a qubit waits for each two-qubit gate that it takes part in.
_WAIT_SECONDS = 2e-7


class _Beam(NamedTuple):
    """Partial placements, a row for each.

    Attributes:
        sites: the device's qubit for each of the circuit's that is placed so far.
        occupied: a flag for each of the device's qubits.
        ranks: the place of `sites` in dictionary order, which breaks ties between costs.
    """

    costs: np.ndarray
    sites: np.ndarray
    occupied: np.ndarray
    ranks: np.ndarray

    def select(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(column[rows] for column in self))


def embedding(bonds: Counter[frozenset[int]], width: int, backend: Chip) -> list[int]:
    """The device's qubit for each of the circuit's; empty if no placement is found.

    A beam search places the circuit's qubits one at a time, each next to those already placed.

    Args:
        bonds: the number of gates on each pair of the circuit's qubits.
    """
    graph = bond_graph(map(sorted, bonds), width)
    order: list[int] = []
    for part in sorted(rx.connected_components(graph), key=lambda part: (-len(part), min(part))):
        first = min(part, key=lambda qubit: (graph.degree(qubit), qubit))
        order += [qubit for layer in rx.bfs_layers(graph, [first]) for qubit in sorted(layer)]
    rank = {qubit: index for index, qubit in enumerate(order)}
    working, readout, per_gate, errors = _errors_of(backend)
    coupled = np.isfinite(errors)
    degrees = coupled.sum(axis=1)
    # Cheap placements of a long chain tend to run into dead ends. That matters once the circuit
    # takes a quarter of the device, unless every qubit has neighbours enough, as in an ion trap.
    crowded = len(working) <= 4 * width and degrees.min() < width - 1 and rx.is_connected(graph)

    beam = _Beam(np.zeros(1), np.zeros((1, 0), int), np.zeros((1, len(working)), bool), np.zeros(1))
    for position, qubit in enumerate(order):
        ties = {rank[other]: bonds[frozenset((qubit, other))] for other in graph.neighbors(qubit)}
        earlier = [(k, count) for k, count in sorted(ties.items()) if k < position]
        allowed = ~beam.occupied & (degrees >= len(ties))
        for k, _ in earlier:
            allowed &= coupled[beam.sites[:, k]]
        parents, sites = np.nonzero(allowed)
        if not len(sites):
            return []
        links = sum(count * errors[beam.sites[parents, k], sites] for k, count in earlier)
        single = readout + (1 + sum(ties.values())) * per_gate
        # The placed qubits that have a neighbour still to be placed.
        still_open = [
            k
            for k, placed in enumerate(order[: position + 1])
            if any(rank[other] > position for other in graph.neighbors(placed))
        ]
        costs = beam.costs[parents] + single[sites] + 2 * links
        beam = _grown(beam, parents, sites, costs, still_open, everything=crowded)
        if len(beam.costs) > _BEAM:
            beam = _with_room(beam, still_open, coupled, width)
            if not len(beam.costs):
                return []
    return [working[beam.sites[0, rank[qubit]]] for qubit in range(width)]


def _errors_of(backend: Chip) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
    """The working qubits, with the errors of their readout, of a gate's wait, and of each pair.

    About two pulses go with each two-qubit gate. A pair without a coupler has an infinite error.
    """
    assert backend.target is not None
    working, known = sorted(backend.qubit_errors), backend.target.qubit_properties
    pulse, readout = np.transpose([backend.qubit_errors[site] for site in working])
    idle = [
        _WAIT_SECONDS / known[q].t2 if known and known[q] and known[q].t2 else 0 for q in working
    ]
    pairs, index = np.full((len(working),) * 2, np.inf), {q: k for k, q in enumerate(working)}
    for (first, second), error in backend.coupler_errors.items():
        pairs[index[first], index[second]] = pairs[index[second], index[first]] = error
    return working, readout, 2 * pulse + idle, pairs


def _grown(
    beam: _Beam,
    parents: np.ndarray,
    sites: np.ndarray,
    costs: np.ndarray,
    still_open: list[int],
    *,
    everything: bool,
) -> _Beam:
    """Each parent with its further site, the cheapest first: `everything`, or a beam's worth.

    Placements that take the same qubits and leave the same ones open have the same future, so
    only the cheapest of them is kept.
    """
    ranked = np.lexsort((sites, beam.ranks[parents], costs))
    count = len(ranked) if everything else 2 * _BEAM
    while True:
        rows = ranked[:count]
        placed = np.column_stack([beam.sites[parents[rows]], sites[rows]])
        occupied = beam.occupied[parents[rows]]
        occupied[np.arange(len(rows)), sites[rows]] = True
        ends = np.ascontiguousarray(placed[:, still_open], np.int32).view(np.uint8)
        futures = np.ascontiguousarray(np.hstack([np.packbits(occupied, axis=1), ends]))
        kept = np.sort(np.unique(futures.view(f"V{futures.shape[1]}"), return_index=True)[1])
        if len(kept) >= _BEAM or count >= len(ranked):
            break
        count *= 4
    ranks = np.lexsort((sites[rows], beam.ranks[parents[rows]])).argsort()
    return _Beam(costs[rows], placed, occupied, ranks).select(kept if everything else kept[:_BEAM])


def _with_room(beam: _Beam, still_open: list[int], coupled: np.ndarray, width: int) -> _Beam:
    """Half the beam goes to the cheapest placements, half to those with most qubits in reach."""
    starts = np.append(0, np.cumsum(coupled.sum(axis=1)))
    ends, neighbours = beam.sites[:, still_open], np.nonzero(coupled)[1]
    rooms = _rooms(beam.occupied, np.ascontiguousarray(ends), starts, neighbours.copy())
    cheap, rest = np.split(np.flatnonzero(rooms >= width), [_BEAM // 2])
    roomy = rest[np.argsort(-rooms[rest], kind="stable")[: _BEAM // 2]]
    return beam.select(np.append(cheap, np.sort(roomy)))


@compiled
def _rooms(
    occupied: np.ndarray, ends: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """For each placement, the qubits that it occupies or can reach from its open `ends`."""
    rooms, front = np.zeros(len(occupied), np.int64), np.zeros(occupied.shape[1], np.int64)
    for row in range(len(occupied)):
        seen, size = occupied[row].copy(), ends.shape[1]
        for k in range(size):
            front[k] = ends[row, k]
        while size:
            size -= 1
            site = front[size]
            for other in neighbours[starts[site] : starts[site + 1]]:
                if not seen[other]:
                    seen[other], front[size] = True, other
                    size += 1
        rooms[row] = seen.sum()
    return rooms
