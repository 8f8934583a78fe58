"""The true noise of an imperfect device, as Pauli transfer matrices.

Each number is drawn when first needed, from the seed and the qubits that it belongs to alone.
The sizes below hold at severity 1.
"""

from __future__ import annotations

import math
import zlib
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Delay
from qiskit.quantum_info import Pauli
from scipy.linalg import expm, schur

from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.steps import MEASUREMENTS, RESETS, Step
from pec_denoiser.circuits.targets import reported
from pec_denoiser.execution.imperfect.published import VIRTUAL, Published
from pec_denoiser.noise.base import relaxation
from pec_denoiser.noise.published import PublishedNoise
from pec_denoiser.operators.channels import on_pair
from pec_denoiser.operators.paulis import COMMUTES, transfer_matrix

#: Mean of true over published gate error. In the calibration files of qiskit-ibm-runtime, gates in
#: a layer have 1.3 (Heron) to 2.0 (Eagle) times the error that they have alone.
EXCESS = 1.5
#: Standard deviation of the logarithm of every error. It is 0.4 to 0.55 between the pairs of the
#: learned models of ibm_kyiv and ibm_hanoi in Algorithmiq/tn-noise-learning.
SPREAD = 0.4
#: Error on each neighbour of a two-qubit gate over the gate's own. In the same models, crosstalk
#: is 5% to 15% of all rates.
CROSSTALK = 0.1
#: Shift of a coupler's |11⟩ in hertz. Heron's calibration files list 4 to 6 kHz.
STATIC_ZZ = 5e3

# The rest are assumptions, for want of public figures.
#: Standard deviation of a qubit's frequency error in hertz.
DETUNING = 3e3
#: Standard deviation of a gate's relative over-rotation.
OVER_ROTATION = 0.005
#: The Paulis about which a gate on one or two qubits also turns, and the standard deviation of
#: each angle in radians.
STRAY = {1: (("X", "Y", "Z"), 0.004), 2: (("IZ", "ZI", "ZZ", "IX", "XI"), 0.015)}
#: Chance of a bit flip at the start, after a reset, and after a mid-circuit measurement.
FLIPS = {"start": 0.003, **dict.fromkeys(RESETS, 0.01), **dict.fromkeys(MEASUREMENTS, 0.005)}
#: Readout error that is added to the published one, so that no readout is perfect.
READOUT_FLOOR = 0.002
#: Factors on reading 0 as 1 and 1 as 0. The second is likelier, as |1⟩ decays while it is read.
READOUT_ASYMMETRY = np.array([0.7, 1.3])
#: Chance that the final readouts of two coupled qubits flip together.
JOINT_FLIP = 0.001

#: Times are whole picoseconds, so that sums of them are exact.
PICOSECOND = 1e-12
#: By a matrix's size: the signs that turn Pauli probabilities into Pauli fidelities.
SIGNS = {4: COMMUTES, 16: np.kron(COMMUTES, COMMUTES)}
#: The projections on |0⟩ and |1⟩.
_PROJECTIONS = [np.outer(axis, axis) / 2 for axis in ([1.0, 0, 0, 1], [1.0, 0, 0, -1])]


class Event(NamedTuple):
    """One thing that happens to one or two of the device's qubits.

    Attributes:
        kind: a channel, as listed in `HiddenNoise.matrix`, or else "rotation" (a gate whose angle
            differs between circuits), "measure" or "if".
        details: the arguments of that kind.
        slot: a rotation's place among the circuit's angles, or a measurement's classical bit.
    """

    kind: str
    qubits: tuple[int, ...]
    details: tuple[Any, ...] = ()
    slot: int = -1


class HiddenNoise:
    """The channel of each event. `growth` is the factor by which drift has raised the errors."""

    def __init__(self, figures: Published, seed: int, severity: float) -> None:
        self.target, self._published = figures
        self._seed, self.severity = seed, severity
        self.neighbours: dict[int, set[int]] = {q: set() for q in range(self.target.num_qubits)}
        for first, second in (pair for pair in self.target.qargs if pair and len(pair) == 2):
            self.neighbours[first].add(second)
            self.neighbours[second].add(first)
        self._normals: dict[tuple[Any, ...], np.ndarray] = {}
        self._gates: dict[tuple[Any, ...], tuple[np.ndarray, np.ndarray, float]] = {}
        self._growth, self._matrices = 1.0, dict[Event, np.ndarray]()

    def _normal(self, label: str, qubits: tuple[int, ...]) -> np.ndarray:
        """Two rows of 16 normal numbers, the same for either order of the qubits."""
        if (label, qubits) not in self._normals:
            key = (zlib.crc32(label.encode()), *sorted(qubits))
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
            self._normals[label, qubits] = rng.standard_normal((2, 16))
        return self._normals[label, qubits]

    def _scatter(self, label: str, qubits: tuple[int, ...]) -> float:
        """A log-normal factor of mean 1."""
        return math.exp(SPREAD * self._normal(label, qubits)[0, 0] - SPREAD**2 / 2)

    def _split(self, label: str, qubits: tuple[int, ...]) -> np.ndarray:
        """The share of each Pauli in an error, uniform over all ways to share it out."""
        shares = np.sum(self._normal(label, qubits) ** 2, axis=0)[: 4 ** len(qubits)]
        if qubits[0] > qubits[-1]:
            shares = shares.reshape(4, 4).T.ravel()
        return np.append(0, shares[1:]) / shares[1:].sum()

    def matrix(self, event: Event, growth: float) -> np.ndarray:
        """The channel of an event, with the first qubit as the least significant."""
        if growth != self._growth or len(self._matrices) > 50_000:  # Up to 100 MB.
            self._growth, self._matrices = growth, {}
        if event not in self._matrices:
            self._matrices[event] = self._matrix(event, growth)
        return self._matrices[event]

    def _matrix(self, event: Event, growth: float) -> np.ndarray:
        qubits, severity = event.qubits, self.severity
        described: tuple[Any, ...] = (event.kind, *event.details)
        match described:
            case "gate", name, angles:
                return transfer_matrix(_unitary(name, angles))
            case "error", name:
                fixed, rates, error = self._gate(name, qubits)
                if name in (*MEASUREMENTS, *RESETS):
                    return fixed @ _pauli_channel(rates)
                # The Pauli errors make up the change from the published error to the true one.
                factor = growth * (EXCESS * self._scatter("gate", qubits)) ** severity
                total, split = rates.sum(), self._split(name, qubits)
                uneven = min(severity, 1.0)
                even = np.append(0, np.ones(len(rates) - 1)) / (len(rates) - 1)
                split = uneven * split + (1 - uneven) * (rates / total if total else even)
                most = max(total, 1 - 1 / len(rates))
                return fixed @ _pauli_channel(
                    split * np.clip(total + (factor - 1) * error, 0, most)
                )
            case "crosstalk", name, pair:
                label = f"crosstalk from {sorted(pair)}"
                total = CROSSTALK * self._gate(name, pair)[2] * self._scatter(label, qubits)
                total = min(severity * growth * total, 3 / 4)
                return _pauli_channel(total * self._split(f"split of {label}", qubits))
            case "idle", time:
                seconds = time * PICOSECOND
                aged = seconds * growth * self._scatter("decay", qubits) ** severity
                hertz = severity * DETUNING * self._normal("detuning", qubits)[0, 0]
                turn = transfer_matrix(np.diag([1, np.exp(-2j * math.pi * hertz * seconds)]))
                return turn @ self._published.matrix(Step(Delay(aged, "s"), qubits))
            case "zz", time:
                turns = severity * STATIC_ZZ * self._scatter("zz", qubits) * time * PICOSECOND
                return transfer_matrix(np.diag([1, 1, 1, np.exp(-2j * math.pi * turns)]))
            case "flip", cause:
                chance = severity * FLIPS[cause] * self._scatter(f"flip at {cause}", qubits)
                if cause in RESETS and isinstance(self._published, PublishedNoise):
                    chance += getattr(reported(self.target, cause, qubits), "error", None) or 0.0
                return _pauli_channel(np.array([0, min(growth * chance, 0.5), 0, 0]))
            case ("reset",):
                return np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])
            case "feedback", name, branches:
                # Σ over the outcome t and the recorded bit b of P(b | t) · branch_b · projection_t.
                recorded = self.readings(qubits[0], name, growth)
                channel = np.zeros((4, 4))
                for matrix, branch in zip(recorded, branches, strict=True):
                    for inner in (Event("flip", qubits, (name,)), *branch):
                        matrix = self.matrix(inner, growth) @ matrix
                    channel += matrix
                return channel
        raise ValueError(f"{event} is not a channel")

    def is_noisy(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Whether an instruction has a published error."""
        return self._gate(name, qubits)[2] > 0

    def _gate(self, name: str, qubits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, float]:
        """The part of an error that is no Pauli channel, the published rates of the part that is,
        and the published process infidelity."""
        if (name, qubits) not in self._gates:
            whole = self._published.error(name, qubits)
            fixed: np.ndarray = np.eye(len(whole))
            if isinstance(self._published, PublishedNoise) and name not in MEASUREMENTS:
                seconds = getattr(reported(self.target, name, qubits), "duration", None) or 0.0
                lifetimes = [(self._published._t1[q], self._published._t2[q]) for q in qubits]
                fixed = reduce(np.kron, [relaxation(seconds, *pair) for pair in lifetimes[::-1]])
            fidelities = np.diag(whole) / np.diag(fixed).clip(np.finfo(float).tiny)
            if not np.allclose(fixed * fidelities, whole, rtol=0, atol=1e-12):
                fixed, fidelities = whole, np.ones(len(whole))
            rates = np.append(0, (SIGNS[len(whole)] @ fidelities)[1:].clip(0) / len(whole))
            if name not in (*VIRTUAL, *MEASUREMENTS, *RESETS):
                fixed = self._coherent(name, qubits) @ fixed
            self._gates[name, qubits] = fixed, rates, max(0.0, 1 - np.trace(whole) / len(whole))
        return self._gates[name, qubits]

    def _coherent(self, name: str, qubits: tuple[int, ...]) -> np.ndarray:
        """Stray rotations, and an over-rotation U^ε. A gate with an angle has that of π/2."""
        draws = self.severity * self._normal(f"coherent {name}", qubits)
        axes, size = STRAY[len(qubits)]
        turn = sum(size * a * Pauli(p).to_matrix() for a, p in zip(draws[0], axes, strict=False))
        stray = transfer_matrix(expm(-0.5j * turn))
        if len(qubits) == 2:
            stray = on_pair(stray, sorted(qubits), qubits)
        angles = (math.pi / 2,) * len(STANDARD[name].params)
        diagonal, basis = schur(_unitary(name, angles), output="complex")
        # The small shift gives every eigenvalue −1 the phase +π, however it is rounded.
        phases = np.angle(np.diag(diagonal) * np.exp(-1e-6j))
        over = basis * np.exp(1j * OVER_ROTATION * draws[1, 0] * phases) @ basis.conj().T
        return stray @ transfer_matrix(over)

    def misreading(self, qubit: int, name: str, growth: float) -> np.ndarray:
        """The chances of reading 0 as 1, and 1 as 0."""
        listed = self._published.confusion(qubit, name)[[0, 1], [1, 0]]
        scatter = np.array([self._scatter(f"{name} of {bit}", (qubit,)) for bit in (0, 1)])
        factor = READOUT_ASYMMETRY * scatter
        chances = listed * factor**self.severity + self.severity * READOUT_FLOOR * factor
        return np.minimum(growth * chances, np.maximum(listed, 0.5))

    def readings(self, qubit: int, name: str, growth: float) -> tuple[np.ndarray, np.ndarray]:
        """What a measurement does to the state if it records 0, and if it records 1."""
        (up, down), (zero, one) = self.misreading(qubit, name, growth), _PROJECTIONS
        return (1 - up) * zero + down * one, up * zero + (1 - down) * one

    def joint_flip(self, pair: tuple[int, int], growth: float) -> float:
        """The chance that both final readouts of a coupler flip."""
        return min(self.severity * growth * JOINT_FLIP * self._scatter("joint flip", pair), 0.5)


def _unitary(name: str, angles: tuple[float, ...]) -> np.ndarray:
    return STANDARD[name].base_class(*angles).to_matrix()


def _pauli_channel(rates: np.ndarray) -> np.ndarray:
    """The channel with these chances of each Pauli. The identity, first, is listed as 0."""
    return np.diag(1 + (SIGNS[len(rates)] - 1) @ rates)
