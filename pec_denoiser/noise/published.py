"""Noise from a device's calibration data, in the model that Aer builds from the same figures.

Each gate is followed by relaxation for its duration, after as much depolarizing as brings it to
the reported error. Qubits relax during delays, and readout errors depend on the outcome.

That is all there is to a fake device. On a real one a reset can fail, and IBM's two-qubit errors
hold those of one-qubit gates. `unmodelled.py` warns of what is in no channel.
"""

import math
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
from qiskit.circuit import Gate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import PTM, Kraus
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError
from qiskit_aer.noise.device import basic_device_gate_errors

from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import MEASUREMENTS, RESETS, Step
from pec_denoiser.circuits.targets import local_target, reported, target_digest, unpublished
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import FAULTY_RESET, AerNoise, add_idling, trimmed
from pec_denoiser.noise.base import relaxation
from pec_denoiser.noise.unmodelled import excess_in_layers, layer_excess, slow_rotations, static_zz

#: The mean number of SX or X pulses in a one-qubit Clifford gate: 4 of the 24 need none.
PULSES_PER_CLIFFORD = 20 / 24


class PublishedNoise(AerNoise):
    """The noise of the qubits in use.

    Gate errors are worked out directly, because building Aer's for a hundred qubits takes a minute.

    Args:
        listed: whether to take the readout errors of 0 and 1 apart from IBM's properties.

    Attributes:
        unpublished: the kinds of error that a real device gives no figure for.
        static_zz: on a real IBM device, the ZZ shift in hertz of each coupler that has one listed.
        layer_excess: on one, the error of gates in a layer over that of the same gates alone.
    """

    def __init__(self, device: Device, chip: Chip, *, listed: bool = True) -> None:
        assert chip.target is not None
        qubits, couplers = device.qubits, chip.coupler_errors
        self._target = target = local_target(chip.target, qubits)
        self._real, self._ibm = chip.remote, chip.ibm
        self.unpublished = unpublished(target, chip.entanglers) if chip.remote else ()
        extras = chip.properties if chip.ibm else None
        self.static_zz = static_zz(extras, qubits, couplers) if extras else {}
        self.layer_excess = layer_excess(extras, len(qubits), couplers) if extras else None
        self._matrices: dict[str, np.ndarray] = {}
        known = target.qubit_properties or [None] * target.num_qubits
        self._t1 = [(qubit and qubit.t1) or math.inf for qubit in known]
        self._t2 = [
            min((qubit and qubit.t2) or math.inf, 2 * t1)
            for qubit, t1 in zip(known, self._t1, strict=True)
        ]
        model = NoiseModel(basis_gates=list(target.operation_names))
        for qubit, place in enumerate(qubits):
            figures = chip.properties.qubit_property(place) if chip.properties and listed else {}
            average = self._reported("measure", (qubit,))[0]
            # These include the chance of starting in |1⟩, which no listed figure tells apart from
            # misreading. It is counted here, once, and the start is taken as perfect.
            keys = ("prob_meas1_prep0", "prob_meas0_prep1")
            up, down = (figures.get(key, (average,))[0] for key in keys)
            if up or down:
                model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
        if target.dt or min(self._t2) < math.inf:
            add_idling(model, self._t1, self._t2, target.dt)
        super().__init__(device, model)

    @property
    def identity(self) -> object:
        return super().identity, target_digest(self._target), self._real, self._ibm

    def require_known(self) -> None:
        missing = self.unpublished
        if "two-qubit gate" in missing or {"one-qubit gate", "readout"} <= set(missing):
            raise InputError(
                f"{self.device.name} publishes no {' or '.join(missing)} errors, so its noise "
                "is unknown and cannot be cancelled. Put measured errors into its Target with "
                "update_instruction_properties, or pass learned noise with with_learned_noise."
            )

    def cautions(self, circuit: Compiled) -> Iterable[str]:
        """A text for each kind of a real device's noise that is large here, and in no channel."""
        for kind in self.unpublished:
            # Learned maps hold all that happens during the circuit, and leave only the readout.
            if kind == "readout" or not circuit.twirled:
                yield (
                    f"{self.device.name} publishes no {kind} errors, so they are neither cancelled "
                    "nor in the stated bias. Put measured errors into its Target."
                )
        if self._real and not circuit.twirled:
            steps = [step for segment in circuit.segments for step in segment.steps]
            yield from excess_in_layers(self, steps, self.layer_excess)
            yield from slow_rotations(self.device, steps, self.static_zz)

    def _reported(self, name: str, qubits: tuple[int, ...]) -> tuple[float, float]:
        """An instruction's own error, and its duration."""
        found = reported(self._target, name, qubits)
        error, seconds = (found.error or 0.0, found.duration or 0.0) if found else (0.0, 0.0)
        if self._ibm and len(qubits) == 2:
            # IBM benchmarks the gate with a random Clifford gate on each qubit, and our circuits
            # have channels of their own for those. Process infidelities add, and are 3/2 of the
            # listed error on one qubit and 5/4 of it on two.
            pulses = PULSES_PER_CLIFFORD * sum(self._reported("sx", (q,))[0] for q in qubits)
            error = max(error - pulses * (3 / 2) / (5 / 4), 0.0)
        return error, seconds

    def matrix(self, step: Step) -> np.ndarray:
        if self._real and step.name in RESETS:
            return self._reset(step.name, step.qubits[0])
        return super().matrix(step)

    def _reset(self, name: str, qubit: int) -> np.ndarray:
        """A measurement, and an X if it reads 1. The qubit ends in |1⟩ if it was misread.

        Where the reset has an error of its own listed, that is the chance of ending in |1⟩.
        """
        up = down = self._reported(name, (qubit,))[0]
        if not up:
            meter = "measure_2" if name == "reset_2" and "measure_2" in self._target else "measure"
            (_, up), (down, _) = self.confusion(qubit, meter)
        matrix = np.zeros((4, 4))
        matrix[0, 0], matrix[3, 0], matrix[3, 3] = 1, 1 - up - down, down - up
        return matrix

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
    def full_model(self) -> NoiseModel:
        model = trimmed(self.model, range(self._target.num_qubits))
        times = [QubitProperties(t1, t2) for t1, t2 in zip(self._t1, self._t2, strict=True)]
        target = Target(num_qubits=len(times), qubit_properties=times)
        for name in set(self._target.operation_names) - {*MEASUREMENTS, "delay"}:
            figures = {where: self._reported(name, where) for where in self._target[name]}
            entries = {at: InstructionProperties(t, error) for at, (error, t) in figures.items()}
            target.add_instruction(self._target.operation_from_name(name), entries, name=name)
        for name, where, error in basic_device_gate_errors(target=target):
            model.add_quantum_error(error, name, where, warnings=False)
        for qubit in range(len(times)) if self._real else ():
            channel = QuantumError(Kraus(PTM(self._reset("reset", qubit))))
            model.add_quantum_error(channel, FAULTY_RESET, [qubit], warnings=False)
        return model
