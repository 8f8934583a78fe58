"""The dense simulator: exact probabilities from a density matrix, for plain and twirled circuits.

It is the only one whose time does not grow with the shots: 10⁹ of them on 8 qubits take under a
second, where Aer takes 29 s for 10⁴ (the benchmark `scale`). A twirl of 6 qubits and 6
kicked Ising steps took a twentieth of Aer's time at 100 shots.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit_aer.library import SaveDensityMatrix

from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.concrete import ConcreteCircuit
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.circuits.twirls import TwirledCircuit
from pec_denoiser.engine.dense.propagator import Propagator, evolve
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.aer import run_aer
from pec_denoiser.execution.simulators.pieces import CircuitShots, Pieces
from pec_denoiser.execution.simulators.rounds import Rounds
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.blocks import noisy_channels
from pec_denoiser.operators.channels import Channel, side_by_side
from pec_denoiser.operators.paulis import product_vector
from pec_denoiser.operators.wires import ZERO

#: Up to this width Aer simulates the shared part, so that the shots do not come from the channels
#: that were fitted. Beyond, it would take many seconds, and our engine takes over.
AER_QUBITS = 8
#: So it does beyond this many instructions. Aer takes about a millisecond for each on 8 qubits.
_AER_STEPS = 5000
#: A task takes so many circuits, or fewer if their states have more than so many elements in all.
#: That outweighs the cost of sending it to a worker, and lets counts be saved often.
_MOST_PER_TASK, _ELEMENTS_PER_TASK = 256, 4**12
#: About five float64 copies of the state are alive at once.
_BYTES_PER_ELEMENT = 40
#: Seconds for a two-qubit channel and each of the 4^n elements, measured on 9 to 11 qubits.
#: Reading the probabilities off costs about as much as so many channels.
_ELEMENT_SECONDS, _READING = 9e-10, 4
#: A probability below this is the rounding error of a zero.
_ROUNDING = 1e-14
#: From a one-qubit density matrix, flattened, to the means of I, X, Y and Z.
_TO_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


def dense_seconds(channels: int, width: int) -> float:
    """About how long so many two-qubit channels and a measurement take."""
    return (channels + _READING) * _ELEMENT_SECONDS * 4.0 ** min(width, 100)


def dense_counts(todo: Sequence[CircuitShots], noise: AerNoise) -> Iterator[tuple[int, Histogram]]:
    """The counts of twirls, or of circuits that share their first section, with their indices."""
    width, first = noise.device.width, todo[0].circuit
    what = f"The fast route on {width} qubits"
    require_memory(_BYTES_PER_ELEMENT * 4**width, what, 'Use route="literal"')
    state = None if isinstance(first, TwirledCircuit) else shared_state(first, noise)
    size = max(1, min(_MOST_PER_TASK, _ELEMENTS_PER_TASK // 4**width))
    batches = [(noise, state, todo[k : k + size]) for k in range(0, len(todo), size)]
    for found in run_tasks(_draw, batches, "Running circuits"):
        yield from found


def _draw(
    batch: tuple[Noise, np.ndarray | None, Sequence[CircuitShots]],
) -> list[tuple[int, Histogram]]:
    noise, state, todo = batch
    simulator: WholeTwirls | Tails
    if state is None:
        simulator = WholeTwirls(todo[0].circuit.template.device, noise)
    else:
        simulator = Tails(noise, state)
    places, found = np.arange(noise.device.width), []
    for index, circuit, shots, rng in todo:
        counts = rng.multinomial(shots, simulator.probabilities(circuit))
        seen = np.flatnonzero(counts)
        bits = (seen[:, None] >> places & 1).astype(np.uint8)
        found.append((index, Histogram(bits, counts[seen])))
    return found


def shared_state(circuit: ConcreteCircuit, noise: AerNoise) -> np.ndarray:
    """The noisy state after the first section, as the mean of every Pauli string."""
    width, steps = noise.device.width, [step for piece in circuit.sections[0] for step in piece]
    if width > AER_QUBITS or len(steps) > _AER_STEPS:
        start = product_vector([ZERO] * width)
        return Propagator(noisy_channels(noise.blocks(steps)), width).apply(start, overwrite=True)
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
        self._pieces, self._state, self._width = Pieces(noise), state, noise.device.width
        # The last state after each section: neighbouring circuits differ late, if at all.
        self._last_states: list[tuple[list[int], np.ndarray]] = []

    def probabilities(self, circuit: ConcreteCircuit) -> np.ndarray:
        state = self._state
        for index, section in enumerate(circuit.sections[1:]):
            key = list(map(id, section))
            if index >= len(self._last_states) or self._last_states[index][0] != key:
                channels = self._pieces.channels(section)
                self._last_states[index:] = [(key, evolve(state, channels, self._width))]
            state = self._last_states[index][1]
        return _outcome_chances(state, self._pieces.meters(circuit))


class WholeTwirls:
    """Exact outcome probabilities of twirled circuits, each evolved from the start."""

    def __init__(self, device: Device, noise: Noise) -> None:
        self._pieces, self._rounds, self._width = Pieces(noise), Rounds(device, noise), device.width

    def probabilities(self, circuit: TwirledCircuit) -> np.ndarray:
        """One-qubit channels wait for the next two-qubit one, which is faster than `fuse`."""
        template, width, identity, pairs = circuit.template, self._width, np.eye(4), []
        rounds = self._rounds.channels(template.angles(circuit.rounds, circuit.seed))
        waiting = np.tile(identity, (width, 1, 1))
        for turns, body in zip(rounds, template.bodies, strict=True):
            waiting = turns @ waiting
            for qubits, matrix in self._pieces.channels([body.steps]):
                if len(qubits) == 1:
                    waiting[qubits[0]] = matrix @ waiting[qubits[0]]
                else:
                    low, high = qubits
                    pairs.append(
                        Channel(qubits, matrix @ side_by_side(waiting[low], waiting[high]))
                    )
                    waiting[low] = waiting[high] = identity
        state = Propagator(pairs, width).apply(product_vector([ZERO] * width), overwrite=True)
        meters = np.array(self._pieces.bare_meters)[:, None] @ waiting
        return _outcome_chances(state, list(meters[:, 0]))


def _outcome_chances(state: np.ndarray, meters: Sequence[np.ndarray]) -> np.ndarray:
    """The probability of every outcome, given that of reading 1 on each qubit as a form."""
    for qubit, one in reversed(list(enumerate(meters))):
        state = np.array([np.eye(4)[0] - one, one]) @ state.reshape(-1, 4, 4**qubit)
    chances = np.where(state.ravel() < _ROUNDING, 0.0, state.ravel())
    return chances / chances.sum()
