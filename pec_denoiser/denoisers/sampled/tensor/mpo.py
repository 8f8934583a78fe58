"""A transfer matrix as a matrix-product operator, built from the middle out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.tensor.state import SWAP, TensorChain

#: Below the cap, a cut may still drop this share of the weight that correlates its two sides.
_TOLERANCE = 1e-8
#: Singular values below 1e-13 of the norm are rounding. This is their share of its square.
_ROUNDING = 1e-26
#: Spare columns of the randomised SVD. About ten is the usual choice.
_OVERSAMPLING = 12


class Sandwich(NamedTuple):
    """The step X ← left · X · rightᵀ on one or two sites, the first the least significant."""

    sites: tuple[int, ...]
    left: np.ndarray
    right: np.ndarray


class MPO(TensorChain):
    """The identity on `width` sites after `steps`, divided by 2^width so that it starts at norm 1.

    A site's index is its row times 4 plus its column.
    """

    def __init__(self, steps: Iterable[Sandwich], width: int, bond_dimension: int) -> None:
        super().__init__([np.eye(4).reshape(1, 16, 1) / 2] * width)
        self._cap, self._rng = bond_dimension, np.random.default_rng(0)
        for layer in _layers(steps):
            backwards = 2 * self._centre >= width
            for step in sorted(layer, key=lambda step: min(step.sites), reverse=backwards):
                self._apply(step, backwards)

    def arrays(self) -> list[np.ndarray]:
        """Each site's tensor, with the axes left bond, row, column, right bond."""
        return [tensor.reshape(len(tensor), 4, 4, -1) for tensor in self.tensors]

    def squared_norm(self) -> float:
        return float(np.sum(self.tensors[self._centre] ** 2))

    def trace(self) -> float:
        """The overlap with the identity."""
        edge = np.ones(1)
        for array in self.arrays():
            edge = edge @ np.trace(array, axis1=1, axis2=2) / 2
        return float(edge[0])

    def _apply(self, step: Sandwich, backwards: bool) -> None:
        sites, left, right = step
        low, high = min(sites), max(sites)
        if len(sites) == 1:
            self._move_centre(low)
            self.tensors[low] = np.kron(left, right) @ self.tensors[low]
            return
        if sites[0] == low:
            left, right = SWAP @ left @ SWAP, SWAP @ right @ SWAP
        for site in range(high - 1, low, -1):
            self._update(site, SWAP, SWAP, backwards=True)
        self._update(low, left, right, backwards=backwards and high == low + 1)
        for site in range(low + 1, high):
            self._update(site, SWAP, SWAP, backwards=False)

    def _update(self, site: int, left: np.ndarray, right: np.ndarray, *, backwards: bool) -> None:
        """Act on `site`, as the more significant, and on the next one; then cut them apart."""
        self._move_centre(min(max(self._centre, site), site + 1))
        before, after = len(self.tensors[site]), self.tensors[site + 1].shape[2]
        # About six copies of the two-site tensor, in double precision.
        what = f"A tensor network with bond_dimension={self._cap}"
        require_memory(6 * 8 * 256 * before * after, what, "Lower `bond_dimension`")
        pair = np.tensordot(self.tensors[site], self.tensors[site + 1], 1)
        pair = pair.reshape(before, 4, 4, 4, 4, after).transpose(0, 1, 3, 2, 4, 5)
        pair = left @ pair.reshape(before, 16, 16 * after)
        pair = right @ pair.reshape(16 * before, 16, after)
        pair = pair.reshape(before, 4, 4, 4, 4, after).transpose(0, 1, 3, 2, 4, 5)
        u, values, vh = self._truncated(pair.reshape(16 * before, 16 * after))
        u, vh = (u * values, vh) if backwards else (u, values[:, None] * vh)
        self.tensors[site : site + 2] = u.reshape(before, 16, -1), vh.reshape(-1, 16, after)
        self._centre = site if backwards else site + 1

    def _truncated(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The leading singular triplets, from a random sketch if the cap keeps few of them.

        The weight that is counted as discarded is exact either way.
        """
        total, sketch = float(np.vdot(matrix, matrix)), self._cap + _OVERSAMPLING
        basis = None
        if min(matrix.shape) > 2 * sketch:
            basis = np.linalg.qr(matrix @ self._rng.standard_normal((matrix.shape[1], sketch)))[0]
            basis = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ basis)[0])[0]
            matrix = basis.T @ matrix
        try:
            u, values, vh = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # LAPACK's fast method does not always converge.
            u, values, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0)
        kept = int(np.sum(tails > _TOLERANCE * tails[1] + _ROUNDING * total))
        kept = min(max(kept, 1), self._cap)
        missed = 0.0 if basis is None else max(total - tails[0], 0.0)
        if total > 0:
            self.discarded += float(tails[kept] + missed) / total
        return u[:, :kept] if basis is None else basis @ u[:, :kept], values[:kept], vh[:kept]


def _layers(steps: Iterable[Sandwich]) -> list[list[Sandwich]]:
    """Each step as early as it can run. Those of a layer commute, so one sweep does them all."""
    layers: list[list[Sandwich]] = []
    reached: dict[int, int] = {}
    for step in steps:
        level = max(reached.get(site, 0) for site in step.sites)
        if level == len(layers):
            layers.append([])
        layers[level].append(step)
        reached.update(dict.fromkeys(step.sites, level + 1))
    return layers
