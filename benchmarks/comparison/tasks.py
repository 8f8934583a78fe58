"""The tasks: a circuit, an observable and the noise that follows each two-qubit gate."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    amplitude_damping_error,
    depolarizing_error,
)
from scipy.optimize import minimize

from pec_denoiser import depolarizing, imperfect, trotter_circuit

#: The probability of a Pauli error after a gate, and of each qubit's decay in the damping task.
STRENGTH = 0.01
BASIS = ["cz", "rz", "sx"]
#: What an imperfect device publishes: about Heron's errors.
CZ_ERROR, SX_ERROR, READOUT_ERROR = 0.005, 0.0004, 0.01


@dataclass(frozen=True, eq=False)
class Task:
    """What every method is asked to estimate.

    Attributes:
        circuit: the circuit as the user wrote it, without its input state.
        error: the channel after each of its two-qubit gates. Nothing else is noisy.
        backend: the same noise, in the form that `mitigate` takes.
        random_inputs: whether runs start in Haar-random product states, or all in one bit string.
        ones: the qubits that are 1 in that bit string.
    """

    description: str
    circuit: QuantumCircuit
    observable: SparsePauliOp
    error: QuantumError
    backend: Any
    random_inputs: bool
    ones: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return self.circuit.num_qubits


class Case(NamedTuple):
    """One run: the RX and RZ angle that prepare each qubit, the true value, and a seed."""

    angles: np.ndarray
    ideal: float
    seed: int


def with_input(circuit: QuantumCircuit, angles: Sequence[Any] | np.ndarray) -> QuantumCircuit:
    """`circuit` after an RX and an RZ on each qubit. The angles may be parameters."""
    prepared = QuantumCircuit(circuit.num_qubits)
    for qubit in range(circuit.num_qubits):
        prepared.rx(angles[2 * qubit], qubit)
        prepared.rz(angles[2 * qubit + 1], qubit)
    return prepared.compose(circuit)


def draw_cases(task: Task, count: int, seed: int, *, pilot: bool = False) -> list[Case]:
    """The cases that all methods share. Pilot cases come from a stream of their own."""
    rng = np.random.default_rng([seed, pilot, zlib.crc32(task.description.encode())])
    cases: list[Case] = []
    for _ in range(count):
        angles = np.zeros(2 * task.width)
        angles[[2 * qubit for qubit in task.ones]] = np.pi
        if task.random_inputs:
            angles[::2] = np.arccos(rng.uniform(-1, 1, task.width))
            angles[1::2] = rng.uniform(0, 2 * np.pi, task.width)
        if task.random_inputs or not cases:
            ideal = _ideal(with_input(task.circuit, angles), task.observable)
        cases.append(Case(angles, ideal, int(rng.integers(2**62))))
    return cases


def _ideal(circuit: QuantumCircuit, observable: SparsePauliOp) -> float:
    return float(Statevector(circuit).expectation_value(observable).real)


def _depolarized(
    description: str, circuit: QuantumCircuit, terms: list[Any], strength: float, *, random: bool
) -> Task:
    observable = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)
    error = depolarizing_error(16 * strength / 15, 2)
    description += f"; depolarizing p = {strength:g}"
    return Task(description, circuit, observable, error, depolarizing(strength), random)


def heisenberg(width: int = 8, strength: float = STRENGTH, *, steps: int) -> Task:
    return _depolarized(
        f"Z{width // 2} of a Heisenberg ring of {width} qubits at t = 1, in {steps} steps",
        trotter_circuit(width, 1.0, steps),
        [("Z", [width // 2], 1)],
        strength,
        random=True,
    )


def heisenberg_neel(width: int = 8, *, steps: int = 16) -> Task:
    task = heisenberg(width, steps=steps)
    description = task.description.replace(";", ", from the Néel state;")
    return replace(task, description=description, random_inputs=False, ones=(*range(1, width, 2),))


def kicked_ising(width: int = 8, strength: float = STRENGTH, *, steps: int = 10) -> Task:
    return _depolarized(
        f"mean Z of a kicked Ising ring of {width} qubits after {steps} periods of RX(0.4) and "
        "RZZ(0.4)",
        trotter_circuit(width, 0.2 * steps, steps, model="kicked-ising"),
        [("Z", [qubit], 1 / width) for qubit in range(width)],
        strength,
        random=True,
    )


def energy(width: int = 8, strength: float = STRENGTH, *, layers: int = 4) -> Task:
    bonds = [[q, q + 1] for start in (0, 1) for q in range(start, width - 1, 2)]
    terms = [("ZZ", bond, -1) for bond in bonds] + [("X", [q], -1) for q in range(width)]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, width)

    def ansatz(angles: np.ndarray) -> QuantumCircuit:
        circuit = QuantumCircuit(width)
        circuit.h(range(width))
        for coupling, field in angles.reshape(-1, 2):
            for bond in bonds:
                circuit.rzz(coupling, *bond)
            circuit.rx(field, range(width))
        return circuit

    best = minimize(
        lambda angles: _ideal(ansatz(angles), hamiltonian),
        np.full(2 * layers, -0.5),
        method="SLSQP",
        tol=1e-4,
    )
    return _depolarized(
        f"energy of -ΣZZ - ΣX on an open chain of {width} qubits, in the optimised Hamiltonian "
        f"variational ansatz of {layers} layers",
        ansatz(best.x.round(3)),
        terms,
        strength,
        random=False,
    )


def ghz(width: int = 8, strength: float = STRENGTH) -> Task:
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    terms = [("X" * width, range(width), 1)]
    description = f"X parity of a GHZ state of {width} qubits"
    return _depolarized(description, circuit, terms, strength, random=False)


def damping(width: int = 8, strength: float = STRENGTH, *, steps: int = 6) -> Task:
    """Damping does not commute with the gates, so this circuit is compiled to CZ for all alike."""
    middle = width // 2
    quench = trotter_circuit(width, 1.0, steps, model="ising", periodic=False)
    error = amplitude_damping_error(strength).tensor(amplitude_damping_error(strength))
    model = NoiseModel(basis_gates=BASIS)
    model.add_all_qubit_quantum_error(error, "cz")
    return Task(
        f"Z{middle - 1} Z{middle} of an open Ising chain of {width} qubits at t = 1, in {steps} "
        f"steps; amplitude damping of {strength:g} on both qubits of each CZ",
        transpile(quench, basis_gates=BASIS, optimization_level=1, seed_transpiler=0),
        SparsePauliOp.from_sparse_list([("ZZ", [middle - 1, middle], 1)], width),
        error,
        AerSimulator(noise_model=model),
        random_inputs=True,
    )


def device_for(width: int, seed: int, **flaws: float) -> Any:
    model = NoiseModel(BASIS)
    model.add_all_qubit_quantum_error(depolarizing_error(CZ_ERROR * 16 / 15, 2), "cz")
    model.add_all_qubit_quantum_error(depolarizing_error(SX_ERROR * 4 / 3, 1), "sx")
    model.add_all_qubit_readout_error(
        ReadoutError(np.eye(2) * (1 - 2 * READOUT_ERROR) + READOUT_ERROR)
    )
    return imperfect(model, qubits=width, seed=seed, **flaws)


class Rehearsal(NamedTuple):
    """A task on an imperfect device: a circuit with its input state, and an observable."""

    description: str
    circuit: QuantumCircuit
    observable: SparsePauliOp


def imperfect_ising(width: int = 4, steps: int = 8) -> Rehearsal:
    """Of the means of Z, staggered Z, ZZ and X, noise moves X most. Z is itself next to zero."""
    return Rehearsal(
        f"mean X of an open kicked Ising chain of {width} qubits after {steps} periods of RX(0.4) "
        "and RZZ(0.4), from |0…0⟩",
        trotter_circuit(width, 0.2 * steps, steps, model="kicked-ising", periodic=False),
        SparsePauliOp.from_sparse_list([("X", [q], 1 / width) for q in range(width)], width),
    )


def imperfect_heisenberg(width: int = 4, steps: int = 4) -> Rehearsal:
    terms = [("Z", [q], (-1) ** q / width) for q in range(width)]
    return Rehearsal(
        f"staggered Z of an open Heisenberg chain of {width} qubits at t = 0.2, in {steps} steps, "
        "from the Néel state",
        trotter_circuit(width, 0.2, steps, periodic=False, state="neel"),
        SparsePauliOp.from_sparse_list(terms, width),
    )


REHEARSALS: dict[str, Callable[[], Rehearsal]] = {
    "imperfect-heisenberg": imperfect_heisenberg,
    "imperfect-ising": imperfect_ising,
}
TASKS: dict[str, Callable[[], Task]] = {
    "heisenberg-neel": heisenberg_neel,
    "heisenberg-16": partial(heisenberg, steps=16),
    "heisenberg-32": partial(heisenberg, steps=32),
    "kicked-ising": kicked_ising,
    "energy": energy,
    "ghz": ghz,
    "damping": damping,
}
