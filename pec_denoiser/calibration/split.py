"""Spending shots where they lower the error of the user's observables most.

The variance is V/n₀ + gᵀ·Σ(n₁, n₂, …)·g: n₀ shots measure, nₖ run sequence k, Σ is the posterior
covariance of the rates, and g the derivative of the values. That is convex in the shots, and
nₖ ← nₖ·√(−∂/∂nₖ) converges to its minimum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.calibration.ramsey import Ramsey
from pec_denoiser.calibration.response import Response
from pec_denoiser.calibration.sequences import CliffordSequence
from pec_denoiser.calibration.solver import Posterior, spread_of, whitener
from pec_denoiser.experiment.shots import MOST_TWIRLS
from pec_denoiser.noise.prior import Prior

#: Rounds of that rule. After them the variance is within about 2% of its minimum.
_ROUNDS = 6
#: The share of the calibration's shots that is spread evenly, in case the prior misleads. It
#: raises the calibration's error by at most 8% if the prior is right.
_EVEN = 0.15
#: The share of them that goes to the circuits which check the fit. That costs 4% of it.
_CHECKING = 0.08
#: The least and the most of all shots that the calibration gets. The least costs the values 4% of
#: their error, and still shows a bad place; the most keeps half for the values themselves.
_LEAST_CALIBRATING, MOST_CALIBRATING = 0.08, 0.5


class Split(NamedTuple):
    """Each sequence's share of all shots, and `Posterior.variances` for each column of g."""

    shares: np.ndarray
    variances: np.ndarray


def _expected(
    sequence: CliffordSequence, read: Response | Ramsey, prior: Prior, shots: int
) -> scipy.sparse.csr_array:
    """The whitened rows of one of a run's `shots`, if the prior is right."""
    if isinstance(read, Ramsey):
        return read.whitened(prior.means, None, 0)[0] / math.sqrt(
            sequence.least_excess(shots / MOST_TWIRLS)
        )
    return whitener(sequence, prior.model, read.decays @ prior.means) @ read.decays


def best_split(blank: Calibration, slopes: np.ndarray, variance: float, shots: int) -> Split:
    """The split of `shots`, for a measurement whose variance in a single shot is `variance`."""
    prior, sequences = blank.prior, blank.sequences
    spread = spread_of(prior.widths, prior.factors())
    fitted = np.array([not sequence.held_out for sequence in sequences])
    rows = [
        _expected(sequences[k], blank.responses[k], prior, shots) for k in np.flatnonzero(fitted)
    ]
    data = scipy.sparse.vstack(rows, format="csr")
    owners = np.repeat(np.arange(len(rows)), [matrix.shape[0] for matrix in rows])
    total, shares = 0.25, np.full(len(rows), 1 / len(rows))
    for remaining in reversed(range(_ROUNDS)):
        counts = shots * total * (1 - _CHECKING) * ((1 - _EVEN) * shares + _EVEN / len(rows))
        posterior = Posterior(spread, scipy.sparse.diags_array(np.sqrt(counts)[owners]) @ data)
        noise, unlearned = posterior.variances(slopes)
        if not remaining:
            break
        # A sequence's part in the variance is −nₖ·∂/∂nₖ.
        wanted = np.sqrt(counts * np.bincount(owners, noise.sum(axis=1))) + 1e-300
        shares = wanted / wanted.sum()
        total = float(wanted.sum() / (wanted.sum() + math.sqrt(variance)))
        total = min(max(total, _LEAST_CALIBRATING), MOST_CALIBRATING)
    found = np.full(len(sequences), total * _CHECKING / max(np.sum(~fitted), 1))
    found[fitted] = counts / shots
    return Split(found, np.array([noise.sum(axis=0), unlearned]))
