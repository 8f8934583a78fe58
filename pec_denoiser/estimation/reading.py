"""One observable's way from its measured means to a value, and the one sum of its errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import scipy.sparse

from pec_denoiser._util.records import NOT_STORED, StoredAs
from pec_denoiser.calibration.design import LearnedNoise
from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.operators.paulis import PauliSum

#: A value is typical of random inputs up to this many times their root-mean-square one: 3σ.
_TYPICAL = 3
#: Random inputs hide what a window cuts off. With this share cut off, a special input may not. It
#: decides on a warning, and moves no number.
_MUCH_LOST = 0.1
#: No less of the signal than this counts as restored, which keeps the bias of a lost one finite.
_LEAST_RESTORED = 0.1

_SPECIAL = (
    "{:.0%} of it spreads beyond the fitted window, and its value is far larger than on a random "
    "input. The predicted bias may be too small: raise `window` and see whether the value moves."
)
_CLASH = (
    "its values at the different gains decay in a way that the noise model cannot explain. The "
    "bias is widened for that. Check the model, or raise model_error."
)

Operator = Annotated[
    PauliSum,
    StoredAs(lambda o: [o.to_dict(), o.width], lambda stored: PauliSum.from_dict(*stored)),
]


class Value(NamedTuple):
    """A mitigated value, and a warning about it if there is one.

    Attributes:
        errors: the parts of its `ErrorBudget`.
        slopes: its derivative by the mean at each gain.
        signed: its part in each bias that has a known sign, and is common to all values.
    """

    value: float
    errors: dict[str, float]
    slopes: np.ndarray
    signed: list[float]
    warning: str | None


class RateSlopes(NamedTuple):
    """∂value/∂rate on the user's input, as one column, and the calibration that has the rates."""

    noise: LearnedNoise
    slopes: scipy.sparse.csc_array


@dataclass(frozen=True, eq=False)
class Reading:
    """How one observable of one circuit is read from the counts, and what was predicted for it.

    Attributes:
        measured: the operator that stands for `wanted` at each gain, from 1 up.
        circuit: the number of its circuit in the experiment.
        precision: the standard error that was asked for, if one was.
        calibration_std: the standard error that the calibration adds.
        calibration_bias: the bias from what the calibration cannot learn.
        rates: how the value depends on the calibration, once that is known.
    """

    label: str
    wanted: Operator
    measured: list[Operator]
    gamma: float
    bias: Bias
    decay: Decay | None = None
    circuit: int = 0
    precision: float | None = None
    calibration_std: float = 0.0
    calibration_bias: float = 0.0
    rates: Annotated[RateSlopes | None, NOT_STORED] = None

    def errors(self, std: float, size: float = 0.0, left: float | None = None) -> dict[str, float]:
        """The parts of the value's `ErrorBudget`, for a plan and a result alike.

        Args:
            std: the standard error from the value's own shots.
            size: the size of the value, once it is measured.
            left: the bias that the fit leaves, if the data tell more of it than the typical one.
        """
        bias = self.bias
        left = max(bias.typical if left is None else left, abs(bias.on_input))
        cut, size = min(bias.truncation, left), max(bias.signal, bias.input_value, size)
        return {
            "shots": std,
            "calibration": self.calibration_std,
            "fit": math.sqrt((left - cut) * (left + cut)),
            "truncation": math.hypot(cut, bias.lost_error * size),
            "noise_model": math.hypot(
                bias.ambiguity, bias.strength_error * size, self.calibration_bias
            ),
        }

    def value(self, means: np.ndarray, stds: np.ndarray) -> Value:
        """From the mean of what is measured at each gain, and its standard error."""
        bias, constant = self.bias, self.wanted.constant
        if self.decay is not None:
            found = self.decay.extrapolate(means - constant * (np.arange(len(means)) == 0), stds)
            errors = self.errors(found.std, left=found.bias)
            signed, warning = (
                self._signed(found.value, found.bias),
                _CLASH if found.misfit else None,
            )
            return Value(found.value + constant, errors, found.slopes, signed, warning)
        value, std = float(means.sum()), math.hypot(*stds)
        size, left = abs(value - constant), bias.typical
        usual = _TYPICAL * math.hypot(bias.signal, std, self.calibration_std)
        if size > max(usual, _TYPICAL * math.hypot(bias.input_value, std, self.calibration_std)):
            # The counts may come from another input than the planned one. A GHZ parity is next to
            # zero on most inputs; on the right one it is 1, and feels the whole error in scale.
            restored = max(1 + bias.scale_error, _LEAST_RESTORED)
            left = max(left, size * abs(bias.scale_error) / restored)
        special = bias.lost > _MUCH_LOST and size > usual
        warning = _SPECIAL.format(bias.lost) if special else None
        signed = self._signed(value - constant, left if left > bias.typical else 0.0)
        return Value(value, self.errors(std, size, left), np.ones(len(means)), signed, warning)

    def _signed(self, value: float, scaling: float) -> list[float]:
        """The bias on the user's input, and those that stretch all values alike.

        Args:
            scaling: the size of a bias that the fit leaves, if it is such a stretch.
        """
        bias = self.bias
        beyond = math.sqrt(max(scaling**2 - bias.on_input**2, 0))
        stretch = beyond * value / max(abs(value), bias.signal, 1e-300)
        return [bias.on_input, stretch, bias.lost_error * value, bias.strength_error * value]
