"""The values of a run."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pec_denoiser._util.files import write_atomically
from pec_denoiser._util.long_form import along, only
from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.tables import csv_text
from pec_denoiser.aliases import JsonObject, PathLike
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.correlations import Correlations
from pec_denoiser.denoisers.problem import NoiseKind
from pec_denoiser.derived import Derived, derive
from pec_denoiser.error_budget import ErrorBudget
from pec_denoiser.errors import InputError
from pec_denoiser.result_tables import result_html, result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Points(NamedTuple):
    """What tells the circuits of a series apart, such as ("time", [0.1, 0.2])."""

    name: str
    values: list[int | float | str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Mitigated expectation values. Arrays have one entry for each observable.

    For a list of circuits they have the shape (circuits, observables).

    Attributes:
        labels: the observables' names.
        values: the mitigated values.
        stds: their standard errors, from the shots themselves. They do not hold the bias.
        biases: the predicted systematic error, which no number of shots removes: a
            root-mean-square over random product inputs under the noise model, not a bound.
        raw_values: the values without any mitigation.
        raw_stds: their standard errors.
        gammas: the factor by which mitigation raised the standard error.
        shots: all shots spent, those for the raw values included.
        circuits: how many distinct circuits ran.
        method: "sampled", "folded" or "none". In a series, that of the last mitigated circuit.
        description: the method with its size, in words.
        seed: the seed that repeats the run on a simulator.
        warnings: what should be known before a value is quoted.
        noise: where the noise model came from: "calibrated", "learned", "published", or "exact" if
            the very model that was fitted was simulated. "unknown" for runs of version 0.1.
        error_budget: the named parts of `stds` and `biases`.
        calibration: what the run measured of the device's noise, or reused.
        points: for a list of circuits, a `name` and the `values` that tell them apart.

    Example:
        >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
        >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
        >>> print(f"{result.labels[0]} = {result.values[0]:.2f} ± {result.stds[0]:.3f}")
        Z0 = 0.36 ± 0.001
    """

    labels: tuple[str, ...]
    values: np.ndarray
    stds: np.ndarray
    biases: np.ndarray
    raw_values: np.ndarray
    raw_stds: np.ndarray
    gammas: np.ndarray
    shots: int
    circuits: int
    method: str
    description: str
    seed: int
    warnings: tuple[str, ...]
    noise: NoiseKind = "unknown"
    error_budget: ErrorBudget | None = None
    calibration: Calibration | None = None
    points: Points | None = None
    correlations: Correlations | None = field(default=None, repr=False)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of `values.ravel()`. Its diagonal is `stds²`, and it holds no bias.

        Values are correlated through the shots that they share, and through one calibration.
        """
        size = self.values.size
        require_memory(24 * size**2, f"The covariance of {size:,} values", "Use `derive` instead")
        return self._correlations.covariance(self.stds.ravel(), np.arange(size))

    def derive(self, function: Callable[[np.ndarray], ArrayLike]) -> Derived:
        """A function of the values, such as an average, a correlator or a fit, with its errors.

        Standard errors and biases go through it with their correlations. Where it is far from
        linear over the error bars, as a ratio with a small denominator is, they are sampled.

        Args:
            function: takes an array like `values`, and gives a number or a list. It is called
                twice for each value, and some thousand times more if it has to be sampled.

        Returns:
            Its `values`, `stds` and `biases`, each at least one-dimensional.

        Raises:
            InputError: if the function does not give finite real numbers.

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuits = [trotter_circuit(2, 0.1 * n, n, state="neel") for n in (1, 2, 3)]
            >>> result = mitigate(circuits, "Z0", depolarizing(0.05), shots=10**6, seed=1)
            >>> average = result.derive(lambda values: values.mean())
            >>> print(f"{average.values[0]:.2f} ± {average.stds[0]:.3f}")
            0.66 ± 0.001
        """
        return derive(function, self.values, self.stds, self.biases, self._correlations)

    @property
    def _correlations(self) -> Correlations:
        return self.correlations or Correlations.none(self.values.size)

    def plot(
        self,
        observables: str | int | Sequence[str | int] | None = None,
        *,
        x: ArrayLike | None = None,
        xlabel: str | None = None,
    ) -> Figure:
        """Draw the mitigated and the noisy values. The bars hold the standard error and the bias.

        A series has a panel with a curve for each observable, and beyond 24 of them colour maps.

        Args:
            observables: the labels or the indices of those to draw; by default all.
            x: for a series, where each circuit stands, such as its time; by default `points`.
            xlabel: the name of that axis.

        Returns:
            A Matplotlib figure, to `savefig` or `show`. Its `axes` can be drawn on.

        Raises:
            InputError: for an unknown observable, or an `x` that does not match the circuits.

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuits = [trotter_circuit(2, 0.1 * n, n, state="neel") for n in (1, 2, 3)]
            >>> result = mitigate(circuits, ["Z0", "Z1"], depolarizing(0.05), seed=1)
            >>> result.plot("Z0", x=[0.1, 0.2, 0.3], xlabel="time").axes[0].get_title()
            'Z0'
        """
        from pec_denoiser.drawing.curves import figure_of

        content = along(self.to_dict(), x, xlabel)
        return figure_of(content if observables is None else only(content, observables))

    def to_dict(self) -> JsonObject:
        """The result as `pec-denoiser run --json` prints it.

        Returns:
            Plain numbers and strings, with one entry under "observables" for each. A series has
            one for each circuit and observable, with the index of its "circuit" into "points".

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
            >>> list(result.to_dict()["observables"][0])
            ['label', 'value', 'std', 'bias', 'raw', 'raw_std', 'gamma']
        """
        columns = {
            "value": self.values,
            "std": self.stds,
            "bias": self.biases,
            "raw": self.raw_values,
            "raw_std": self.raw_stds,
            "gamma": self.gammas,
        }
        return {
            "method": self.method,
            "description": self.description,
            "shots": self.shots,
            "circuits": self.circuits,
            "seed": self.seed,
            "noise": self.noise,
            **({"points": self.points._asdict()} if self.points else {}),
            "observables": long_form(self.labels, {k: c.tolist() for k, c in columns.items()}),
            "error_budget": {
                k: part.ravel().tolist() for k, part in (self.error_budget or {}).items()
            },
            "warnings": list(self.warnings),
        }

    def to_json(self) -> str:
        """The result as JSON.

        Returns:
            The text of `to_dict`.

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
            >>> result.to_json().splitlines()[1]
            '  "method": "folded",'
        """
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_csv(self) -> str:
        """The result as a table for a spreadsheet.

        Returns:
            CSV with a row for each observable. A label that would start a formula gets a ' first.
            A series has these rows for each circuit, and they begin with its index and its point.

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
            >>> result.to_csv().splitlines()[0]
            'label,value,std,bias,raw,raw_std,gamma,method,shots,seed,warnings'
        """
        content = self.to_dict()
        run = {key: content[key] for key in ("method", "shots", "seed")}
        run["warnings"] = " ".join(self.warnings)
        rows = [row | {"label": " ".join(row["label"].split())} for row in content["observables"]]
        if self.points is None or self.points == ("circuit", list(range(len(self.values)))):
            return csv_text([row | run for row in rows])
        name, points = self.points
        column = "point" if name in rows[0] | run else name
        return csv_text(
            [{"circuit": r["circuit"], column: points[r["circuit"]]} | r | run for r in rows]
        )

    def save(self, path: PathLike) -> None:
        """Write the result to a file.

        Args:
            path: a name that ends in .csv or .json, which picks the format.

        Raises:
            InputError: for another ending, or if the file cannot be written.

        Example:
            >>> from pec_denoiser import depolarizing, mitigate, trotter_circuit
            >>> circuit = trotter_circuit(2, time=0.3, steps=4, state="neel")
            >>> result = mitigate(circuit, "Z0", depolarizing(0.05), shots=10**6, seed=1)
            >>> from pathlib import Path
            >>> result.save("values.json")
            >>> Path("values.json").read_text() == result.to_json()
            True
        """
        writers = {".csv": self.to_csv, ".json": self.to_json}
        if (ending := Path(path).suffix.lower()) not in writers:
            raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json.")
        write_atomically(path, writers[ending]())

    def __str__(self) -> str:
        return result_text(self.to_dict())

    def _repr_html_(self) -> str:
        return result_html(self.to_dict())


def long_form(labels: Sequence[str], columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """A row for each observable. Columns with a list for each circuit give the rows a "circuit"."""
    first = next(iter(columns.values()))
    if isinstance(first[0], list):
        each = (long_form(labels, {n: c[k] for n, c in columns.items()}) for k in range(len(first)))
        return [{"circuit": k} | row for k, rows in enumerate(each) for row in rows]
    return [
        {"label": label} | {name: column[k] for name, column in columns.items()}
        for k, label in enumerate(labels)
    ]
