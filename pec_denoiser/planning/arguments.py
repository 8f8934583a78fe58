"""The arguments of a call, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.problems import Compilation, Entry, PlanProblem
from pec_denoiser.result import Points


@dataclass(frozen=True, eq=False)
class Arguments:
    """An experiment as it was asked for: a list of circuits on one backend.

    Making one compiles nothing.

    Attributes:
        points: what tells the circuits of a series apart. They share a total of `shots`. Without
            points, each circuit has a budget of its own.
        fewest_gates: False for a run that was made when each gate was written by its definition.
    """

    entries: list[Entry]
    backend: Backend
    points: Points | None = None
    fewest_gates: bool = True

    @classmethod
    def read(
        cls,
        circuits: Any,
        observables: Any,
        backend: Any,
        options: dict[str, Any],
        points: Points | None = None,
    ) -> Arguments:
        """One circuit, which is a list of one, or a series of them with the same observables."""
        checked, wanted = Options.read(options), [] if observables is None else observables
        if not isinstance(circuits, Iterable) or isinstance(
            circuits, QuantumCircuit | str | Mapping
        ):
            return cls([Entry(circuits, wanted, checked)], Backend.of(backend))
        if not (entries := [Entry(circuit, wanted, checked) for circuit in circuits]):
            raise InputError("The list of circuits is empty. Give at least one.")
        points = points or Points("circuit", list(range(len(entries))))
        return cls(entries, Backend.of(backend), points)

    @property
    def options(self) -> Options:
        """The first circuit's. The others' differ in their budget and seed at most."""
        return self.entries[0].options

    def with_options(self, **changes: Any) -> Arguments:
        entries = [e._replace(options=e.options.model_copy(update=changes)) for e in self.entries]
        return replace(self, entries=entries)

    @cached_property
    def compilation(self) -> Compilation:
        return Compilation(self.entries, self.backend, self.fewest_gates, bool(self.points))

    @property
    def problems(self) -> list[PlanProblem]:
        return self.compilation.problems
