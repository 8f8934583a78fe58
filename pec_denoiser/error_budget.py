"""Where the error of each value comes from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorBudget(Mapping[str, np.ndarray]):
    """The named parts of each value's error, which add in quadrature. It also works as a dict.

    The first two make up `stds`, and shrink with more shots. The other three make up `biases`.

    Attributes:
        shots: the noise of the shots, twirls and random draws that measure the value.
        calibration: the noise of the shots that measure the device's noise.
        fit: what the denoiser does not undo of the noise that it was fitted to.
        truncation: what the fit could not see, because the operator outgrew its window or strings.
        noise_model: how far the true noise may be from the fitted one.

    Example:
        >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> result = mitigate(circuit, "Z0", depolarizing(0.05), seed=1)
        >>> max(result.error_budget, key=lambda name: result.error_budget[name][0])
        'shots'
    """

    shots: np.ndarray
    calibration: np.ndarray
    fit: np.ndarray
    truncation: np.ndarray
    noise_model: np.ndarray

    @property
    def stds(self) -> np.ndarray:
        """The standard errors."""
        return np.hypot(self.shots, self.calibration)

    @property
    def biases(self) -> np.ndarray:
        """The systematic errors."""
        return np.hypot(np.hypot(self.fit, self.truncation), self.noise_model)

    def reshaped(self, shape: tuple[int, ...]) -> ErrorBudget:
        return ErrorBudget(**{name: part.reshape(shape) for name, part in self.items()})

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


def joined(budgets: Sequence[Mapping[str, np.ndarray | float]]) -> ErrorBudget:
    """One budget with the values of all, one after the other."""
    return ErrorBudget(**{name: np.hstack([each[name] for each in budgets]) for name in budgets[0]})
