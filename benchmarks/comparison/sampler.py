"""Exact outcome probabilities of the peers' circuits, averaged over their randomisations."""

from __future__ import annotations

import functools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator, PauliList
from scipy.linalg import hadamard

from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.operators.channels import Channel


def letters_of(paulis: PauliList) -> np.ndarray:
    """One row for each Pauli and one column for each qubit, with I, X, Y, Z as 0 to 3."""
    return np.array([0, 1, 3, 2])[paulis.x + 2 * paulis.z]


def bits_of(width: int) -> np.ndarray:
    """The bits of every outcome, qubit 0 first."""
    return (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(bool)


@functools.cache
def parities(width: int) -> np.ndarray:
    """The parity, as ±1, of each subset of the qubits in each outcome."""
    return hadamard(2**width, float)


@functools.cache
def _transfer_matrix(unitary: bytes, size: int) -> np.ndarray:
    return PTM(Operator(np.frombuffer(unitary, complex).reshape(size, size))).data.real.copy()


def channels_of(circuit: QuantumCircuit, noise: np.ndarray) -> list[Channel]:
    """The channels of a circuit, with the transfer matrix `noise` after each CZ."""
    channels = []
    for item in circuit.data:
        unitary = np.asarray(item.matrix, complex)
        matrix = _transfer_matrix(unitary.tobytes(), len(unitary))
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        channels.append(Channel(qubits, noise @ matrix if item.name == "cz" else matrix))
    return channels


class Sampler:
    """A circuit in Clifford form, with the transfer matrix `noise` after each CZ."""

    def __init__(self, circuit: QuantumCircuit, noise: np.ndarray) -> None:
        self._width = circuit.num_qubits
        self._propagator = Propagator(channels_of(circuit, noise), self._width)
        self._state = functools.lru_cache(maxsize=128)(self._evolve)

    def _evolve(self, angles: tuple[float, ...]) -> np.ndarray:
        state = np.ones(1)
        for tilt, turn in zip(angles[::2], angles[1::2], strict=True):
            bloch = [1, np.sin(tilt) * np.sin(turn), -np.sin(tilt) * np.cos(turn), np.cos(tilt)]
            state = np.outer(bloch, state).ravel()
        return self._propagator.apply(state)

    def chances(self, angles: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """For each basis, a row of letters in which I is read as Z, the chance of each outcome.

        They are quasi-probabilities if the noise is not a channel.
        """
        places = np.where(bases == 0, 3, bases) * 4 ** np.arange(self._width)
        means = self._state(tuple(angles))[places @ bits_of(self._width).T]
        return means @ parities(self._width) / 2**self._width


def draw_counts(
    chances: np.ndarray, shots: int | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Counts for each distribution along the last axis."""
    if chances.min() < -1e-9 or np.abs(chances.sum(axis=-1) - 1).max() > 1e-9:
        raise ValueError("these are not probabilities")
    chances = chances.clip(0)
    return rng.multinomial(shots, chances / chances.sum(axis=-1, keepdims=True))
