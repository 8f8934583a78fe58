"""Spending shots where they lower the error of the user's observables most.

The variance is V/n₀ + gᵀ·Σ(n₁, n₂, …)·g: n₀ shots measure, nₖ run sequence k, Σ is the posterior
covariance of the rates, and g the derivative of the values. That is convex in the shots, and
nₖ ← nₖ·√(−∂/∂nₖ) converges to its minimum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.calibration.sequences import CliffordSequence, response
from pec_denoiser.calibration.solver import Posterior, spread_of, whitener
from pec_denoiser.noise.prior import Prior

#: Rounds of that rule. After them the variance is within about 2% of its minimum.
_ROUNDS = 6
#: The share of the calibration's shots that is spread evenly, in case the prior misleads.
_EVEN = 0.15
#: The share of them that goes to the circuits which check the fit.
_CHECKING = 0.08
#: The least and the most of all shots that the calibration gets.
_BOUNDS = (0.08, 0.5)


class Split(NamedTuple):
    """Each sequence's share of all shots, and `Posterior.variances` for each column of g."""

    shares: np.ndarray
    variances: np.ndarray


def best_split(
    prior: Prior,
    sequences: Sequence[CliffordSequence],
    slopes: np.ndarray,
    variance: float,
    shots: int,
) -> Split:
    """The split of `shots`, for a measurement whose variance in a single shot is `variance`."""
    model, spread = prior.model, spread_of(prior.widths, prior.factors())
    fitted = np.array([not sequence.held_out for sequence in sequences])
    matrices = [(s, response(s, model).decays) for s in sequences if not s.held_out]
    rows = [whitener(s, model, matrix @ prior.means) @ matrix for s, matrix in matrices]
    data, each = scipy.sparse.vstack(rows, format="csr"), rows[0].shape[0]
    total, shares = 0.25, np.full(len(rows), 1 / len(rows))
    for remaining in reversed(range(_ROUNDS)):
        counts = shots * total * (1 - _CHECKING) * ((1 - _EVEN) * shares + _EVEN / len(rows))
        posterior = Posterior(
            spread, scipy.sparse.diags_array(np.repeat(np.sqrt(counts), each)) @ data
        )
        noise, unlearned = posterior.variances(slopes)
        if not remaining:
            break
        # A sequence's part in the variance is −nₖ·∂/∂nₖ.
        wanted = np.sqrt(counts * noise.reshape(len(rows), -1).sum(axis=1)) + 1e-300
        shares = wanted / wanted.sum()
        total = float(np.clip(wanted.sum() / (wanted.sum() + math.sqrt(variance)), *_BOUNDS))
    found = np.full(len(sequences), total * _CHECKING / max(np.sum(~fitted), 1))
    found[fitted] = counts / shots
    return Split(found, np.array([noise.sum(axis=0), unlearned]))
