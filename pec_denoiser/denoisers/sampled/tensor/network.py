"""The trace of an operator with a denoiser's channels, and its gradient in every channel."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pec_denoiser.denoisers.sampled.tensor.line import Qubits
from pec_denoiser.errors import InputError

Labels = tuple[int, ...]


class _Operand(NamedTuple):
    """How a tensor becomes a factor of a matrix product."""

    node: int
    axes: tuple[int, ...]
    shape: tuple[int, ...]  # after the axes are permuted
    rows: int

    def matrix(self, tensor: np.ndarray) -> np.ndarray:
        return tensor.transpose(self.axes).reshape(self.rows, -1)

    def tensor(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(self.shape).transpose(np.argsort(self.axes))


class Trace:
    """tr(D·X) / 4^n or, if `twice`, tr(D·X·Dᵀ) / 4^n, with no truncation.

    The order of contraction is found once. A call keeps no state, so threads may share an instance.

    Args:
        arrays: the tensors of X, from `MPO.arrays`.
        channels: the channels of D in order, each as the index of its matrix and its two sites.

    Attributes:
        work: the multiply-adds of a call.
        memory: the bytes that a call takes.
    """

    def __init__(
        self, arrays: Sequence[np.ndarray], channels: Sequence[tuple[int, Qubits]], *, twice: bool
    ) -> None:
        width = len(arrays)
        gates = [*channels, *(reversed(channels) if twice else ())]
        self._sources = [(index, k >= len(channels)) for k, (index, _) in enumerate(gates)]
        supports = [sites for _, sites in gates]
        labels = _wiring(supports, width)
        self._fixed = []
        for site, array in enumerate(arrays):
            if labels[site][1] == labels[site][2]:
                array, labels[site] = np.trace(array, axis1=1, axis2=2), labels[site][::3]
            self._fixed.append(np.ascontiguousarray(array) / 2)
        shapes = [*(array.shape for array in self._fixed), *[(4,) * 4] * len(gates)]
        sizes = dict(zip(itertools.chain(*labels), itertools.chain(*shapes), strict=True))

        self._varies = [False] * width + [True] * len(gates)
        self._steps: list[tuple[_Operand, _Operand, tuple[int, ...]]] = []
        self.work = self.memory = 0

        def operand(node: int, rows: Labels, columns: Labels) -> _Operand:
            axes = tuple(labels[node].index(label) for label in rows + columns)
            shape = tuple(sizes[label] for label in rows + columns)
            self.memory += 16 * math.prod(shape)
            return _Operand(node, axes, shape, math.prod(shape[: len(rows)]))

        for a, b in _path(labels, sizes, _orders(supports, width, twice=twice)):
            inner = tuple(label for label in labels[a] if label in labels[b])
            rows, columns = (tuple(k for k in labels[node] if k not in inner) for node in (a, b))
            shape = tuple(sizes[label] for label in rows + columns)
            self._steps.append((operand(a, rows, inner), operand(b, inner, columns), shape))
            labels.append(rows + columns)
            self._varies.append(self._varies[a] or self._varies[b])
            passes = 1 + self._varies[a] + self._varies[b]
            self.work += passes * math.prod(sizes[label] for label in rows + inner + columns)

    def __call__(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        gates = (matrices[k].T if mirrored else matrices[k] for k, mirrored in self._sources)
        tensors = dict(enumerate([*self._fixed, *(gate.reshape(4, 4, 4, 4) for gate in gates)]))
        first, tape = len(tensors), []
        for node, (a, b, shape) in enumerate(self._steps, first):
            left, right = a.matrix(tensors.pop(a.node)), b.matrix(tensors.pop(b.node))
            tensors[node] = (left @ right).reshape(shape)
            tape.append((node, a, left, b, right))
        ((root, value),) = tensors.items()

        gradients = {root: np.ones_like(value)}
        while tape:
            node, a, left, b, right = tape.pop()
            if self._varies[node]:
                slope = gradients.pop(node).reshape(a.rows, -1)
                if self._varies[a.node]:
                    gradients[a.node] = a.tensor(slope @ right.T)
                if self._varies[b.node]:
                    gradients[b.node] = b.tensor(left.T @ slope)
        gradient = np.zeros_like(matrices)
        for node, (index, mirrored) in enumerate(self._sources, len(self._fixed)):
            slope = gradients[node].reshape(16, 16)
            gradient[index] += slope.T if mirrored else slope
        return float(value.item()), gradient


def _wiring(gates: Sequence[Qubits], width: int) -> list[Labels]:
    """A label for each axis of the sites' tensors and then of the gates'. Equal ones are summed.

    A site's wire leaves its tensor's row, runs through its gates, and returns to the column.
    """
    fresh = itertools.count(2 * width + 1)
    starts = list(range(width + 1, 2 * width + 1))
    wires, labels = starts.copy(), []
    for low, high in gates:
        inputs = wires[high], wires[low]
        wires[high], wires[low] = next(fresh), next(fresh)
        labels.append((wires[high], wires[low], *inputs))
    return [*((site, starts[site], wires[site], site + 1) for site in range(width)), *labels]


def _orders(gates: Sequence[Qubits], width: int, *, twice: bool) -> Iterator[list[list[int]]]:
    """Plausible orders of contraction, each a list of groups that are contracted first."""
    reach = [*((site,) for site in range(width)), *gates]

    def along_the_line(groups: list[list[int]]) -> list[list[int]]:
        return sorted(groups, key=lambda group: float(np.mean(reach[group[0]])))

    singles = [[node] for node in range(len(reach))]
    yield singles
    yield along_the_line(singles)
    if twice:
        # A channel in the last layer of D touches its transpose in Dᵀ directly. One in the first
        # layer is joined to its transpose by two site tensors of X.
        half, groups = gates[: len(gates) // 2], []
        for k, sites in enumerate(half):
            pair = [width + k, len(reach) - 1 - k]
            if set(sites).isdisjoint(itertools.chain(*half[k + 1 :])):
                groups.append(pair)
            elif set(sites).isdisjoint(itertools.chain(*half[:k])):
                groups.append([pair[0], *sites, pair[1]])
        grouped = set(itertools.chain(*groups))
        yield along_the_line([*groups, *(one for one in singles if one[0] not in grouped)])


def _path(
    labels: Sequence[Labels], sizes: dict[int, int], orders: Iterable[list[list[int]]]
) -> list[tuple[int, int]]:
    """Pairs of tensors to contract, each result taking the next number.

    The cheapest of `orders` is improved by cotengra. Nothing is random or timed, because another
    path would round differently and lead the optimiser elsewhere.
    """
    try:
        import cotengra
    except ImportError:
        raise InputError(
            "The Frobenius objective needs cotengra on more than 12 qubits, or with a "
            'bond_dimension. Install the extra: pip install ".[tensor]" in a clone of '
            "pec-denoiser. A fit to observables needs no extra."
        ) from None

    if len(labels) == 1:
        return []
    inputs = [tuple(map(cotengra.get_symbol, tensor)) for tensor in labels]
    named = {cotengra.get_symbol(label): size for label, size in sizes.items()}

    def tree_of(groups: list[list[int]]) -> Any:
        pairs: list[tuple[int, int]] = []

        def join(a: int, b: int) -> int:
            pairs.append((a, b))
            return len(labels) + len(pairs) - 1

        reduce(join, [reduce(join, group) for group in groups])
        return cotengra.ContractionTree.from_path(inputs, (), named, ssa_path=pairs)

    tree = min(map(tree_of, orders), key=lambda tree: tree.combo_cost())
    tree.subtree_reconfigure(minimize="combo", select="max", inplace=True)
    return [(a, b) for a, b in tree.get_ssa_path()]
