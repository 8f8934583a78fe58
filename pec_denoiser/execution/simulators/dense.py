"""The fast route: exact probabilities from a density matrix, with shared parts simulated once."""

from collections.abc import Iterator
from typing import cast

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
#: A task takes so many circuits, or fewer if their states have more than so many elements in all.
#: That outweighs the cost of sending it to a worker, and lets counts be saved often.
_MOST_PER_TASK, _ELEMENTS_PER_TASK = 256, 4**12
#: About five float64 copies of the state are alive at once.
_BYTES_PER_ELEMENT = 40
#: A probability below this is the rounding error of a zero.
_ROUNDING = 1e-14
#: From a one-qubit density matrix, flattened, to the means of I, X, Y and Z.
_TO_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


def dense_counts(
    workload: Workload, noise: AerNoise, streams: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Histogram]]:
    """The counts of the circuits that have a random stream. All must share their first section."""
    tails = [
        (k, cast(ConcreteCircuit, workload.circuit(k)), workload.shots[k], rng)
        for k, rng in streams.items()
    ]
    state = shared_state(tails[0][1], noise)
    size = max(1, min(_MOST_PER_TASK, _ELEMENTS_PER_TASK // len(state)))
    batches = [(noise, state, tails[k : k + size]) for k in range(0, len(tails), size)]
    for found in run_tasks(_sample_tails, batches, "Running circuits"):
        yield from found


def shared_state(circuit: ConcreteCircuit, noise: AerNoise) -> np.ndarray:
    """The noisy state after the first section, as the mean of every Pauli string."""
    width, steps = noise.device.width, [step for piece in circuit.sections[0] for step in piece]
    require_memory(
        _BYTES_PER_ELEMENT * 4**width,
        f'The fast route on {width} qubits (route="literal" needs less)',
    )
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
        self._last_states: list[tuple[list[int], np.ndarray]] = []

    def _channels(self, piece: Piece) -> list[Channel]:
        if id(piece) not in self._known:
            self._known[id(piece)] = piece, fuse(self._noise.channels(piece))
        return self._known[id(piece)][1]

    def probabilities(self, circuit: ConcreteCircuit) -> np.ndarray:
        state, width = self._state, len(self._meters)
        for index, section in enumerate(circuit.sections[1:]):
            key = list(map(id, section))
            if index >= len(self._last_states) or self._last_states[index][0] != key:
                channels = [channel for piece in section for channel in self._channels(piece)]
                self._last_states[index:] = [(key, evolve(state, channels, width))]
            state = self._last_states[index][1]
        for qubit in reversed(range(width)):
            one = self._meters[qubit]
            for _, turn in self._channels(circuit.turns[qubit]):
                one = one @ turn
            state = np.array([np.eye(4)[0] - one, one]) @ state.reshape(-1, 4, 4**qubit)
        chances = np.where(state.ravel() < _ROUNDING, 0.0, state.ravel())
        return chances / chances.sum()


def _sample_tails(batch: tuple[Noise, np.ndarray, list]) -> list[tuple[int, Histogram]]:
    noise, state, circuits = batch
    tails, places, found = Tails(noise, state), np.arange(noise.device.width), []
    for index, circuit, shots, rng in circuits:
        counts = rng.multinomial(shots, tails.probabilities(circuit))
        seen = np.flatnonzero(counts)
        bits = (seen[:, None] >> places & 1).astype(np.uint8)
        found.append((index, Histogram(bits, counts[seen])))
    return found
