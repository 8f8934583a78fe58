"""The arguments of a call, checked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit

from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.noise.backend import Backend
from pec_denoiser.options import Options
from pec_denoiser.planning.calibrating import problem_for


@dataclass(frozen=True, eq=False)
class Arguments:
    """What `mitigate` was asked for. Making one compiles nothing."""

    circuit: QuantumCircuit
    observables: Any
    backend: Backend
    options: Options

    @classmethod
    def read(
        cls, circuit: QuantumCircuit, observables: Any, backend: Any, options: dict[str, Any]
    ) -> Arguments:
        checked = Options.read(options)
        backend = Backend.of(backend)
        return cls(circuit, [] if observables is None else observables, backend, checked)

    @cached_property
    def problem(self) -> Problem:
        return problem_for(self.circuit, self.observables, self.backend, self.options)
