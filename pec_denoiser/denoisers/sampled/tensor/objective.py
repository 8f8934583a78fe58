"""ε = ‖1 − D̃Λ‖² / 4^n, where Λ = C̃C⁻¹ is the circuit's noise moved to its end.

Built from the middle out, Λ ← G̃ΛG⁻¹, it stays near the identity however much the circuit
entangles. Its bond dimension grows only as the errors spread.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.sampled.frobenius import with_gamma
from pec_denoiser.denoisers.sampled.tensor import line
from pec_denoiser.denoisers.sampled.tensor.mpo import MPO, Sandwich
from pec_denoiser.denoisers.sampled.tensor.network import Trace
from pec_denoiser.denoisers.walls.brickwall import Bond
from pec_denoiser.errors import InputError, warn
from pec_denoiser.operators.blocks import Block

Placed = Sequence[tuple[int, line.Qubits]]

#: The widest ring that a fit flattens onto a line. Wider ones are unrolled, as `_chains` explains,
#: with an overlap that must exceed the distance over which an error spreads.
_FLATTENED_RING, _OVERLAP = 5, 10
#: Multiply-adds for each site and iteration beyond which a fit would take days.
_MOST_WORK = 2e9
#: The share of ε that the discarded weight may reach without a warning.
_TRUSTED = 0.1
#: ε is a difference of numbers near 1, and means nothing below this.
_ROUNDING = 1e-12


def _require_reversible(blocks: Sequence[Block]) -> None:
    for block in blocks:
        if not block.reversible:
            raise InputError(
                f"Qubit {block.qubits[0]} is reset or measured mid-circuit, but a tensor-network "
                "fit needs the inverse of the ideal circuit. Fit to observables instead."
            )


def _noise(blocks: Sequence[Block], at: Placed, width: int, cap: int) -> MPO:
    """Λ. The transfer matrix of a unitary is orthogonal, so its inverse is its transpose."""
    return MPO((Sandwich(sites, blocks[k].noisy, blocks[k].ideal) for k, sites in at), width, cap)


def distance(blocks: Sequence[Block], width: int, bond_dimension: int) -> tuple[float, float]:
    """ε, and the weight that truncation discarded, which is a guide to its error."""
    _require_reversible(blocks)
    supports = [block.qubits for block in blocks]
    at = line.placed(supports, line.places_on_line(supports, width))
    with one_blas_thread():
        noise = _noise(blocks, at, width, bond_dimension)
        epsilon = max(1 - 2 * noise.trace() + noise.squared_norm(), 0.0)
    if noise.discarded > max(_TRUSTED * epsilon, _ROUNDING):
        message = (
            f"ε = {epsilon:.3g} is uncertain: at bond_dimension={bond_dimension} the tensor "
            f"network discarded a weight of {noise.discarded:.2g}. Raise bond_dimension until ε "
            "settles, or fit to observables."
        )
        warn([message])
    return epsilon, noise.discarded


class _Chain(NamedTuple):
    """An open chain of sites, with the circuit's blocks and the denoiser's channels on it."""

    length: int
    blocks: Placed
    channels: Placed


def _chains(blocks: Sequence[Block], bonds: Sequence[Bond], width: int) -> list[_Chain]:
    """One open chain; or for a ring of n sites two, of n + m and of m sites.

    The logarithm of a trace is a sum of local terms. Both chains repeat the ring's gates and have
    the same two ends, so tr(ring) ≈ tr(n + m sites) / tr(m sites). This misses only errors that
    have spread over m sites or round the ring. It costs far less than flattening the ring onto a
    line, where every cut crosses two bonds.
    """
    supports = [block.qubits for block in blocks]
    ring = line.places_on_ring([*supports, *bonds], width) if width > _FLATTENED_RING else None
    if ring is None:
        places = line.places_on_line([*supports, *bonds], width)
        return [_Chain(width, line.placed(supports, places), line.placed(bonds, places))]
    return [
        _Chain(length, line.unrolled(supports, ring, length), line.unrolled(bonds, ring, length))
        for length in (width + _OVERLAP, _OVERLAP)
    ]


def _affordable(trace: Trace, length: int) -> Trace:
    if trace.work > _MOST_WORK * length:
        raise InputError(
            f"A tensor-network fit would need 10^{math.log10(trace.work):.0f} operations for each "
            "iteration. It suits chains and rings at depth 1 or 2. Lower depth or bond_dimension, "
            "or fit to observables, which works on any layout."
        )
    require_memory(
        trace.memory, "A tensor-network fit of this size", "Lower `depth` or `bond_dimension`"
    )
    return trace


class TensorFrobenius:
    """ε = 1 − 2·tr(D̃Λ)/4^n + tr(D̃ΛΛᵀD̃ᵀ)/4^n, times the same small power of γ as `Frobenius`.

    The circuit enters through Λ and ΛΛᵀ, which are built and truncated once. An iteration contracts
    the denoiser with them exactly, so the loss is smooth and its gradient exact. The discarded
    weight is added to ε in quadrature: the loss stays positive, and the optimiser gains nothing by
    fitting the truncation.
    """

    def __init__(
        self, blocks: Sequence[Block], bonds: Sequence[Bond], width: int, bond_dimension: int
    ) -> None:
        _require_reversible(blocks)
        self._overlaps, self._norms = [], []
        self._floor = _ROUNDING
        for length, at, channels in _chains(blocks, bonds, width):
            # A layout that is too costly even at bond dimension 1 is refused before the long part.
            _affordable(Trace(MPO([], length, 1).arrays(), channels, twice=True), length)
            with one_blas_thread():
                noise = _noise(blocks, at, length, bond_dimension)
                # ΛΛᵀ = C̃C̃ᵀ is as near the identity as Λ, and is built in the same way.
                twice = [block._replace(ideal=block.noisy) for block in blocks]
                square = _noise(twice, at, length, bond_dimension)
            self._floor = max(self._floor, noise.discarded)
            self._overlaps.append(Trace(noise.arrays(), channels, twice=False))
            self._norms.append(_affordable(Trace(square.arrays(), channels, twice=True), length))

    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        overlap, by_overlap = _ratio(self._overlaps, matrices)
        norm, by_norm = _ratio(self._norms, matrices)
        epsilon = 1 - 2 * overlap + norm
        floored = math.hypot(epsilon, self._floor)
        loss, slope, by_log = with_gamma(floored, log_gammas)
        return loss, slope * epsilon / floored * (by_norm - 2 * by_overlap), by_log


def _ratio(traces: Sequence[Trace], matrices: np.ndarray) -> tuple[float, np.ndarray]:
    """The first trace over the second, if there is one, and the gradient of that."""
    value, gradient = traces[0](matrices)
    for trace in traces[1:]:
        divisor, slope = trace(matrices)
        value /= divisor
        gradient = (gradient - value * slope) / divisor
    return value, gradient
