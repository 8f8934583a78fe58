"""Quantities that an ideal block conserves, and that a denoised block must conserve too.

ε weighs all 4^n Paulis alike, so it hardly notices if a block multiplies the magnetisation by
λ = 1.15. A stack of k blocks multiplies it by λ^k, and nothing mixes that error away.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.sampled.epsilon import DENSE_QUBITS
from pec_denoiser.denoisers.sampled.optimiser import Objective
from pec_denoiser.denoisers.walls.brickwall import Bond
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.observables import Observable
from pec_denoiser.operators.paulis import indices_of, letters_of

#: Q counts as conserved if a block changes it by less than this share of its norm. That admits the
#: energy of a Trotter circuit with short steps.
TOLERANCE = 0.02
#: The weights, beside ε, of the squared error of a quantity: of the part that stays among the
#: conserved quantities and so adds up from block to block, and of all of it. On the Heisenberg ring
#: larger ones raise ε, and with it the error of a stack.
_SCALE_WEIGHT, _LEAK_WEIGHT = 30.0, 1.0
#: A shallow wall cannot keep both the magnetisation and the energy. Terms on several qubits then
#: count a third as much, which is the ratio of ⟨ZZ⟩² to ⟨Z⟩² over random product states.
_LONGER_WEIGHT = 1 / 3
#: Each probe costs as much as ε. More quantities than this are probed in random combinations.
_MOST_PROBES = 6
#: The scales of a wider block are those of this many qubits from its middle.
_WINDOW = 8
#: Up to this width a fit is in double precision, as for ε.
_DOUBLE_QUBITS = 4


class Quantities(NamedTuple):
    """Orthonormal operators: a row of `coefficients` each, on the Pauli strings at `indices`."""

    indices: np.ndarray
    coefficients: np.ndarray

    def vectors(self, width: int, dtype: type) -> np.ndarray:
        vectors: np.ndarray = np.zeros((len(self.coefficients), 4**width), dtype)
        vectors[:, self.indices] = self.coefficients
        return vectors

    def overlaps(self, channels: Sequence[Channel], width: int) -> np.ndarray:
        """Tr[Q_b C(Q_a)] / 2^n in row a and column b, where C is `channels`."""
        require_memory(16 * 4**width, f"Following conserved quantities on {width} qubits")
        propagator, found = Propagator(channels, width), np.empty(self.coefficients.shape)
        for row, coefficients in zip(found, self.coefficients, strict=True):
            vector = Quantities(self.indices, coefficients[None]).vectors(width, np.float64)
            row[:] = propagator.apply(vector, overwrite=True)[0, self.indices]
        return found @ self.coefficients.T


_NONE = Quantities(np.zeros(0, int), np.zeros((0, 0)))


def obstacle(blocks: Sequence[Block], width: int) -> str | None:
    """Why no quantity can be kept conserved in this block, or None if one can."""
    if width > DENSE_QUBITS:
        return (
            f"they can be found on at most {DENSE_QUBITS} qubits, and the circuit has {width}. "
            "Fit a shorter chain and `transfer` its denoiser, or leave `conserved` out"
        )
    if not all(block.reversible for block in blocks):
        return "the circuit resets a qubit, so it is not unitary. Leave `conserved` out"
    return None


def find_conserved(blocks: Sequence[Block], width: int) -> Quantities:
    """The conserved sums of Paulis on one qubit, and on two that share a gate.

    A unitary C changes Q by ‖C(Q) − Q‖² = ⟨Q|2 − C − Cᵀ|Q⟩, so they are the eigenvectors of that
    matrix, cut down to these strings, whose eigenvalues are near 0.
    """
    if obstacle(blocks, width):
        return _NONE
    pairs = {tuple(sorted(b.qubits)) for b in blocks if len(b.qubits) == 2 and not b.crosstalk}
    supports = [*((qubit,) for qubit in range(width)), *sorted(pairs)]
    indices = np.array(
        [
            np.dot(letters, 4 ** np.array(qubits))
            for qubits in supports
            for letters in product((1, 2, 3), repeat=len(qubits))
        ]
    )
    unit = np.eye(len(indices))
    kept = Quantities(indices, unit).overlaps(ideal_channels(blocks), width)
    changes, sums = np.linalg.eigh(2 * unit - kept - kept.T)
    return Quantities(indices, sums.T[changes < TOLERANCE**2])


def check_conserved(
    observables: Sequence[Observable], blocks: Sequence[Block], width: int, name: str
) -> Quantities:
    """The span of `observables`, each of which the ideal block, called `name`, must conserve."""
    varying = [(label, operator) for label, operator in observables if len(operator)]
    if not varying:
        return _NONE
    indices = np.unique(np.concatenate([indices_of(operator.letters) for _, operator in varying]))
    rows = np.zeros((len(varying), len(indices)))
    for row, (_, operator) in zip(rows, varying, strict=True):
        places = np.searchsorted(indices, indices_of(operator.letters))
        row[places] = operator.coefficients / operator.norm
    kept = Quantities(indices, rows).overlaps(ideal_channels(blocks), width).diagonal()
    for (label, _), change in zip(varying, np.sqrt(np.maximum(2 - 2 * kept, 0)), strict=True):
        if change > TOLERANCE:
            raise InputError(
                f"'{label:.80}' is not conserved: even without noise, {name} changes it by "
                f"{change:.1%} of its norm, and {TOLERANCE:.0%} is the limit. Leave it out of "
                '`conserved`, or find what is conserved with conserved="auto".'
            )
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return Quantities(indices, basis[sizes > 1e-9])  # The others are rounding.


class Conserving:
    """An objective, plus the squared errors of the denoised block on conserved quantities.

    The identity is probed with them: noise such as decay turns it into a drift of the quantities.
    """

    def __init__(
        self,
        objective: Objective,
        quantities: Quantities,
        blocks: Sequence[Block],
        bonds: Sequence[Bond],
        width: int,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._quantities = objective, quantities
        dtype = np.float64 if width <= _DOUBLE_QUBITS else np.float32
        indices, rows = quantities
        single = np.count_nonzero(letters_of(indices, width), axis=1) == 1
        weights = rows * np.where(single, 1, _LONGER_WEIGHT) @ rows.T
        rows = np.linalg.cholesky(weights).T @ rows
        if len(rows) > _MOST_PROBES:
            rows = np.linalg.qr(rng.normal(size=(len(rows), _MOST_PROBES)))[0].T @ rows
        require_memory(
            4 * 4**width * (len(bonds) + 8) * (len(rows) + 2),
            f"A fit with conserved quantities on {width} qubits",
            "Leave `conserved` out, or fit a shorter chain",
        )
        probes = np.vstack(
            [Quantities(indices, rows).vectors(width, dtype), np.eye(1, 4**width, dtype=dtype)]
        )
        self._noisy, self._ideal = (
            Propagator(channels(blocks), width, dtype).apply(probes)
            for channels in (noisy_channels, ideal_channels)
        )
        self._chain = Chain(bonds, width, dtype)

    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        loss, gradient, by_log = self._objective(matrices, log_gammas)
        indices, rows = self._quantities
        residual = self._chain.forward(matrices, self._noisy) - self._ideal
        half = _LEAK_WEIGHT * residual
        half[:, indices] += _SCALE_WEIGHT * residual[:, indices] @ rows.T @ rows
        loss += float((half * residual).sum(dtype=np.float64))
        return loss, gradient + 2 * self._chain.backward(half), by_log


def scales(blocks: Sequence[Block], width: int) -> np.ndarray:
    """The factors λ by which noisy `blocks` multiply what the ideal ones conserve."""
    if width > _WINDOW:
        cones = LightCones(blocks, width)
        window = cones.window(cones.cone([width // 2])[:_WINDOW], _WINDOW)
        blocks, width = window.blocks, len(window.qubits)
    found = find_conserved(blocks, width)
    noisy, ideal = (found.overlaps(of(blocks), width) for of in (noisy_channels, ideal_channels))
    return np.abs(np.linalg.eigvals(np.linalg.solve(ideal, noisy)))
