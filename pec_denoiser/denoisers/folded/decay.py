"""How a value decays as the noise is amplified, and the way back to no noise.

Over the ensemble of inputs, the ideal value t and the measured ones y are jointly Gaussian. The
engine gives their covariance for the share of the operator that it kept. The rest is taken
to decay somewhat faster, at rates that scatter. All rates have one common uncertain factor s, which
the measured decay then pins down. With an exact model this is the linear fit; with none, it is an
exponential extrapolation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pec_denoiser._util.records import Floats
from pec_denoiser.denoisers.loss import Ensemble
from pec_denoiser.engine.protocol import Engine, Window
from pec_denoiser.operators.paulis import PauliSum, overlap

#: Strings that were lost are longer than those kept, and a string's rate grows with its length. So
#: they are assumed to decay this many times faster from then on, with this scatter of ln(rate): no
#: faster at −1.4σ, and twice as fast at 1σ. benchmarks/overflow.py measures the resulting errors.
_FASTER, _SCATTER = 1.5, 0.3
#: The uncertainty of ln s is this times √L, beside the model's own, if the share L of the squared
#: norm was lost. That is how far the rate from |0…0⟩ was from the predicted one, in simulations of
#: 9 and 12 kicked Ising steps on a heavy-hexagon lattice with L from 0.07 to 0.74.
_LOST_UNCERTAINTY = 0.45
#: No model is trusted further than this, which keeps the grid of s from collapsing to a point.
_LEAST_UNCERTAINTY = 0.01
#: Below this share of the squared norm, the signal is too small to tell its own rate of decay.
_FAINT = 1e-6
#: How many sizes of the value are weighed against the data: a factor of 1.5 apart for one Pauli
#: string. The usual one is at least this share of the norm, the shot noise of a thousand shots.
_SIZES, _SMALLEST = 10, 0.03
#: The prior of a size falls as this power of it. Any less, and sizes that the data do not ask for
#: would dominate the posterior variance.
_RARITY = 2

#: Gauss-Hermite nodes for a standard normal variable, with their weights.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
#: The grid for ln s in units of its uncertainty. Its prior is Student's t with 4 degrees of
#: freedom, whose tails let clear data overrule the model.
_GRID = np.linspace(-8, 8, 161)
_LOG_PRIOR = -2.5 * np.log1p(_GRID**2 / 2)

#: Noise is not off by more than the exponential of this, about fivefold. Published errors are
#: off by a factor of 1.6.
_FARTHEST = 1.6
#: A χ² of this many times its usual bound is a clash. Chance gives that once in 2,000 times.
_CLASHING = 2.5


class Decay(NamedTuple):
    """The covariance of (t, y₁, y₂, …) over inputs, in units of that of t.

    Attributes:
        rates: κ for each y, which the factor s shrinks by a further exp(−(s − 1)·κ).
        uncertainty: the uncertainty of ln s.
        spreading: what s adds to the covariance in first and second order of s − 1, because the
            strings of an operator do not all decay at the rate κ.
        sizes: the usual size of t over the ensemble, and the greatest that it can have.
        offsets: the mean of each y over all inputs. It is 0 unless the operators' constants were
            fitted for other noise, or for another way to amplify it.
    """

    covariance: Floats
    rates: Floats
    uncertainty: float
    spreading: Floats
    sizes: tuple[float, float]
    offsets: Floats = np.zeros(())

    def _at(self, deviations: np.ndarray) -> np.ndarray:
        changes = np.expm1(np.clip(self.uncertainty * deviations, -_FARTHEST, _FARTHEST))
        factors = np.exp(-np.outer(changes, [0, *self.rates]))
        spread = self.covariance + np.tensordot(changes[:, None] ** [1, 2], self.spreading, 1)
        return np.asarray(spread * factors[:, :, None] * factors[:, None])

    @property
    def averaged(self) -> np.ndarray:
        """The covariance with s unknown, which is all that a linear fit can use."""
        return np.tensordot(_WEIGHTS, self._at(_NODES), 1)

    def _posterior(self, values: np.ndarray, stds: np.ndarray) -> tuple[float, float, float]:
        """The estimate of t, its mean squared error, and the χ² of the data."""
        sizes, at = np.geomspace(*self.sizes, _SIZES), self._at(_GRID)
        # The prior is on the size of the first y, so that only ratios tell of s. Otherwise a value
        # that is small by chance would pass for strong noise.
        lift = (self.covariance[1, 1] + 1e-300) / (at[:, 1, 1] + 1e-300)
        squared = np.minimum(np.outer(lift, sizes**2), self.sizes[1] ** 2)
        joint = at[:, None] * squared[..., None, None]
        # The floor keeps exact data from making the matrix singular.
        floor = 1e-10 * np.einsum("svii->svi", joint)[..., 1:, None] + 1e-300
        data = joint[..., 1:, 1:] + (stds**2 + floor) * np.eye(len(stds))
        solved = np.linalg.solve(data, np.stack(np.broadcast_arrays(values, joint[..., 0, 1:]), -1))
        squares, means = solved[..., 0] @ values, solved[..., 1] @ values
        variances = joint[..., 0, 0] - np.sum(solved[..., 1] * joint[..., 0, 1:], axis=-1)
        prior = _LOG_PRIOR[:, None] - _RARITY * np.log(sizes)
        weights = softmax(prior - (squares + np.linalg.slogdet(data)[1]) / 2)
        # At the median of s: t grows exponentially with it, so the mean would follow the far tail.
        each = weights.sum(axis=1)
        value = float(
            np.interp(
                0.5, np.cumsum(each) - each / 2, np.sum(weights * means, axis=1) / (each + 1e-300)
            )
        )
        return (
            value,
            float(np.sum(weights * (variances + (means - value) ** 2))),
            float(np.sum(weights * squares)),
        )

    def extrapolate(self, values: np.ndarray, stds: np.ndarray) -> Extrapolated:
        values = values - self.offsets
        value, variance, square = self._posterior(values, stds)
        steps = np.diag(np.maximum(stds, 1e-6 * np.abs(values).max() + 1e-12))
        shifts = [
            self._posterior(values + step, stds)[0] - self._posterior(values - step, stds)[0]
            for step in steps
        ]
        slopes = np.array(shifts) / (2 * steps.diagonal())
        std = float(np.linalg.norm(slopes * stds))
        # Data that fit no decay of the model widen the bias, as far as they exceed their usual χ².
        misfit = max(square / (len(values) + 2 * math.sqrt(2 * len(values))), 1)
        # Any gain may then be at fault, so the value from gain 1 alone is as credible.
        alone = values[0] * self.covariance[0, 1] / (self.covariance[1, 1] + stds[0] ** 2 + 1e-300)
        apart = (1 - 1 / misfit) * (value - alone)
        bias = math.sqrt(max(misfit * variance - std**2, apart**2))
        return Extrapolated(value, std, bias, slopes, misfit > _CLASHING)


def sizes_of(wanted: PauliSum, signal: float) -> tuple[float, float]:
    greatest = float(np.abs(wanted.coefficients).sum())
    return min(max(math.sqrt(signal), _SMALLEST * wanted.norm), greatest), greatest


class Extrapolated(NamedTuple):
    """The ideal value, its errors, its derivative by each measured one, and if those clash."""

    value: float
    std: float
    bias: float
    slopes: np.ndarray
    misfit: bool


class PartDecay(NamedTuple):
    """One part of an observable, carried back through the circuit at several gains.

    Attributes:
        signal: the mean square of the ideal value over the ensemble.
        lost: the share of the operator's squared norm that the engine lost.
        offsets: the mean of each measured operator over all inputs, which a constant cancels.
        on_input: t and each y on the user's own input. They may be stated, but choose nothing.
    """

    decay: Decay
    signal: float
    lost: float
    offsets: np.ndarray
    on_input: np.ndarray

    def scaled(self, factors: np.ndarray) -> PartDecay:
        """The same for each measured operator times its factor."""
        both, decay = np.append(1, factors), self.decay
        pairs = np.outer(both, both)
        decay = decay._replace(
            covariance=decay.covariance * pairs, spreading=decay.spreading * pairs
        )
        return self._replace(
            decay=decay, offsets=self.offsets * factors, on_input=self.on_input * both
        )


def decay_in_window(
    engine: Engine,
    wanted: PauliSum,
    windows: list[Window],
    measured: list[tuple[int, PauliSum]],
    model_error: float,
    state: np.ndarray,
) -> PartDecay:
    """The decay of operators that are each measured in one of `windows`, the first at gain 1."""
    count, square = len(windows), wanted.norm**2
    further = [(k, operator) for k, operator in measured if operator.key != wanted.key]
    features = [*((window, wanted) for window in windows), *((windows[k], o) for k, o in further)]
    images, unseen = engine.compare(wanted, features)
    ensemble, vectors = (
        Ensemble(images, wanted, engine.window),
        np.vstack([images.ideal, images.noisy]),
    )
    gram, overlaps = ensemble.gram(vectors), images.noisy @ images.ideal / square
    # Where the ensemble sees next to nothing of the operator, its decay in norm stands in.
    along = unseen.overlaps / max(unseen.variance, 1e-300)
    faint = np.array([1, *(overlaps + unseen.share * along)])
    gram += _FAINT * square * np.outer(faint, faint)
    gains = [*range(count), *(k for k, _ in further)]
    rates = -np.log(np.clip(gram[0, 1:] / gram[0, 0], 1e-12, None))[gains]
    signal, covariance = gram[0, 0] + unseen.variance * square, gram.copy()
    parallel = np.array([overlap(wanted, operator) / square for _, operator in features])
    if unseen.variance > 1e-12:
        # Each image's lost part is a multiple of the ideal one's, and a rest of its own.
        other = np.maximum(unseen.norms / unseen.variance - along**2, 0)
        so_far, ahead = -np.log(np.clip(along, 1e-12, None))[gains], _FASTER * unseen.ahead * rates
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            shrunk = np.exp(so_far - (so_far + ahead) * math.exp(_SCATTER * node))
            response = [1, *(along * shrunk)]
            covariance += weight * unseen.variance * square * np.outer(response, response)
        # For the observable's own terms that rest is the scatter, which is counted already.
        other = np.maximum(other - parallel**2 * other[gains], 0)
        covariance[1:, 1:] += unseen.variance * square * np.diag(other * np.exp(-2 * ahead))
        rates = -np.log(np.clip(covariance[0, 1:] / signal, 1e-12, None))[gains]
    uncertainty = math.hypot(
        model_error, _LOST_UNCERTAINTY * math.sqrt(unseen.share), _LEAST_UNCERTAINTY
    )
    # The part of O's image that is no multiple of t grows with s, as far as s is the noise's true
    # strength and not a stand-in for what was lost.
    uneven = np.eye(len(gram))[1:] - np.outer(gram[0, 1:] / gram[0, 0], np.eye(len(gram))[0])
    real = (model_error**2 + _LEAST_UNCERTAINTY**2) / uncertainty**2
    growth = np.vstack([0 * uneven[0], real * parallel[:, None] * uneven[gains]])
    spreading = np.array([growth @ gram + gram @ growth.T, growth @ gram @ growth.T])
    later = iter(range(count, len(gains)))
    places = [k if operator.key == wanted.key else next(later) for k, operator in measured]
    rows = [0, *(1 + place for place in places)]
    covariance, spreading = (m[..., rows, :][..., rows] / signal for m in (covariance, spreading))
    decay = Decay(covariance, rates[places], uncertainty, spreading, sizes_of(wanted, signal))
    offsets = vectors[:, ensemble.identity].sum(axis=1, dtype=float)
    on_input = vectors @ images.strings.means(state) - offsets
    return PartDecay(decay, float(signal), unseen.share, offsets[rows[1:]], on_input[rows])
