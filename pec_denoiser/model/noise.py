"""Noise as Aer applies it, read back as Pauli transfer matrices.

Aer has no public way to look an error up, so this module alone reads a `NoiseModel`'s private
tables. The tests compare what it reads with what Aer simulates.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from numbers import Real

import numpy as np
from qiskit.circuit import Delay
from qiskit.quantum_info import PTM
from qiskit.utils.units import apply_prefix
from qiskit_aer.noise import NoiseModel, QuantumError, RelaxationNoisePass, depolarizing_error

from pec_denoiser.engine import Channel
from pec_denoiser.errors import InputError
from pec_denoiser.model.paulis import on_pair, transfer_matrix
from pec_denoiser.model.steps import MEASUREMENTS, RESETS, Step

#: Two-qubit gates that Aer runs under every method; any other is run as a unitary.
_PAIR_GATES = ("cx", "cz", "swap", "rzz", "rxx", "ryy", "cp", "unitary")
_SINGLE_GATES = ("u", "id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "p")
#: The label of an identity gate that Aer runs in place of a reset, where a reset can fail.
FAULTY_RESET = "faulty_reset"
_RESET = np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])
_OUTCOMES = [np.outer(axis, axis) / 2 for axis in ([1.0, 0, 0, 1], [1.0, 0, 0, -1])]


class Depolarizing:
    """The noise model of arXiv:2302.05457, as a backend. Made by `depolarizing`."""

    def __init__(self, p: float) -> None:
        if isinstance(p, bool) or not isinstance(p, Real) or not 0 <= p <= 1:
            raise InputError(f"The depolarizing probability must lie in [0, 1], but it is {p!r}.")
        self.p: float = float(p)

    def __repr__(self) -> str:
        return f"depolarizing({self.p:g})"

    @property
    def noise_model(self) -> NoiseModel:
        """The Aer noise model that is simulated."""
        model = NoiseModel(basis_gates=[*_SINGLE_GATES, *_PAIR_GATES])
        if self.p:
            model.add_all_qubit_quantum_error(_pair_error(self.p), list(_PAIR_GATES))
        return model


@lru_cache(maxsize=16)
def _pair_error(p: float) -> QuantumError:
    return depolarizing_error(16 * p / 15, 2)


@dataclass(frozen=True)
class _Known:
    """An error under its id, which Aer gives anew to every error that is made."""

    id: str
    error: QuantumError = field(compare=False)


@lru_cache(maxsize=1024)
def _error_matrix(known: _Known) -> np.ndarray:
    """Converting one error takes up to 0.1 s."""
    matrix = PTM(known.error.to_quantumchannel()).data.real
    return np.where(np.abs(matrix) < 1e-15, 0.0, matrix)


def depolarizing(p: float) -> Depolarizing:
    """A backend on Aer in which each two-qubit gate, and nothing else, is noisy.

    Args:
        p: the total probability of the 15 Pauli errors that can follow a two-qubit gate. Every
            two-qubit gate of the circuit as written counts once, a general unitary too, and so
            does either branch of a denoiser channel.
    """
    return Depolarizing(p)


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


def error_ids(model: NoiseModel) -> list[object]:
    """Names for a model's quantum errors, which change whenever one is added or replaced."""
    local = model._local_quantum_errors
    return [
        *((key, error.id) for key, error in model._default_quantum_errors.items()),
        *((key, at, error.id) for key in local for at, error in local[key].items()),
    ]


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


class Noise:
    """The channels of steps under one Aer noise model, on qubits numbered from 0."""

    def __init__(self, model: NoiseModel) -> None:
        self.model = model

    @cached_property
    def simulated(self) -> NoiseModel:
        """The model to hand to Aer."""
        return self.model

    def error_width(self, key: str, qubits: tuple[int, ...] | None = None) -> int:
        """How many qubits the error on a gate acts on, at `qubits` or anywhere; 0 if none."""
        local = self.model._local_quantum_errors.get(key, {})
        error = next(iter(local.values()), None) if qubits is None else local.get(qubits)
        error = self.model._default_quantum_errors.get(key) if error is None else error
        return 0 if error is None else error.num_qubits

    def error(self, key: str, qubits: tuple[int, ...]) -> np.ndarray:
        """The error attached to a gate name or label. A local error replaces the general one."""
        error = self.model._local_quantum_errors.get(key, {}).get(qubits)
        error = self.model._default_quantum_errors.get(key) if error is None else error
        if error is None:
            return np.eye(4 ** len(qubits))
        if error.num_qubits > len(qubits):
            raise InputError(
                f"The noise model attaches a {error.num_qubits}-qubit error to '{key}', which acts "
                f"on {len(qubits)} qubit here. Attach an error of the gate's own width."
            )
        matrix = _error_matrix(_Known(error.id, error))
        return matrix if error.num_qubits == len(qubits) else on_pair(matrix, qubits[:1], qubits)

    def confusion(self, qubit: int, name: str = "measure") -> np.ndarray:
        """The probability of recording each bit (columns) for each true outcome (rows)."""
        error = self.model._local_readout_errors.get((qubit,), self.model._default_readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities, dtype=float)

    def matrix(self, step: Step) -> np.ndarray:
        """The noisy channel of one step, averaged over the outcome if it measures."""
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

    def product(self, steps: Iterable[Step], qubits: Sequence[int]) -> np.ndarray:
        """The noisy channel of steps that all act within one or two `qubits`."""
        total = np.eye(4 ** len(qubits))
        for step in steps:
            matrix = self.matrix(step)
            total = (matrix if len(qubits) == 1 else on_pair(matrix, step.qubits, qubits)) @ total
        return total

    def channels(self, steps: Iterable[Step]) -> list[Channel]:
        return [Channel(s.qubits, self.matrix(s)) for s in steps if s.name != "barrier"]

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


def relaxation(seconds: float, t1: float, t2: float, excited: float = 0.0) -> np.ndarray:
    """The channel of a qubit that is left alone."""
    along, across = math.exp(-seconds / t1), math.exp(-seconds / t2)
    matrix = np.diag([1.0, across, across, along])
    matrix[3, 0] = (1 - along) * (1 - 2 * excited)
    return matrix


def ideal_matrix(step: Step) -> np.ndarray:
    """The noise-free channel of a gate, a reset or a delay."""
    if step.name in RESETS:
        return _RESET
    if step.name == "delay":
        return np.eye(4)
    return transfer_matrix(step.operation.to_matrix())
