"""One observable's way from counts to a value."""

from __future__ import annotations

from dataclasses import dataclass

from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.operators.paulis import PauliSum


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
