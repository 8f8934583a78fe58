"""A transfer matrix as a matrix-product operator, built from the middle out."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.errors import InputError

#: Below the cap, a cut may still drop this share of the weight that correlates its two sides.
_TOLERANCE = 1e-8
#: Singular values below 1e-13 of the norm are rounding. This is their share of its square.
_ROUNDING = 1e-26
#: Spare columns of the randomised SVD. About ten is the usual choice.
_OVERSAMPLING = 12
_SWAP = np.eye(16).reshape(4, 4, 16).transpose(1, 0, 2).reshape(16, 16)


class Sandwich(NamedTuple):
    """The step X ← left · X · rightᵀ on one or two sites, the first the least significant."""

    sites: tuple[int, ...]
    left: np.ndarray
    right: np.ndarray


def quimb() -> Any:
    try:
        import quimb.tensor
    except ImportError:
        raise InputError(
            "The Frobenius objective needs quimb on more than 12 qubits, or with a bond_dimension. "
            'Install the extra: pip install ".[tensor]" in a clone of pec-denoiser. A fit to '
            "observables needs no extra."
        ) from None
    return quimb.tensor


class MPO:
    """An operator on `width` sites, divided by 2^width so that the identity has norm 1.

    It is kept in canonical form about the site last changed, which makes each truncation the best
    one in the Frobenius norm.

    Attributes:
        discarded: the sum, over all truncations, of the share of the squared norm that was dropped.
    """

    def __init__(self, steps: Iterable[Sandwich], width: int, bond_dimension: int) -> None:
        """The identity, after `steps`."""
        self._qtn = quimb()
        self._cap = bond_dimension
        self._rng = np.random.default_rng(0)
        self._centre = 0
        self._tensors = [self._tensor(site, np.eye(4) / 2, 1, 1) for site in range(width)]
        self.discarded = 0.0
        for layer in _layers(steps):
            backwards = 2 * self._centre >= width
            for step in sorted(layer, key=lambda step: min(step.sites), reverse=backwards):
                self._apply(step, backwards)

    def arrays(self) -> list[np.ndarray]:
        """Each site's tensor, with the axes left bond, row, column, right bond."""
        return [self._array(site) for site in range(len(self._tensors))]

    def squared_norm(self) -> float:
        return float(np.sum(self._array(self._centre) ** 2))

    def trace(self) -> float:
        """The overlap with the identity."""
        edge = np.ones(1)
        for array in self.arrays():
            edge = edge @ np.trace(array, axis1=1, axis2=2) / 2
        return float(edge[0])

    def _tensor(self, site: int, data: np.ndarray, before: int, after: int) -> Any:
        return self._qtn.Tensor(data.reshape(before, 4, 4, after), _indices(site))

    def _array(self, site: int) -> np.ndarray:
        return np.asarray(self._tensors[site].transpose(*_indices(site)).data)

    def _move_centre(self, site: int) -> None:
        while self._centre != site:
            onto = self._centre + (1 if site > self._centre else -1)
            self._qtn.tensor_canonize_bond(self._tensors[self._centre], self._tensors[onto])
            self._centre = onto

    def _apply(self, step: Sandwich, backwards: bool) -> None:
        sites, left, right = step
        low, high = min(sites), max(sites)
        if len(sites) == 1:
            self._move_centre(low)
            self._tensors[low].gate_(left, f"row{low}").gate_(right, f"column{low}")
            return
        if sites[0] == low:
            left, right = _SWAP @ left @ _SWAP, _SWAP @ right @ _SWAP
        for site in range(high - 1, low, -1):
            self._update(site, _SWAP, _SWAP, backwards=True)
        self._update(low, left, right, backwards=backwards and high == low + 1)
        for site in range(low + 1, high):
            self._update(site, _SWAP, _SWAP, backwards=False)

    def _update(self, site: int, left: np.ndarray, right: np.ndarray, *, backwards: bool) -> None:
        """Act on `site`, as the more significant, and on the next one; then cut them apart."""
        self._move_centre(min(max(self._centre, site), site + 1))
        first, second = self._array(site), self._array(site + 1)
        before, after = len(first), second.shape[-1]
        # About six copies of the two-site tensor, in double precision.
        require_memory(
            6 * 8 * 256 * before * after, f"A tensor network with bond_dimension={self._cap}"
        )
        pair = np.tensordot(first, second, 1).transpose(0, 1, 3, 2, 4, 5)
        pair = left @ pair.reshape(before, 16, 16 * after)
        pair = right @ pair.reshape(16 * before, 16, after)
        pair = pair.reshape(before, 4, 4, 4, 4, after).transpose(0, 1, 3, 2, 4, 5)
        u, values, vh = self._truncated(pair.reshape(16 * before, 16 * after))
        u, vh = (u * values, vh) if backwards else (u, values[:, None] * vh)
        self._tensors[site] = self._tensor(site, u, before, len(values))
        self._tensors[site + 1] = self._tensor(site + 1, vh, len(values), after)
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
        u, values, vh = self._qtn.Tensor(matrix, ("left", "right")).split(
            ["left"], method="svd", absorb=None, cutoff=0.0, get="arrays"
        )
        tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0)
        kept = int(np.sum(tails > _TOLERANCE * tails[1] + _ROUNDING * total))
        kept = min(max(kept, 1), self._cap)
        missed = 0.0 if basis is None else max(total - tails[0], 0.0)
        if total > 0:
            self.discarded += float(tails[kept] + missed) / total
        return u[:, :kept] if basis is None else basis @ u[:, :kept], values[:kept], vh[:kept]


def _indices(site: int) -> tuple[str, ...]:
    return f"bond{site}", f"row{site}", f"column{site}", f"bond{site + 1}"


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
