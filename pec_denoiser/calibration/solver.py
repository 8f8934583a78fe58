"""Rates from calibration data, by weighted least squares with a prior.

With rates = mean + B·z and a standard normal z, and with the data whitened to H·rates = y, the
posterior of z has the precision 1 + (H·B)ᵀ(H·B). Each row of H touches only a few neighbouring
qubits, so that matrix is sparse.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pec_denoiser.calibration.ramsey import ROW_ERROR, Ramsey
from pec_denoiser.calibration.response import Response
from pec_denoiser.calibration.sequences import UNAMBIGUOUS, CliffordSequence
from pec_denoiser.noise.prior import FLIPS, Prior
from pec_denoiser.noise.rates import RateModel

#: An outcome is never taken to be rarer than this, so that no row gets a boundless weight.
_RAREST = 5e-4
#: Gauss-Newton steps. The weights depend on the rates, and settle within three.
_STEPS = 5
#: Further steps for fractional gates. They come first, and find each ε from few gates alone.
_ROUGH_STEPS = 2
#: Random vectors for the number of rates that the data determine. It is then good to about 10%.
_PROBES = 8
#: The prior's widths follow the data between these factors. Few data must not make it narrow.
_WIDENING = (0.7, 30.0)


def whitener(
    sequence: CliffordSequence, model: RateModel, decays: np.ndarray, shots: float = 0
) -> scipy.sparse.csr_array:
    """W such that W·ln(values) has unit covariance for one shot.

    The parities a, b and ab of a coupler come from the same bits. So ab counts only with what a
    and b do not tell, and so does the second qubit of a gate.
    """
    width, count = model.width, len(model.couplers)
    low, high = np.reshape(model.couplers, (-1, 2)).T.astype(int)
    rows = np.stack([low, high, width + np.arange(count)], axis=1)
    values, slack = np.exp(-np.clip(decays, 0, 4)), shots * (ROW_ERROR * decays) ** 2
    signs = np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]])
    chances = np.maximum((1 + values[rows] @ signs.T) / 4, _RAREST)
    chances /= chances.sum(axis=1, keepdims=True)
    centred = (signs - (chances @ signs)[:, None]) / values[rows][:, None]
    covariance = np.einsum("ck,cki,ckj->cij", chances, centred, centred) + slack[
        rows, None
    ] * np.eye(3)
    inverse = np.linalg.inv(np.linalg.cholesky(covariance))
    gates = set(sequence.gates)
    joined = np.array([pair in gates for pair in model.couplers], bool)
    alone = np.setdiff1d(np.arange(width), high[joined])
    spread = np.sqrt((np.maximum(1 - values**2, 4 * _RAREST) / values**2 + slack)[alone])
    at = np.concatenate([alone, np.repeat(high[joined], 3), np.repeat(rows[:, 2], 3)])
    columns = np.concatenate([alone, rows[joined].ravel(), rows.ravel()])
    entries = np.concatenate([1 / spread, inverse[joined, 1].ravel(), inverse[:, 2].ravel()])
    return scipy.sparse.csr_array((entries, (at, columns)), shape=(width + count,) * 2)


class Posterior:
    """The Gaussian belief about the rates, given whitened rows `data` = H."""

    def __init__(self, spread: scipy.sparse.csc_array, data: scipy.sparse.csr_array) -> None:
        self.spread, self.data = spread, data
        precision = spread.T @ (data.T @ data) @ spread + scipy.sparse.eye_array(spread.shape[1])
        self._factors = splu(precision.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def whitened(self, pulls: np.ndarray) -> np.ndarray:
        """The shift of z that answers forces on the rates, one column each."""
        return self._factors.solve(self.spread.T @ pulls)

    def directions(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How slopes·rates moves with each row's noise, and with each z that the prior fills in."""
        shifts = self.whitened(slopes)
        return self.data @ (self.spread @ shifts), shifts

    def variances(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance of slopes·rates for each column: from each row's noise, and from the prior.

        More shots shrink the first. The second is what these circuits cannot learn.
        """
        noise, shifts = self.directions(slopes)
        return noise**2, np.sum(shifts**2, axis=0)

    def determined(self) -> np.ndarray:
        """For each z, how much of its prior variance the data remove, from random probes."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.spread.shape[1], _PROBES))
        return 1 - np.mean(probes * self._factors.solve(probes), axis=1)


def spread_of(widths: np.ndarray, shared: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    return scipy.sparse.hstack([scipy.sparse.diags_array(widths), shared], format="csc")


def fit_rates(
    prior: Prior,
    sequences: Sequence[CliffordSequence],
    responses: Sequence[Response | Ramsey],
    values: Sequence[np.ndarray],
    shots: Sequence[float],
) -> tuple[np.ndarray, Posterior]:
    """The most probable rates. `shots` are each sequence's effective ones."""
    model, kinds, shared, widening = prior.model, prior.kinds, prior.factors(), np.ones(FLIPS + 1)
    rates = prior.means
    rough = _ROUGH_STEPS * model.fractional
    for step in range(rough + _STEPS):
        rows, targets = [], []
        for sequence, read, measured, count in zip(
            sequences, responses, values, shots, strict=True
        ):
            if isinstance(read, Ramsey):
                if step >= rough or sequence.depth <= UNAMBIGUOUS:
                    matrix, target = read.whitened(rates, measured, count)
                    rows.append(math.sqrt(count) * matrix)
                    targets.append(math.sqrt(count) * target)
                continue
            matrix = read.decays
            # The first step starts from the data, since the prior may be far off. Later ones are
            # linear in the measured values, so that their noise causes no bias.
            decays = (
                matrix @ rates if step else -np.log(np.clip(measured, 2 / math.sqrt(count + 4), 1))
            )
            weights = math.sqrt(count) * whitener(sequence, model, decays, count)
            rows.append(weights @ matrix)
            targets.append(weights @ (decays + 1 - measured * np.exp(np.minimum(decays, 4))))
        data = scipy.sparse.vstack(rows, format="csr")
        posterior = Posterior(spread_of(prior.widths * widening[kinds], shared), data)
        z = posterior.whitened(data.T @ (np.concatenate(targets) - data @ prior.means))
        rates = prior.means + posterior.spread @ z
        # MacKay's rule: each kind's Σz² should equal the number of its rates that the data
        # determine.
        size = model.size
        squares, counts = (
            np.bincount(kinds, x[:size], FLIPS + 1) for x in (z**2, posterior.determined())
        )
        widening = np.clip(
            widening * np.sqrt((squares + 2) / (np.maximum(counts, 0) + 2)), *_WIDENING
        )
    return rates, posterior
