"""What an imperfect device publishes, and the noise that those figures stand for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Delay, IfElseOp
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.steps import MEASUREMENTS, RESETS, Step
from pec_denoiser.circuits.targets import _empty_like, gate_names
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import AerNoise, error_width, noisy_places, trimmed
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.published import PublishedNoise

#: Rotations about Z, which a device makes in software by a change of frame.
VIRTUAL = frozenset({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"})
#: A noise model has no clock. It is given these times in seconds, typical of IBM's Heron.
TICK, PULSE_TIME, ENTANGLER_TIME, READOUT_TIME = 4e-9, 32e-9, 68e-9, 1.6e-6

Couplers = Iterable[Sequence[int]]


class Published(NamedTuple):
    """A device's figures, and its noise if they were the whole truth."""

    target: Target
    noise: AerNoise


def published(backend: Backend, qubits: int | None, couplers: Couplers | None) -> Published:
    """The backend's own figures, or those that its noise model implies."""
    source, model = backend.target, backend.noise_model
    if source is not None and (qubits is not None or couplers is not None):
        raise InputError(
            f"{backend.name} has qubits and couplers of its own. Leave out `qubits` and "
            "`coupling_map`, which are for a noise model or depolarizing(p)."
        )
    if source is not None and not backend.wired:
        target, size = _simulable(source), source.num_qubits
        if model is None:
            return Published(
                target, PublishedNoise(backend.device(range(size)), backend, listed=False)
            )
        return Published(target, AerNoise(backend.device(range(size)), trimmed(model, range(size))))
    assert model is not None
    if source is not None:
        qubits, couplers = source.num_qubits, backend.source.coupling_map
    noisy = {pair for places in noisy_places(model).values() for pair in places if len(pair) == 2}
    size, pairs = _layout(qubits, couplers, noisy)
    noise = AerNoise(backend.device(range(size)), trimmed(model, range(size)))
    return Published(_implied(noise, size, pairs), noise)


def _simulable(source: Target) -> Target:
    """The target without the instructions that are not simulated, such as loops."""
    target = _empty_like(source, range(source.num_qubits))
    for name in (*gate_names(source, 1), *gate_names(source, 2), *MEASUREMENTS, *RESETS, "delay"):
        if name in source:
            target.add_instruction(source.operation_from_name(name), dict(source[name]), name=name)
    if "if_else" in source:
        target.add_instruction(IfElseOp, name="if_else")
    return target


def _layout(
    qubits: int | None, couplers: Couplers | None, noisy: Iterable[tuple[int, ...]]
) -> tuple[int, set[tuple[int, ...]]]:
    """The number of qubits and the coupled pairs: those given, the model's own, or a line."""
    if qubits is not None and (not isinstance(qubits, Integral) or qubits < 1):
        raise InputError(f"`qubits` must be a whole number from 1 up, but it is {qubits!r}.")
    if couplers is None:
        named = [pair for pair in noisy if qubits is None or max(pair) < qubits]
        couplers = named or [(q, q + 1) for q in range((qubits or 0) - 1)]
    pairs = set()
    for pair in couplers:
        ends = tuple(pair) if isinstance(pair, Iterable) else ()
        inside = all(isinstance(q, Integral) and 0 <= q < (qubits or math.inf) for q in ends)
        if not inside or len(ends) != 2 or ends[0] == ends[1]:
            raise InputError(
                f"The coupler {pair!r} is not a pair of different qubits of the device. Give "
                "`coupling_map` as pairs such as [(0, 1), (1, 2)]."
            )
        pairs.add((int(ends[0]), int(ends[1])))
    if qubits is None and not pairs:
        raise InputError(
            "The noise model does not say how many qubits the device has. Give `qubits=` for a "
            "line of them, or `coupling_map=`."
        )
    return int(qubits or 1 + max(map(max, pairs))), pairs | {pair[::-1] for pair in pairs}


def _implied(noise: AerNoise, size: int, pairs: set[tuple[int, ...]]) -> Target:
    """A target with the model's gates and their average errors, d/(d + 1) · (1 − Tr R / d²)."""
    target = Target(
        num_qubits=size, dt=TICK, qubit_properties=[_lifetimes(noise, q) for q in range(size)]
    )
    names = [name for name in noise.model.basis_gates if name in STANDARD]
    entanglers = [name for name in names if STANDARD[name].num_qubits == 2]
    # A model's basis may hold entanglers with no error, which would be a way around its noise.
    entanglers = [name for name in entanglers if error_width(noise.model, name)] or entanglers
    single = {name for name in names if STANDARD[name].num_qubits == 1}

    def figures(name: str, where: tuple[int, ...]) -> InstructionProperties | None:
        if name == "delay":
            return None
        if name == "measure":
            meter = noise.confusion(where[0])
            contrast = (meter[0, 0] - meter[1, 0]) * noise.error(name, where)[3, 3]
            return InstructionProperties(READOUT_TIME, float(1 - contrast) / 2)
        d = 2 ** len(where)
        error = max(0.0, d / (d + 1) * (1 - float(np.trace(noise.error(name, where))) / d**2))
        seconds = READOUT_TIME if name == "reset" else PULSE_TIME if d == 2 else ENTANGLER_TIME
        return InstructionProperties(0.0 if name in VIRTUAL else seconds, error)

    for name in sorted(single | {"measure", "reset", "delay"}):
        target.add_instruction(STANDARD[name], {(q,): figures(name, (q,)) for q in range(size)})
    for name in entanglers if pairs else ():
        noisy = {pair for pair in pairs if error_width(noise.model, name, pair)}
        places = sorted(pair for pair in pairs if pair in noisy or pair[::-1] not in noisy)
        target.add_instruction(STANDARD[name], {pair: figures(name, pair) for pair in places})
    target.add_instruction(IfElseOp, name="if_else")
    return target


def _lifetimes(noise: AerNoise, qubit: int) -> QubitProperties:
    """T1 and T2, from how the model lets a qubit decay during a delay."""
    decay = np.diag(noise.matrix(Step(Delay(READOUT_TIME, "s"), (qubit,))))
    t1, t2 = (-READOUT_TIME / math.log(left) if 0 < left < 1 else None for left in decay[[3, 1]])
    return QubitProperties(t1, t2)
