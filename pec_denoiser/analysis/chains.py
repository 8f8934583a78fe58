"""Chains that repeat with a period of two qubits, and shorter chains with the same pattern."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from pec_denoiser.circuits.steps import Step
from pec_denoiser.engine.dense.distance import Distance, distance
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block

Item = TypeVar("Item", Step, Block)
#: The widest short chain that is simulated: a vector of 4^10 numbers takes 8 MiB.
WIDEST_SHORT_CHAIN = 10
#: Keeps exp() of an extrapolated logarithm finite; float64 overflows at 709.
_LOG_CAP = 600


def bond_start(bond: Sequence[int], width: int) -> int:
    """The qubit from which a bond leads on along the chain."""
    for first, second in (bond, bond[::-1]):
        if (first + 1) % width == second:
            return first
    raise InputError(
        f"Qubits {bond[0]} and {bond[1]} are coupled but are no neighbours. Only a chain whose "
        "qubits are numbered in order can take a transferred denoiser; fit this circuit itself."
    )


def shortened(
    items: Sequence[Item], width: int, short: int, matrix: Callable[[Item], np.ndarray]
) -> list[Item] | None:
    """The chain cut down to `short` qubits, or None if the rest does not repeat their pattern.

    The first `short` − 1 qubits are kept, and the last, so that the ends stay as they are.
    """
    depths = [0] * width
    kept = []
    for item in items:
        start, single = item.qubits[0], len(item.qubits) == 1
        if not single:
            start = bond_start(item.qubits, width)
            depth = 1 + max(depths[qubit] for qubit in item.qubits)
            depths[item.qubits[0]] = depths[item.qubits[1]] = depth
        if start < short - 1 or start == width - 1:
            qubits = tuple(min(qubit, short - 1) for qubit in item.qubits)
            kept.append(((depths[start], single), item._replace(qubits=qubits)))
    # The cut joins two wires. Try their gates in the order written, then ordered by layer.
    for order in (kept, sorted(kept, key=lambda pair: pair[0])):
        candidate = [item for _, item in order]
        if alike(items, width, candidate, short, matrix):
            return candidate
    return None


def alike(
    long: Sequence[Item],
    width: int,
    brief: Sequence[Item],
    short: int,
    matrix: Callable[[Item], np.ndarray],
) -> bool:
    """Whether each qubit of the long chain sees the gates of its counterpart in the short one."""

    def wires(items: Sequence[Item], size: int) -> list[np.ndarray]:
        found = [[np.zeros(0)] for _ in range(size)]
        for item in items:
            entries = matrix(item).ravel()
            for qubit in item.qubits:
                found[qubit] += [(np.array(item.qubits) - qubit + 1) % size, entries]
        return [np.concatenate(wire) for wire in found]

    bulk: list[int] = [short - 3 + k % 2 for k in range(width - short)]
    counterparts, known = [*range(short - 1), *bulk, short - 1], wires(brief, short)
    return all(
        len(wire) == len(known[other]) and np.allclose(wire, known[other], rtol=0, atol=1e-9)
        for wire, other in zip(wires(long, width), counterparts, strict=True)
    )


def extrapolated_distance(blocks: Sequence[Block], width: int) -> Distance | None:
    """ε of a long uniform chain from three short ones, or None if that cannot be done.

    ε = 1 − 2a + b, where a is the overlap with the ideal circuit and b the squared norm. Each is
    the trace of a power of one transfer matrix along the chain, so their logarithms become linear
    in the width. The error is what the result moves by if the two shorter chains are used.
    """
    widest, logs = WIDEST_SHORT_CHAIN - width % 2, []
    for size in (widest - 4, widest - 2, widest):
        brief = shortened(blocks, width, size, lambda block: np.append(block.noisy, block.ideal))
        if brief is None or not all(block.reversible for block in brief):
            return None
        # The same probes for both, so that their errors largely cancel in the overlap.
        epsilon, norm = (
            distance(chain, size, np.random.default_rng(0), exact=False).value
            for chain in (brief, [block._replace(ideal=0 * block.ideal) for block in brief])
        )
        if 1 + norm <= epsilon:
            return None
        logs.append(np.log([(1 + norm - epsilon) / 2, norm]))

    def reach(first: np.ndarray, second: np.ndarray, size: int) -> float:
        overlap, norm = np.exp(np.minimum(second + (second - first) * (width - size) / 2, _LOG_CAP))
        return max(float(1 - 2 * overlap + norm), 0.0)

    value, rougher = reach(logs[1], logs[2], widest), reach(logs[0], logs[1], widest - 2)
    return Distance(value, abs(value - rougher))
