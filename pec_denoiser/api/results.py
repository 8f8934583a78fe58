"""The values of a run."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pec_denoiser.api import display
from pec_denoiser.errors import InputError
from pec_denoiser.files import write_atomically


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

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and strings, as `pec-denoiser run --json` prints them."""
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
            "observables": [
                {"label": label} | {name: float(column[k]) for name, column in columns.items()}
                for k, label in enumerate(self.labels)
            ],
            "warnings": list(self.warnings),
        }

    def to_json(self) -> str:
        """`to_dict` as JSON text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_csv(self) -> str:
        """A row for each observable. A label that would start a formula gets a ' before it."""
        content = self.to_dict()
        run = {key: content[key] for key in ("method", "shots", "seed")}
        run["warnings"] = " ".join(self.warnings)
        rows = [row | {"label": " ".join(row["label"].split())} for row in content["observables"]]
        return display.csv_text([row | run for row in rows])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write CSV or JSON, as the name's ending says."""
        writers = {".csv": self.to_csv, ".json": self.to_json}
        if (ending := Path(path).suffix.lower()) not in writers:
            raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .json.")
        write_atomically(path, writers[ending]())

    def __str__(self) -> str:
        return display.result_text(self.to_dict())

    def _repr_html_(self) -> str:
        return display.result_html(self.to_dict())
