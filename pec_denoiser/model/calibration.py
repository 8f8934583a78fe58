"""Noise from a device's calibration data, in the model that Aer builds from the same figures.

Each gate is followed by relaxation for its duration, after as much depolarizing as brings it to
the reported error. Qubits relax during delays, and readout errors depend on the outcome.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.noise.device import basic_device_gate_errors

from pec_denoiser.model.noise import Noise, add_idling, relaxation, trimmed
from pec_denoiser.model.steps import MEASUREMENTS


class CalibratedNoise(Noise):
    """The noise of the qubits in use.

    Gate errors are worked out directly, because building Aer's for a hundred qubits takes a minute.

    Args:
        target: the device's instructions among those qubits, numbered from 0.
        listed: IBM's properties of each of them, where there are any.
    """

    def __init__(self, target: Target, listed: Sequence[dict[str, Any]]) -> None:
        self._target = target
        self._matrices: dict[str, np.ndarray] = {}
        known = target.qubit_properties or [None] * target.num_qubits
        self._t1 = [(qubit and qubit.t1) or math.inf for qubit in known]
        self._t2 = [
            min((qubit and qubit.t2) or math.inf, 2 * t1)
            for qubit, t1 in zip(known, self._t1, strict=True)
        ]
        model = NoiseModel(basis_gates=list(target.operation_names))
        for qubit, figures in enumerate(listed):
            average = self._reported("measure", (qubit,))[0]
            keys = ("prob_meas1_prep0", "prob_meas0_prep1")
            up, down = (figures.get(key, (average,))[0] for key in keys)
            if up or down:
                model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
        if target.dt:
            add_idling(model, self._t1, self._t2, target.dt)
        super().__init__(model)

    def _reported(self, name: str, qubits: tuple[int, ...]) -> tuple[float, float]:
        """An instruction's error and duration."""
        found = self._target[name].get(qubits) if name in self._target else None
        return (found.error or 0.0, found.duration or 0.0) if found else (0.0, 0.0)

    def confusion(self, qubit: int, name: str = "measure") -> np.ndarray:
        if name == "measure":
            return super().confusion(qubit)
        flip = self._reported(name, (qubit,))[0]
        return np.array([[1 - flip, flip], [flip, 1 - flip]])

    def error(self, key: str, qubits: tuple[int, ...]) -> np.ndarray:
        if key in MEASUREMENTS or key not in self._target:
            return np.eye(4 ** len(qubits))
        name = repr((key, qubits))
        if name not in self._matrices:
            error, seconds = self._reported(key, qubits)
            each = [relaxation(seconds, self._t1[q], self._t2[q]) for q in reversed(qubits)]
            matrix, size = reduce(np.kron, each), 2 ** len(qubits)
            fidelity = (np.trace(matrix) / size + 1) / (size + 1)
            missing = min(error, size / (size + 1)) - (1 - fidelity)
            if missing > 0 and isinstance(self._target.operation_from_name(key), Gate):
                matrix[:, 1:] *= 1 - size * missing / (size * fidelity - 1)
            self._matrices[name] = matrix
        return self._matrices[name]

    @cached_property
    def simulated(self) -> NoiseModel:
        model = trimmed(self.model, range(self._target.num_qubits))
        relaxes = bool(self._target.qubit_properties)
        errors = basic_device_gate_errors(target=self._target, thermal_relaxation=relaxes)
        for name, where, error in errors:
            if name not in MEASUREMENTS:
                model.add_quantum_error(error, name, where, warnings=False)
        return model
