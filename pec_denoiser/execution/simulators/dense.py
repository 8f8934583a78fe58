"""The fast route: exact probabilities from a density matrix, with shared parts simulated once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from qiskit_aer.library import SaveDensityMatrix

from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.concrete import ConcreteCircuit, Piece, Workload
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.engine.dense.propagator import Propagator, evolve
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.aer import run_aer
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.channels import Channel, fuse
from pec_denoiser.operators.paulis import product_vector
from pec_denoiser.operators.wires import ZERO

#: Beyond this width the shared part is simulated by our engine, as Aer would take many seconds.
_AER_QUBITS = 8
#: From a one-qubit density matrix, flattened, to the means of I, X, Y and Z.
_TO_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


def dense_counts(
    workload: Workload, noise: AerNoise, streams: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Histogram]]:
    """The counts of the circuits that have a random stream. All must share their first section."""
    tails = [(k, workload.circuit(k), workload.shots[k], rng) for k, rng in streams.items()]
    state = shared_state(tails[0][1], noise)
    size = max(1, min(256, 4**12 // len(state)))
    batches = [_Batch(noise, state, tails[k : k + size]) for k in range(0, len(tails), size)]
    for found in run_tasks(_sample_tails, batches, "Running circuits"):
        yield from found


def shared_state(circuit: ConcreteCircuit, noise: AerNoise) -> np.ndarray:
    """The noisy state after the first section, as the mean of every Pauli string."""
    width, steps = noise.device.width, [step for piece in circuit.sections[0] for step in piece]
    require_memory(40 * 4**width, f'The fast route on {width} qubits (route="literal" needs less)')
    if width > _AER_QUBITS:
        start = product_vector([ZERO] * width)
        return Propagator(noise.channels(steps), width).apply(start, overwrite=True)
    written = to_circuit(steps, range(width), width, measure=False)
    written.append(SaveDensityMatrix(width), written.qubits)
    result = run_aer(written, noise.full_model, {"method": "density_matrix"}, shots=1)
    state = np.asarray(result.data()["density_matrix"]).reshape((2,) * 2 * width)
    state = state.transpose(np.arange(2 * width).reshape(2, -1).T.ravel())
    for _ in range(width):
        state = _TO_PAULIS @ state.reshape(-1, 4).T
    return np.ascontiguousarray(state.real).ravel()


class Tails:
    """Exact outcome probabilities of circuits, from the state after their first section."""

    def __init__(self, noise: Noise, state: np.ndarray) -> None:
        self._noise, self._state = noise, state
        # By identity. Each entry holds its piece, so that no other can get the same id.
        self._known: dict[int, tuple[Piece, list[Channel]]] = {}
        self._meters = [noise.meter(qubit) for qubit in range(noise.device.width)]
        # The last state after each section: neighbouring circuits differ late, if at all.
        self._trail: list[tuple[list[int], np.ndarray]] = []

    def _channels(self, piece: Piece) -> list[Channel]:
        if id(piece) not in self._known:
            self._known[id(piece)] = piece, fuse(self._noise.channels(piece))
        return self._known[id(piece)][1]

    def probabilities(self, circuit: ConcreteCircuit) -> np.ndarray:
        state, width = self._state, len(self._meters)
        for index, section in enumerate(circuit.sections[1:]):
            key = list(map(id, section))
            if index >= len(self._trail) or self._trail[index][0] != key:
                channels = [channel for piece in section for channel in self._channels(piece)]
                self._trail[index:] = [(key, evolve(state, channels, width))]
            state = self._trail[index][1]
        for qubit in reversed(range(width)):
            one = self._meters[qubit]
            for _, turn in self._channels(circuit.turns[qubit]):
                one = one @ turn
            state = np.array([np.eye(4)[0] - one, one]) @ state.reshape(-1, 4, 4**qubit)
        chances = np.where(state.ravel() < 1e-14, 0.0, state.ravel())
        return chances / chances.sum()


class _Batch(NamedTuple):
    noise: Noise
    state: np.ndarray
    tails: list[tuple[int, ConcreteCircuit, int, np.random.Generator]]


def _sample_tails(batch: _Batch) -> list[tuple[int, Histogram]]:
    tails, found = Tails(batch.noise, batch.state), []
    places = np.arange(batch.noise.device.width)
    for index, circuit, shots, rng in batch.tails:
        counts = rng.multinomial(shots, tails.probabilities(circuit))
        seen = np.flatnonzero(counts)
        found.append(
            (index, Histogram((seen[:, None] >> places & 1).astype(np.uint8), counts[seen]))
        )
    return found
