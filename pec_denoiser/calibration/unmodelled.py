"""The bias from noise that no choice of a calibration's rates describes."""

import math

import numpy as np

from pec_denoiser.noise.prior import EXCESS, Prior
from pec_denoiser.noise.rates import RateModel

#: The strength of one-qubit noise depends a little on the gate, which no Clifford circuit shows.
#: This floor is an assumption. benchmarks/rehearsal.py measures how often the error bars then hold.
_LEAST_MISFIT = 0.005
#: So do its axes. If a pulse's error is split at random among X, Y and Z, two of them differ by 0.4
#: of it. Over a gate's two pulses, in a circuit where every second gate exchanges X and Y, that
#: misplaces this share of the gate's error.
_MISPLACED = 0.2
#: Where parts of a layer share its rates, the crosstalk of the gates that are left out is
#: misjudged. On imperfect devices that is 2% to 4% of the noise, which the check often misses.
_SHARED_MISFIT = 0.03
#: The twirl of a fractional gate flips both qubits together, so their phase errors stay correlated,
#: which the model cannot describe. Stray phases of 0.02 make that 3% of an error of 0.007.
_FRACTIONAL_MISFIT = 0.03


def unmodelled(
    prior: Prior, rates: np.ndarray, slopes: np.ndarray, misfit: float = 0.0, drifted: float = 0.0
) -> np.ndarray:
    """How far each column moves with each kind of noise that no choice of the rates describes.

    Args:
        misfit: the share of the layers' noise that the check circuits found misjudged.
        drifted: the share that is misjudged because it changed during the run.
    """
    share = math.hypot(max(misfit, _least_misfit(prior.model)), drifted)
    effect = _layers_effect(prior.model, rates, slopes)
    return np.vstack([share * effect, _gate_dependence(prior, rates, slopes)])


def _least_misfit(model: RateModel) -> float:
    if model.fractional:
        return _FRACTIONAL_MISFIT
    return _SHARED_MISFIT if () in model.layers else _LEAST_MISFIT


def _layers_effect(model: RateModel, rates: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How far the Pauli noise of the layers moves the value of each column, to first order."""
    layers = np.append(np.arange(model.preparation[0]), model.entries())
    return np.asarray(rates[layers] @ slopes[layers])


def _gate_dependence(prior: Prior, rates: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How far each column may be off because a pulse's X and Y errors differ.

    The Z rotations around the pulses turn these into each other, by other angles in the circuit
    than in the calibration, and no twirl undoes that. So in each layer, a share of a qubit's
    one-qubit error may be X where Y was learned. That error exceeds the published one as the
    layers' does.
    """
    model, columns = prior.model, slopes.shape[1]
    layers = slice(model.preparation[0])
    excess = EXCESS * rates[layers].sum() / prior.means[layers].sum() if model.layers else 0.0
    by_layer = slopes[layers].reshape(len(model.layers), model.per_layer, columns)
    x, y = by_layer[:, : 3 * model.width : 3], by_layer[:, 1 : 3 * model.width : 3]
    moved = _MISPLACED * excess * prior.rotations[:, None] * (x - y)
    return np.asarray(moved.reshape(-1, columns))
