"""What tells one job from another, so that a directory never mixes the shots of two."""

import json
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.hashing import digest, json_digest
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.physical import final_qubits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.provenance import projection
from pec_denoiser.estimation.recipe import JointRun
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.observables import Observable
from pec_denoiser.options import DEFAULT_SHOTS, Options
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.problems import Entry
from pec_denoiser.runs.snapshots import has_learned_maps

#: Options that say where and how a run is computed, not what it is.
_INCIDENTAL = ("cluster", "max_shots", "route")
#: Options for IBM that a run may change as it goes on. run.json holds them beside the others.
IBM_OPTIONS = ("mode", "max_qpu_seconds")
#: The key for the digest of all circuits but the first, where there are any.
OTHER_CIRCUITS = "other circuits"
#: Numbers are multiplied by these and rounded, which keeps angles to 1e-9 and times to 1e-15 s.
#: The odd digits keep round numbers away from the edges of the rounding.
_ANGLE_SCALE, _SECONDS_SCALE = 9.87654321e8, 9.87654321e14


def identity_of(arguments: Arguments) -> dict[str, Any]:
    """Equal for the same job, even after the device has published new data."""
    first, *others = (_identity(entry, arguments.backend) for entry in arguments.entries)
    return first | ({OTHER_CIRCUITS: json_digest(others)} if others else {})


def is_joint_run_of(run: JointRun, arguments: Arguments) -> bool:
    """Whether a joint run of version 2 has these circuits. It left a reused calibration out."""
    each = [_identity(entry, arguments.backend) for entry in arguments.entries]
    bare = [{name: value for name, value in one.items() if name != "calibrate"} for one in each]
    return run.digest in (json_digest(each), json_digest(bare))


def _identity(entry: Entry, backend: Backend) -> dict[str, Any]:
    circuit, observables, options = entry
    plain, opaque = plain_options(options)
    found = {name: value for name, value in plain.items() if name not in _INCIDENTAL}
    found |= {name: "given" for name in opaque if name not in _INCIDENTAL}
    if options.denoiser is not None:
        found["denoiser"] = json_digest(options.denoiser.table().model_dump(exclude_defaults=True))
    if isinstance(options.calibrate, Calibration):
        found["calibrate"] = options.calibrate.to_json()["checksum"]
    if found.get("shots") == DEFAULT_SHOTS:
        del found["shots"]
    found |= {"noise": "learned"} if has_learned_maps(backend) else {}
    terms = _terms_digest(observables_on(circuit, observables))
    return found | {
        "circuit": circuit_digest(circuit),
        "observables": terms,
        "backend": backend.name,
    }


def compiled_identity(arguments: Arguments, stored: dict[str, Any]) -> dict[str, Any]:
    """The identity in a directory that holds no circuit, as an `Estimator` of 0.1 left them."""
    compiled, found = arguments.problems[0].compiled, identity_of(arguments)
    prints = [segment.fingerprint for segment in compiled.segments]
    found["circuit"] = json_digest([prints, (compiled.input_state.round(9) + 0.0).tolist()])
    found["observables"] = _terms_digest(arguments.problems[0].observables)
    # A fit that was reused from other parameter values is listed there as if it had been given.
    return {name: stored[name] for name in stored.keys() & {"denoiser", "noise"}} | {
        k: v for k, v in found.items() if k != "noise"
    }


def _terms_digest(observables: list[Observable]) -> str:
    return json_digest([sorted(operator.to_dict().items()) for _, operator in observables])


def plain_options(options: Options) -> tuple[dict[str, Any], list[str]]:
    """The options that differ from their defaults: those that JSON holds, and the others' names."""
    plain, opaque = {}, []
    for name, field in Options.model_fields.items():
        value = getattr(options, name)
        if value is None or name in ("cluster", *IBM_OPTIONS):
            continue
        try:
            value = json.loads(json.dumps(value))
        except TypeError:
            opaque.append(name)
        else:
            if value != field.default:
                plain[name] = value
    return plain, opaque


def circuit_digest(circuit: QuantumCircuit) -> str:
    """A digest of a circuit with its input state, blind to rounding in the last digits."""
    steps = read_steps(circuit)
    pieces: list[str | np.ndarray] = [repr((circuit.num_qubits, final_qubits(circuit)))]
    for step in steps:
        numbers = np.array(step.operation.params, complex).ravel().view(float)
        unit = step.operation.unit if step.name == "delay" else ""
        rounded = np.rint(numbers * (_SECONDS_SCALE if unit == "s" else _ANGLE_SCALE)) + 0.0
        pieces += [repr((step.name, step.qubits, unit)), rounded.astype("<f8")]
    return digest(*pieces)


def signature(denoised: DenoisedCircuit) -> list[float]:
    """Numbers that change with any channel that runs, and can be compared despite rounding."""
    gates = sum(
        projection(block.noisy, place + sum((k + 1) * q for k, q in enumerate(block.qubits)) / 7)
        for place, block in enumerate(denoised.blocks())
    )
    compiled = denoised.compiled
    qubits = projection(np.array(compiled.device.qubits, float), 0)
    return [float(gates), projection(compiled.readout.bit_one, 0), qubits]
