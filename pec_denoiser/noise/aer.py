"""Noise as Aer applies it, read back as Pauli transfer matrices.

Aer has no public way to look an error up, so this module alone reads a `NoiseModel`'s private
tables. The tests compare what it reads with what Aer simulates.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from cachetools import LRUCache, cached
from qiskit.circuit import Delay
from qiskit.quantum_info import PTM
from qiskit.utils.units import apply_prefix
from qiskit_aer.noise import NoiseModel, QuantumError, RelaxationNoisePass

from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import MEASUREMENTS, Step, ideal_matrix, is_pair_gate
from pec_denoiser.errors import InputError
from pec_denoiser.noise.base import Noise, relaxation
from pec_denoiser.operators.channels import on_pair

#: The label of an identity gate that Aer runs in place of a reset, where a reset can fail.
FAULTY_RESET = "faulty_reset"
#: The transfer matrices of projecting on |0⟩ and on |1⟩.
_OUTCOMES = [np.outer(axis, axis) / 2 for axis in ([1.0, 0, 0, 1], [1.0, 0, 0, -1])]


def _stamp(error: QuantumError) -> Hashable:
    """Aer gives each error an id, but lets its probabilities or rates be changed in place."""
    return error.id, tuple(error.rates if hasattr(error, "rates") else error.probabilities)


@cached(LRUCache(1024), key=_stamp, lock=threading.Lock())
def _error_matrix(error: QuantumError) -> np.ndarray:
    """Converting one error takes up to 0.1 s."""
    matrix = PTM(error.to_quantumchannel()).data.real
    return np.where(np.abs(matrix) < 1e-15, 0.0, matrix)


def trimmed(model: NoiseModel, qubits: Sequence[int]) -> NoiseModel:
    """The part of `model` that acts on `qubits`, with these numbered from 0."""
    local = {qubit: index for index, qubit in enumerate(qubits)}
    small = NoiseModel(basis_gates=model.basis_gates)
    for key, error in model._default_quantum_errors.items():
        small.add_all_qubit_quantum_error(error, key, warnings=False)
    for key, errors in model._local_quantum_errors.items():
        for where, error in errors.items():
            if all(qubit in local for qubit in where):
                small.add_quantum_error(error, key, [local[q] for q in where], warnings=False)
    if model._default_readout_error is not None:
        small.add_all_qubit_readout_error(model._default_readout_error, warnings=False)
    for where, error in model._local_readout_errors.items():
        if len(where) > 1 and any(qubit in local for qubit in where):
            raise InputError(
                f"The noise model has a joint readout error on qubits {where}, which is not "
                "supported. Give each qubit a ReadoutError of its own."
            )
        if where[0] in local:
            small.add_readout_error(error, [local[where[0]]], warnings=False)
    for extra in model._custom_noise_passes:
        if not isinstance(extra, RelaxationNoisePass) or extra._ops != (Delay,):
            raise InputError(
                f"The noise model adds noise through {type(extra).__name__}, which the fit cannot "
                "see. Attach the errors to gates with add_quantum_error instead."
            )
        # A qubit beyond the device that the model was made from has no errors of its own.
        t1, t2, excited = (
            [values[qubit] if qubit < len(values) else absent for qubit in qubits]
            for values, absent in ((extra._t1s, math.inf), (extra._t2s, math.inf), (extra._p1s, 0))
        )
        add_idling(small, t1, t2, extra._dt, excited)
    return small


def _error_on(model: NoiseModel, key: str, qubits: tuple[int, ...] | None) -> QuantumError | None:
    """The error on a gate, at `qubits` or anywhere. A local error replaces the general one."""
    local = model._local_quantum_errors.get(key, {})
    error = next(iter(local.values()), None) if qubits is None else local.get(qubits)
    return model._default_quantum_errors.get(key) if error is None else error


def error_width(model: NoiseModel, key: str, qubits: tuple[int, ...] | None = None) -> int:
    """How many qubits the error on a gate acts on, at `qubits` or anywhere; 0 if none."""
    return getattr(_error_on(model, key, qubits), "num_qubits", 0)


def noisy_places(model: NoiseModel) -> dict[str, frozenset[tuple[int, ...]]]:
    """For each gate with local errors, the qubits, in order, that have one."""
    return {name: frozenset(errors) for name, errors in model._local_quantum_errors.items()}


def add_idling(
    model: NoiseModel,
    t1: Sequence[float],
    t2: Sequence[float],
    dt: float | None,
    excited: Sequence[float] | None = None,
) -> None:
    """Let qubits relax during explicit delays, as Aer's own device models do."""
    model._custom_noise_passes.append(
        RelaxationNoisePass(
            list(t1), list(t2), dt, Delay, None if excited is None else list(excited)
        )
    )


class AerNoise(Noise):
    """The channels of steps under one Aer noise model, on qubits numbered from 0."""

    def __init__(self, device: Device, model: NoiseModel) -> None:
        super().__init__(device)
        self.model = model
        #: The user's choices on an `AerSimulator`, such as its method.
        self.simulator_options: dict[str, Any] = {}

    @property
    def identity(self) -> object:
        model = self.model
        errors = [(key, None, error) for key, error in model._default_quantum_errors.items()]
        errors += [
            (k, *at) for k, local in model._local_quantum_errors.items() for at in local.items()
        ]
        return (
            model.basis_gates,
            [(key, at, _stamp(error)) for key, at, error in errors],
            [self.confusion(qubit).tolist() for qubit in range(self.device.width)],
            [np.array([p._t1s, p._t2s, p._p1s]).tolist() for p in model._custom_noise_passes],
        )

    @property
    def simulated(self) -> AerNoise:
        """The noise that a simulator in this process applies."""
        return self

    @cached_property
    def full_model(self) -> NoiseModel:
        """The model to hand to Aer."""
        return self.model

    def require_known(self) -> None:
        """Raise if so little is known of the noise that cancelling it would be a guess."""

    def meter(self, qubit: int) -> np.ndarray:
        zero, one = self.confusion(qubit)[:, 1]
        return np.array([zero + one, 0, 0, zero - one]) / 2 @ self.error("measure", (qubit,))

    def cautions(self, circuit: Compiled) -> Iterable[str]:
        """Where a hand-made noise model is likely not applied as its author meant."""
        device, model = self.device, self.model
        if device.timing is not None or device.paper_model:
            return
        widths = {key: error_width(model, key) for key in model.noise_instructions}
        for key in (key for key, width in widths.items() if width > 2):
            yield (
                f"The noise model's error on '{key}' is never applied: gates on over two qubits "
                "are decomposed, and their parts get the noise of the basis gates."
            )
        steps = (step for part in circuit.segments for step in part.steps if is_pair_gate(step))
        gates = {(step.operation.label or step.name, step.qubits) for step in steps}
        ideal = sorted(gate for gate in gates if not error_width(model, *gate))
        if ideal and 2 in widths.values():
            name, qubits = ideal[0]
            places = tuple(device.qubits[qubit] for qubit in qubits)
            yield (
                f"The noise model has no error for '{name}' on qubits {places}"
                + (f" and {len(ideal) - 1} more gates" if len(ideal) > 1 else "")
                + ", so Aer runs it without noise. Errors depend on the name and the qubit order."
            )

    def error(self, key: str, qubits: tuple[int, ...]) -> np.ndarray:
        """The channel of the error that is attached to a gate name or label."""
        if (error := _error_on(self.model, key, qubits)) is None:
            return np.eye(4 ** len(qubits))
        if error.num_qubits > len(qubits):
            raise InputError(
                f"The noise model attaches a {error.num_qubits}-qubit error to '{key}', which acts "
                f"on {len(qubits)} qubit here. Attach an error of the gate's own width."
            )
        matrix = _error_matrix(error)
        return matrix if error.num_qubits == len(qubits) else on_pair(matrix, qubits[:1], qubits)

    def confusion(self, qubit: int, name: str = "measure") -> np.ndarray:
        """The probability of recording each bit (columns) for each true outcome (rows)."""
        error = self.model._local_readout_errors.get((qubit,), self.model._default_readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities, dtype=float)

    def matrix(self, step: Step) -> np.ndarray:
        if step.name in MEASUREMENTS:
            confusion = self.confusion(step.qubits[0], step.name)
            read = [
                sum(confusion[true, bit] * _OUTCOMES[true] for true in (0, 1)) for bit in (0, 1)
            ]
            after = read[0] + self.product(step.then, step.qubits) @ read[1]
            return after @ self.error("measure", step.qubits)
        key = step.operation.label or step.name
        matrix = self.error(key, step.qubits) @ ideal_matrix(step)
        return self._idling(step) @ matrix if step.name == "delay" else matrix

    def _idling(self, step: Step) -> np.ndarray:
        (qubit,) = step.qubits
        total = np.eye(4)
        for extra in self.model._custom_noise_passes:
            length, unit = step.operation.params[0], step.operation.unit
            if unit == "dt" and not extra._dt:
                raise InputError(
                    "The circuit has a delay in dt, but the backend does not say how long dt is. "
                    'Give the delay in seconds, with unit="s".'
                )
            seconds = length * extra._dt if unit == "dt" else apply_prefix(length, unit)
            times = (extra._t1s[qubit], extra._t2s[qubit])
            total = relaxation(seconds, *times, extra._p1s[qubit]) @ total
        return total
