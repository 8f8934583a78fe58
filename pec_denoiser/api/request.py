"""The arguments of a call, checked, and what tells one job from another."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.api.options import DEFAULT_SHOTS, Options
from pec_denoiser.api.problem import Problem, pose
from pec_denoiser.denoiser.provenance import check_match, projection
from pec_denoiser.denoiser.table import table_of
from pec_denoiser.execution.delivery import Delivery
from pec_denoiser.execution.snapshots import has_own_noise
from pec_denoiser.model.device import Backend
from pec_denoiser.model.observables import Observable, observables_on
from pec_denoiser.model.physical import final_qubits
from pec_denoiser.model.source import read_steps
from pec_denoiser.sampling.program import Program

#: Options that say where and how a run is computed, not what it is.
_INCIDENTAL = ("cluster", "max_shots", "route")


@dataclass(frozen=True, eq=False)
class Request:
    """What `mitigate` was asked for. Making one compiles nothing."""

    circuit: QuantumCircuit
    observables: Any
    backend: Backend
    options: Options
    delivery: Delivery

    @classmethod
    def read(
        cls, circuit: QuantumCircuit, observables: Any, backend: Any, options: dict[str, Any]
    ) -> Request:
        delivery, rest = Delivery.split(options)
        checked = Options.read(rest)
        backend = Backend.of(backend)
        return cls(circuit, [] if observables is None else observables, backend, checked, delivery)

    @cached_property
    def problem(self) -> Problem:
        """The problem, whose denoiser, if one is given, belongs to its circuit."""
        problem = pose(self.circuit, self.observables, self.backend, self.options)
        if self.options.denoiser is not None:
            check_match(table_of(self.options.denoiser).fitted_for, problem.compiled)
        return problem

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Equal for the same job, even after the device is calibrated anew."""
        circuit = circuit_digest(self.circuit)
        observables = observables_on(self.circuit, self.observables)
        found = identity_of(circuit, observables, self.backend.name, self.options)
        return found | ({"noise": "learned"} if has_own_noise(self.backend) else {})


def identity_of(
    circuit: str, observables: list[Observable], backend: str, options: Options
) -> dict[str, Any]:
    plain, opaque = plain_options(options)
    found = {name: value for name, value in plain.items() if name not in _INCIDENTAL}
    found |= {name: "given" for name in opaque if name not in _INCIDENTAL}
    if options.denoiser is not None:
        found["denoiser"] = digest(table_of(options.denoiser).model_dump(exclude_defaults=True))
    if found.get("shots") == DEFAULT_SHOTS:
        del found["shots"]
    terms = [sorted(operator.to_dict().items()) for _, operator in observables]
    return {"circuit": circuit, "observables": digest(terms), "backend": backend, **found}


def plain_options(options: Options) -> tuple[dict[str, Any], list[str]]:
    """The options that differ from their defaults: those that JSON holds, and the others' names."""
    plain, opaque = {}, []
    for name, field in Options.model_fields.items():
        value = getattr(options, name)
        if value is None or name == "cluster":
            continue
        try:
            value = json.loads(json.dumps(value))
        except TypeError:
            opaque.append(name)
        else:
            if value != field.default:
                plain[name] = value
    return plain, opaque


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def circuit_digest(circuit: QuantumCircuit) -> str:
    """A digest of a circuit with its input state, blind to rounding in the last digits."""
    steps = read_steps(circuit)
    found = hashlib.sha256(repr((circuit.num_qubits, final_qubits(circuit))).encode())
    for step in steps:
        numbers = np.array(step.operation.params, complex).ravel().view(float)
        unit = step.operation.unit if step.name == "delay" else ""
        # The odd scale keeps round numbers away from the edges of the rounding.
        scale = 9.87654321e14 if unit == "s" else 9.87654321e8
        found.update(repr((step.name, step.qubits, unit)).encode())
        found.update((np.rint(numbers * scale) + 0.0).astype("<f8").tobytes())
    return found.hexdigest()[:16]


def signature(program: Program) -> list[float]:
    """Numbers that change with any channel that runs, and can be compared despite rounding."""
    gates = sum(
        projection(block.noisy, place + sum((k + 1) * q for k, q in enumerate(block.qubits)) / 7)
        for place, block in enumerate(program.blocks())
    )
    compiled = program.compiled
    qubits = projection(np.array(compiled.device.qubits, float), 0)
    return [float(gates), projection(compiled.readout.bit_one, 0), qubits]
