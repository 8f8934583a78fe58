"""What tells one job from another, so that a directory never mixes the shots of two."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.physical import final_qubits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.provenance import projection
from pec_denoiser.denoisers.table import to_table
from pec_denoiser.execution.confirmation import Delivery
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import DEFAULT_SHOTS, Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.runs.snapshots import has_own_noise

#: Options that say where and how a run is computed, not what it is.
_INCIDENTAL = ("cluster", "max_shots", "route")


def identity_of(arguments: Arguments) -> dict[str, Any]:
    """Equal for the same job, even after the device is calibrated anew."""
    options = arguments.options
    plain, opaque = plain_options(options)
    found = {name: value for name, value in plain.items() if name not in _INCIDENTAL}
    found |= {name: "given" for name in opaque if name not in _INCIDENTAL}
    if options.denoiser is not None:
        found["denoiser"] = digest(to_table(options.denoiser).model_dump(exclude_defaults=True))
    if found.get("shots") == DEFAULT_SHOTS:
        del found["shots"]
    return (
        found
        | ({"noise": "learned"} if has_own_noise(arguments.backend) else {})
        | {
            "circuit": circuit_digest(arguments.circuit),
            "observables": _terms_digest(observables_on(arguments.circuit, arguments.observables)),
            "backend": arguments.backend.name,
        }
    )


def compiled_identity(arguments: Arguments, stored: dict[str, Any]) -> dict[str, Any]:
    """The identity in a directory that holds no circuit, as an `Estimator` of 0.1 left them."""
    compiled, found = arguments.problem.compiled, identity_of(arguments)
    prints = [segment.fingerprint for segment in compiled.segments]
    found["circuit"] = digest([prints, (compiled.input_state.round(9) + 0.0).tolist()])
    found["observables"] = _terms_digest(arguments.problem.observables)
    # A fit that was reused from other parameter values is listed there as if it had been given.
    return {name: stored[name] for name in stored.keys() & {"denoiser", "noise"}} | {
        k: v for k, v in found.items() if k != "noise"
    }


def _terms_digest(observables: list[Observable]) -> str:
    return digest([sorted(operator.to_dict().items()) for _, operator in observables])


def plain_options(options: Options) -> tuple[dict[str, Any], list[str]]:
    """The options that differ from their defaults: those that JSON holds, and the others' names."""
    plain, opaque = {}, []
    for name, field in Options.model_fields.items():
        value = getattr(options, name)
        if value is None or name in ("cluster", *Delivery._fields):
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


def signature(denoised: DenoisedCircuit) -> list[float]:
    """Numbers that change with any channel that runs, and can be compared despite rounding."""
    gates = sum(
        projection(block.noisy, place + sum((k + 1) * q for k, q in enumerate(block.qubits)) / 7)
        for place, block in enumerate(denoised.blocks())
    )
    compiled = denoised.compiled
    qubits = projection(np.array(compiled.device.qubits, float), 0)
    return [float(gates), projection(compiled.readout.bit_one, 0), qubits]
