"""Sorting the bonds of a graph into layers in which no two share a qubit."""

from collections.abc import Iterable, Sequence

import rustworkx as rx


def bond_graph(bonds: Iterable[Iterable[int]], width: int) -> rx.PyGraph:
    """The graph with a node for each qubit and an edge for each bond."""
    graph = rx.PyGraph()
    graph.add_nodes_from(range(width))
    graph.add_edges_from_no_data([(first, second) for first, second in bonds])
    return graph


def edge_colours(bonds: Sequence[Sequence[int]], width: int) -> list[list[int]]:
    """Few layers, each as the places of its bonds in `bonds`. A bond may be listed twice."""
    graph = bond_graph(bonds, width)
    if rx.is_bipartite(graph):
        options = [rx.graph_bipartite_edge_color(graph)]
    else:
        options = [rx.graph_greedy_edge_color(graph)]
        options += [] if graph.has_parallel_edges() else [rx.graph_misra_gries_edge_color(graph)]
    colours = dict(min(options, key=lambda found: len(set(found.values()))))
    return [[k for k in range(len(bonds)) if colours[k] == c] for c in set(colours.values())]
