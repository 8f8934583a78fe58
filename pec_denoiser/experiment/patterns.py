"""Patterns of branches: colouring channels, listing the heavy patterns, drawing the rest."""

import heapq
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import rustworkx as rx

from pec_denoiser.experiment.settings import digits


def colouring(cones: np.ndarray, *, independent: bool) -> np.ndarray:
    """A digit for each channel, such that the channels of any one cone have different ones.

    Channels of one colour take the same branch, so a few digits serve a chain of any length.
    A channel in no cone gets −1. With `independent`, every other channel has its own digit.
    """
    used = np.flatnonzero(cones.any(axis=0))
    colours = np.full(cones.shape[1], -1)
    if independent or not len(used):
        colours[used] = np.arange(len(used))
        return colours
    graph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(len(used)))
    for cone in np.unique(cones[:, used], axis=0):
        graph.add_edges_from_no_data(list(combinations(np.flatnonzero(cone).tolist(), 2)))
    # Going through the half layers from the last gives like channels one colour, which suits the
    # split of the shots. Saturation order sometimes needs fewer colours.
    layered: dict[int, int] = {}
    for node in reversed(range(len(used))):
        used_up = {layered.get(other) for other in graph.neighbors(node)}
        layered[node] = next(colour for colour in range(len(used)) if colour not in used_up)
    saturated = dict(rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation))
    best = min(layered, saturated, key=lambda found: max(found.values()))
    colours[used] = [best[node] for node in range(len(used))]
    return colours


def chances_of(colours: np.ndarray, etas: np.ndarray) -> np.ndarray:
    """The chance of the measuring branch for each digit: |η₁|/γ if it has one channel."""
    odds = (etas / np.abs(etas).sum(axis=1, keepdims=True)) ** 2
    sizes = np.sqrt(
        [odds[colours == digit].mean(axis=0) for digit in range(colours.max(initial=-1) + 1)]
    )
    sizes = sizes.reshape(-1, 2)
    return np.clip(sizes[:, 1] / sizes.sum(axis=1), 1e-9, 1 - 1e-9)


def heaviest(chances: np.ndarray, most: int, least: float) -> list[tuple[str, float]]:
    """Up to `most` patterns of probability `least` or more, the likeliest first."""
    likely = (chances > 0.5).astype(int)
    rare = np.minimum(chances, 1 - chances)
    order = np.argsort(-rare, kind="stable")
    cost = (rare / (1 - rare))[order]
    queue: list[tuple[float, tuple[int, ...]]] = [(-float(np.prod(1 - rare)), ())]
    found: list[tuple[str, float]] = []
    while queue and len(found) < most and -queue[0][0] >= least:
        mass, flips = heapq.heappop(queue)
        pattern = likely.copy()
        pattern[order[list(flips)]] ^= 1
        found.append(("".join(map(str, pattern)), -mass))
        following = flips[-1] + 1 if flips else 0
        if following < len(chances):
            heapq.heappush(queue, (mass * cost[following], (*flips, following)))
            if flips:
                moved = mass * cost[following] / cost[flips[-1]]
                heapq.heappush(queue, (moved, (*flips[:-1], following)))
    return found


def draw(
    chances: np.ndarray, count: int, excluded: Sequence[str], rng: np.random.Generator
) -> dict[str, int]:
    """`count` independent patterns that are not `excluded`, with how often each came up.

    The draws are split binomially digit by digit, so memory follows the number of distinct
    patterns and not `count`.
    """
    barred = np.reshape([digits(pattern) for pattern in excluded], (len(excluded), len(chances)))
    odds = np.where(barred, chances, 1 - chances)
    nodes = np.zeros(len(barred), int)  # the prefix under which each barred pattern lies
    prefixes, counts = np.zeros((1, 0), np.uint8), np.array([count])
    for digit, chance in enumerate(chances):
        children = 2 * nodes + barred[:, digit].astype(int)
        excluded_mass = np.bincount(children, odds[:, digit + 1 :].prod(axis=1), 2 * len(counts))
        full = np.bincount(children, minlength=len(excluded_mass)) >= 2.0 ** min(
            len(chances) - digit - 1, 60
        )
        free = np.where(full, 0, np.maximum(1 - excluded_mass, 1e-300)).reshape(-1, 2) * [
            1 - chance,
            chance,
        ]
        ones = rng.binomial(counts, free[:, 1] / free.sum(axis=1))
        counts = np.stack([counts - ones, ones], axis=1).ravel()
        alive = np.flatnonzero(counts)
        prefixes = np.column_stack([prefixes[alive // 2], (alive % 2).astype(np.uint8)])
        stay = counts[children] > 0
        barred, odds, nodes = barred[stay], odds[stay], np.searchsorted(alive, children[stay])
        counts = counts[alive]
    names = [(row + ord("0")).tobytes().decode() for row in prefixes]
    return dict(zip(names, counts.tolist(), strict=True))
