"""A job file: one TOML file that names a circuit, a backend, a denoiser and a budget."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.files import read_text
from pec_denoiser.model.noise import depolarizing
from pec_denoiser.model.trotter import trotter_circuit


@dataclass(frozen=True, eq=False)
class Job:
    """A job's content, and the folder that its paths are relative to."""

    content: dict[str, Any]
    folder: Path

    @classmethod
    def load(cls, path: Path) -> Job:
        return cls(tomllib.loads(read_text(path, "job file")), path.parent)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        return trotter_circuit(**self.content["circuit"])

    @cached_property
    def backend(self) -> Any:
        return depolarizing(self.content["backend"]["depolarizing"])

    @cached_property
    def observables(self) -> list[Any] | None:
        """What `mitigate` takes as observables; None if the job has none."""
        return self.content.get("estimate", {}).get("observables")

    @cached_property
    def options(self) -> dict[str, Any]:
        """The keyword arguments for `mitigate` and `plan`."""
        found = {**self.content.get("denoiser", {}), **self.content.get("estimate", {})}
        found.pop("observables", None)
        if "table" in found:
            found["denoiser"] = Denoiser.load(self.folder / found.pop("table"))
        return found | {"seed": self.content.get("seed")}
