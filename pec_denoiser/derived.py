"""A function of a result's values, with its errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pec_denoiser._util.tables import Grid, Page, as_html, as_text, small, with_error
from pec_denoiser.correlations import Correlations, Directions, covariance_of, drawn
from pec_denoiser.errors import InputError, warn

#: Slopes are taken over this share of each error: wide enough that the tolerance of a fit inside
#: the function does not show, and narrow enough that its curvature does not.
_STEP = 0.05
#: So many draws test whether the function is linear. They tell the rest to about 15%.
_TRIALS = 64
#: A function is sampled if the rest is over this share of its linear error. Below that, the rest
#: adds 1% to the error, and moves its 95% interval by a fifth of it at most.
_CURVED = 0.15
#: So many draws give the width of a 95% interval to about 2%.
_DRAWS = 4000
#: The central 95.4%, which spans four standard errors of a Gaussian, and the median.
_QUANTILES = (0.02275, 0.5, 0.97725)


@dataclass(frozen=True, eq=False)
class Derived:
    """What `Result.derive` gives. Each array has the shape of the function's answer, or (1,).

    Attributes:
        values: the function of the mitigated values.
        stds: their standard errors, with all correlations.
        biases: the predicted systematic errors, likewise.
        covariance: that of `values.ravel()`. Its diagonal is `stds²`.
        sampled: where the function is far from linear over the error bars. There ±2 `stds` is as
            wide as the central 95% of its values on random draws, and the shift of their median
            counts as a bias.

    Example:
        >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> result = mitigate(circuit, ["Z0", "Z1"], depolarizing(0.05), shots=10**6, seed=1)
        >>> staggered = result.derive(lambda z: (z[0] - z[1]) / 2)
        >>> print(f"{staggered.values[0]:.2f} ± {staggered.stds[0]:.3f}")
        0.36 ± 0.001
    """

    values: np.ndarray
    stds: np.ndarray
    biases: np.ndarray
    covariance: np.ndarray
    sampled: np.ndarray

    def __str__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def _page(self) -> Page:
        rows = [
            [
                ", ".join(map(str, at)),
                with_error(self.values.item(at), self.stds.item(at)),
                small(self.biases.item(at)),
                "sampled" if self.sampled[at] else "linear",
            ]
            for at in np.ndindex(self.values.shape)
        ]
        return [Grid(["index", "value", "bias", "errors"], rows)]


def derive(
    function: Callable[[np.ndarray], ArrayLike],
    values: np.ndarray,
    stds: np.ndarray,
    biases: np.ndarray,
    correlations: Correlations,
) -> Derived:
    """`function` at `values`, with their errors carried through it. The draws are seeded."""
    centre = _checked(function, values)
    flat, stds, biases = values.ravel(), stds.ravel(), biases.ravel()

    def changes(shifts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """How the answer moves for each row of shifts. It is NaN where the function fails."""
        found = np.full((len(shifts), centre.size), np.nan)
        for row, shift in zip(found, shifts, strict=True):
            moved = flat.copy()
            moved[chosen] += shift
            row[:] = _answer(function, moved.reshape(values.shape), centre.size) - centre.ravel()
        return found

    steps = _STEP * np.hypot(stds, biases)
    uncertain = np.flatnonzero(steps)
    sides = np.reshape(
        [changes(np.array([steps[k], -steps[k]]), k) for k in uncertain[:, None]],
        (-1, 2, centre.size),
    )
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * steps[uncertain, None])
    # A function that is flat in every value here, as a maximum or a threshold may be, can still
    # move over a whole error bar. So all values are drawn, and not only those with a slope.
    errors, rng = correlations.errors(stds, biases, uncertain), np.random.default_rng(0)
    covariance, bias_squares = (_through(causes, np.nan_to_num(slopes)) for causes in errors)
    spread, bias = np.sqrt(covariance.diagonal()), np.sqrt(bias_squares.diagonal())

    shifts = drawn([*errors.statistical, *errors.systematic], _TRIALS, rng)
    rest = np.sqrt(np.mean((changes(shifts, uncertain) - shifts @ slopes) ** 2, axis=0))
    rounding = 1e-12 * np.abs(centre.ravel())
    curved = ~(rest <= _CURVED * np.hypot(spread, bias) + rounding)
    if curved.any():
        statistical, systematic = (
            np.vstack([changes(drawn(causes, 100, rng), uncertain) for _ in range(_DRAWS // 100)])
            for causes in errors
        )
        (width, shift), (bias_width, bias_shift) = map(_interval, (statistical, systematic))
        spread = np.where(curved, width, spread)
        bias = np.where(curved, np.linalg.norm([shift, bias_width, bias_shift], axis=0), bias)
        covariance = _with_stds(statistical, spread)
        if (failed := np.isnan(statistical).any(axis=1).mean()) > 1 - _QUANTILES[2]:
            message = (
                f"The function fails or is not finite for {failed:.0%} of the values within the "
                "error bars. Its errors are those of the rest, and may be too small."
            )
            warn([message])
    shape = centre.shape
    return Derived(
        centre, spread.reshape(shape), bias.reshape(shape), covariance, curved.reshape(shape)
    )


def _checked(function: Callable[[np.ndarray], ArrayLike], values: np.ndarray) -> np.ndarray:
    """The answer at the values themselves. An error of the function's own reaches the user."""
    if not callable(function):
        raise InputError(
            f"`derive` was given a {type(function).__name__}. Pass a function of the values, such "
            "as numpy.mean."
        )
    given = function(values.copy())
    try:
        answer = np.atleast_1d(np.asarray(given)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        answer = np.zeros(0)
    if not answer.size or not np.isfinite(answer).all():
        raise InputError(
            f"The function gave {given!r:.80} for the mitigated values. It must give a finite real "
            "number, or a list of them."
        )
    return answer


def _answer(
    function: Callable[[np.ndarray], ArrayLike], values: np.ndarray, size: int
) -> np.ndarray:
    """The answer at values that the user never sees, where a fit or a logarithm may well fail."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            answer = np.asarray(function(values), float).reshape(size)
    except (ArithmeticError, RuntimeError, ValueError):
        return np.full(size, np.nan)
    return np.where(np.isfinite(answer), answer, np.nan)


def _through(causes: Sequence[Directions], slopes: np.ndarray) -> np.ndarray:
    """The covariance of a linear function."""
    return covariance_of([each @ slopes for each in causes])


def _interval(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, a quarter of the width of its central 95%, and its median."""
    with warnings.catch_warnings(action="ignore"):  # Of a column that is NaN throughout.
        low, middle, high = np.nanquantile(changes, _QUANTILES, axis=0)
    return np.nan_to_num((high - low) / 4, nan=np.inf), np.nan_to_num(middle)


def _with_stds(changes: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """The covariance that has the correlations of the draws, their far tails aside."""
    clipped = np.nan_to_num(np.clip(changes, -4 * stds, 4 * stds))
    clipped -= clipped.mean(axis=0)
    norms = np.linalg.norm(clipped, axis=0)
    covariance = covariance_of(
        [clipped * np.nan_to_num(stds, posinf=0) / np.where(norms, norms, 1)]
    )
    np.fill_diagonal(covariance, stds**2)
    return covariance
