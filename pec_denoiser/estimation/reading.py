"""One observable's way from counts to a value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.operators.paulis import PauliSum

#: A value is typical of random inputs up to this many times their root-mean-square one.
_TYPICAL = 3
#: Random inputs hide what a window cuts off. With this share cut off, a special input may not.
_MUCH_UNSEEN = 0.1
_SPECIAL = (
    "{:.0%} of it spreads beyond the fitted window, and its value is far larger than on a random "
    "input. The predicted bias may be too small: raise `window` and see whether the value moves."
)
_CLASH = (
    "its values at the different gains decay in a way that the noise model cannot explain. The "
    "bias is widened for that. Check the model, or raise model_error."
)


@dataclass(frozen=True, eq=False)
class Reading:
    """How one observable is read from the counts, and what was predicted for it."""

    label: str
    wanted: PauliSum
    measured: PauliSum
    gamma: float
    bias: Bias
    #: The standard error that the calibration adds.
    spread: float = 0.0

    #: What is measured at each gain above 1.
    amplified: tuple[PauliSum, ...] = ()
    decay: Decay | None = None

    def conclude(
        self, values: np.ndarray, stds: np.ndarray
    ) -> tuple[float, float, float, str | None]:
        """The value, its standard error, its bias and any doubt, from the mean at each gain."""
        bias, constant = self.bias, self.wanted.constant
        if self.decay is not None:
            found = self.decay.extrapolate(values - constant * (np.arange(len(values)) == 0), stds)
            stated = math.hypot(max(found.bias, bias.own), bias.model)
            return (
                found.value + constant,
                math.hypot(found.std, self.spread),
                stated,
                _CLASH if found.misfit else None,
            )
        value, std = float(values.sum()), math.hypot(*stds, self.spread)
        size, stated = abs(value - constant), bias.stated(abs(value - constant))
        if size > _TYPICAL * math.hypot(max(bias.signal, bias.size), std):
            # The counts may come from another input than the planned one. A GHZ parity is next to
            # zero on most inputs; on the right one it is 1, and feels the whole error in scale.
            stated = max(stated, size * abs(bias.scale_error) / max(1 + bias.scale_error, 0.1))
        special = bias.unseen > _MUCH_UNSEEN and size > _TYPICAL * math.hypot(bias.signal, std)
        return value, std, stated, _SPECIAL.format(bias.unseen) if special else None

    def to_json(self) -> dict[str, Any]:
        content = {
            "label": self.label,
            "wanted": self.wanted.to_dict(),
            "measured": self.measured.to_dict(),
            "gamma": self.gamma,
            "bias": self.bias._asdict(),
        }
        if self.amplified or self.decay:
            content |= {
                "amplified": [o.to_dict() for o in self.amplified],
                "decay": self.decay and self.decay.to_json(),
            }
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any], width: int) -> Reading:
        terms = (content["wanted"], content["measured"], *content.get("amplified", ()))
        wanted, measured, *amplified = (PauliSum.from_dict(each, width) for each in terms)
        decay = Decay.from_json(content["decay"]) if content.get("decay") else None
        return cls(
            content["label"],
            wanted,
            measured,
            content["gamma"],
            Bias(**content["bias"]),
            0.0,
            tuple(amplified),
            decay,
        )
