"""The values of a run."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pec_denoiser._util.files import write_atomically
from pec_denoiser._util.tables import (
    Grid,
    Page,
    as_html,
    as_text,
    counted,
    csv_text,
    factor,
    printable,
    rounded,
    small,
    warned,
    with_error,
)
from pec_denoiser.aliases import JsonObject, PathLike
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.denoisers.problem import NoiseKind
from pec_denoiser.error_budget import ErrorBudget
from pec_denoiser.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Mitigated expectation values. Arrays have one entry for each observable.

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
        method: "sampled", "folded" or "none".
        description: the method with its size, in words.
        seed: the seed that repeats the run on a simulator.
        warnings: what should be known before a value is quoted.
        noise: where the noise model came from: "calibrated", "learned", "published", or "exact" if
            the very model that was fitted was simulated. "unknown" for runs of version 0.1.
        error_budget: the named parts of `stds` and `biases`.
        calibration: what the run measured of the device's noise, or reused.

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

    def to_dict(self) -> JsonObject:
        """The result as `pec-denoiser run --json` prints it.

        Returns:
            Plain numbers and strings, with one entry under "observables" for each.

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
            "observables": [
                {"label": label} | {name: float(column[k]) for name, column in columns.items()}
                for k, label in enumerate(self.labels)
            ],
            "error_budget": {k: part.tolist() for k, part in (self.error_budget or {}).items()},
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
        return csv_text([row | run for row in rows])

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


_RESULT_NOTE = "± is one standard error. The bias is a prediction, and more shots do not lower it."

_NOISE_NOTES: dict[object, list[str]] = {
    "exact": [
        "The noise was known exactly, as no device's is. `imperfect` rehearses the difference."
    ],
    "published": ["The noise was taken from the device's published data, and not measured."],
}


def result_grid(result: Mapping[str, Any]) -> Grid:
    """A row for each observable, with the ideal value if the result has been given one."""
    ideal = any("ideal" in row for row in result["observables"])
    mitigated = result["method"] != "none"
    return Grid(
        ["observable", *["ideal"] * ideal, "noisy", *["mitigated"] * mitigated, "bias", "γ"],
        [
            [
                printable(row["label"]),
                *([rounded(row["ideal"], min(row["std"], 0.001))] if ideal else []),
                with_error(row["raw"], row["raw_std"]),
                *[with_error(row["value"], row["std"])] * mitigated,
                small(row["bias"]),
                factor(row["gamma"]),
            ]
            for row in result["observables"]
        ],
    )


def _result_page(result: Mapping[str, Any]) -> Page:
    cost = f"{counted(result['shots'], 'shot')} in {counted(result['circuits'], 'circuit')}"
    return [
        f"Method: {result['description']}. {cost}, seed {result['seed']}.",
        result_grid(result),
        _RESULT_NOTE,
        *_NOISE_NOTES.get(result.get("noise"), ()),
    ]


def result_text(result: Mapping[str, Any], *, warnings: bool = True) -> str:
    return as_text(warned(_result_page(result), result, warnings))


def result_html(result: Mapping[str, Any]) -> str:
    return as_html(warned(_result_page(result), result))
