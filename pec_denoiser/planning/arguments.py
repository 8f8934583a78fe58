"""The arguments of a call, checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.problems import Compilation, Entry, PlanProblem


@dataclass(frozen=True, eq=False)
class Arguments:
    """An experiment as it was asked for: a list of circuits on one backend.

    Making one compiles nothing.

    Attributes:
        fewest_gates: False for a run that was made when each gate was written by its definition.
    """

    entries: list[Entry]
    backend: Backend
    fewest_gates: bool = True

    @classmethod
    def read(
        cls, circuit: QuantumCircuit, observables: Any, backend: Any, options: dict[str, Any]
    ) -> Arguments:
        """One circuit, which is a list of one."""
        entry = Entry(circuit, [] if observables is None else observables, Options.read(options))
        return cls([entry], Backend.of(backend))

    @property
    def options(self) -> Options:
        """The first circuit's. The others' differ in their budget and seed at most."""
        return self.entries[0].options

    def with_options(self, **changes: Any) -> Arguments:
        entries = [e._replace(options=e.options.model_copy(update=changes)) for e in self.entries]
        return replace(self, entries=entries)

    @cached_property
    def compilation(self) -> Compilation:
        return Compilation(self.entries, self.backend, self.fewest_gates)

    @property
    def problems(self) -> list[PlanProblem]:
        return self.compilation.problems
