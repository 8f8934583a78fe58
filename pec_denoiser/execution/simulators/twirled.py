"""Twirled circuits on the dense engine. The twirls of a template differ in one-qubit gates only."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.circuits.steps import Step, ideal_matrix
from pec_denoiser.circuits.twirls import TwirledCircuit
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.dense import (
    drawn,
    outcome_chances,
    require_dense_memory,
    task_size,
)
from pec_denoiser.execution.simulators.pieces import Pieces
from pec_denoiser.noise.base import Noise
from pec_denoiser.operators.channels import Channel, side_by_side
from pec_denoiser.operators.paulis import product_vector
from pec_denoiser.operators.wires import ZERO

#: A gate's channel holds harmonics of each angle up to the second, so five values determine it.
_NODES = 2 * np.pi * np.arange(5) / 5


def _harmonics(angles: np.ndarray) -> np.ndarray:
    """1, cos, sin, cos 2· and sin 2· of each angle."""
    return np.cos(angles[..., None] * [0, 1, 1, 2, 2] - np.pi / 2 * np.array([0, 0, 1, 0, 1]))


class Rounds:
    """The noisy channels of a template's rounds, as functions of its parameters.

    A round runs the same gates on every qubit, as `Template` writes them.
    """

    def __init__(self, noise: Noise) -> None:
        rotation, self.width = noise.device.gates.rotation, noise.device.width
        # For each gate: how many angles are free, its series in them, and each qubit's error.
        self._gates: list[tuple[int, np.ndarray, np.ndarray]] = []
        for one, other in zip(rotation((0, 0, 0), 0), rotation((0.1, 0.3, 0.7), 0), strict=True):
            gate = one.operation
            pairs = list(zip(gate.params, other.operation.params, strict=True))
            grid = product(*([a] if a == b else _NODES for a, b in pairs))
            steps = [Step(gate.base_class(*at) if at else gate, (0,)) for at in grid]
            free = sum(bool(a != b) for a, b in pairs)
            factors: list[np.ndarray] = [np.eye(1), *[np.linalg.inv(_harmonics(_NODES))] * free]
            fit = reduce(np.kron, factors)
            series = fit @ np.reshape(list(map(ideal_matrix, steps)), (-1, 16))
            noisy = [noise.matrix(steps[0]._replace(qubits=(q,))) for q in range(self.width)]
            self._gates.append((free, series, np.array(noisy) @ ideal_matrix(steps[0]).T))

    def channels(self, angles: np.ndarray) -> np.ndarray:
        """A 4 × 4 matrix for each round and qubit."""
        each = sum(free for free, _, _ in self._gates)
        harmonics = iter(_harmonics(angles.reshape(-1, each).T))
        total = np.eye(4)
        for free, series, errors in self._gates:
            terms = np.ones((len(angles) // each, 1))
            for _ in range(free):
                terms = (terms[:, :, None] * next(harmonics)[:, None]).reshape(len(terms), -1)
            total = errors @ (terms @ series).reshape(-1, self.width, 4, 4) @ total
        return total


class _Twirl(NamedTuple):
    bodies: list[list[Channel]]
    angles: np.ndarray
    shots: int
    rng: np.random.Generator


def twirled_counts(
    workload: Workload, noise: Noise, streams: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Histogram]]:
    """The counts of the twirled circuits that have a random stream, with their indices."""
    require_dense_memory(noise.device.width)
    pieces, rounds, size = Pieces(noise), Rounds(noise), task_size(noise.device.width)
    bodies: dict[object, list[list[Channel]]] = {}
    twirls = []
    for index, rng in tracked(streams.items(), "Writing circuits", len(streams)):
        circuit = cast(TwirledCircuit, workload.circuit(index))
        if (template := circuit.template) not in bodies:
            bodies[template] = [pieces.channels([body.steps]) for body in template.bodies]
        angles = template.angles(circuit.rounds, circuit.seed)
        twirls.append(_Twirl(bodies[template], angles, workload.shots[index], rng))
    common = rounds, np.array(pieces.bare_meters)
    batches = [(*common, twirls[k : k + size]) for k in range(0, len(twirls), size)]
    found = (counts for some in run_tasks(_draw, batches, "Running circuits") for counts in some)
    yield from zip(streams, found, strict=True)


def _draw(batch: tuple[Rounds, np.ndarray, Sequence[_Twirl]]) -> list[Histogram]:
    rounds, meters, twirls = batch
    return [
        drawn(twirl_chances(rounds.channels(angles), bodies, meters), shots, rng)
        for bodies, angles, shots, rng in twirls
    ]


def twirl_chances(
    rounds: np.ndarray, bodies: Sequence[Sequence[Channel]], meters: np.ndarray
) -> np.ndarray:
    """The probability of every outcome. One-qubit channels wait for the next two-qubit one."""
    width, identity, pairs = len(meters), np.eye(4), []
    waiting = np.tile(identity, (width, 1, 1))
    for turns, body in zip(rounds, bodies, strict=True):
        waiting = turns @ waiting
        for qubits, matrix in body:
            if len(qubits) == 1:
                waiting[qubits[0]] = matrix @ waiting[qubits[0]]
            else:
                low, high = qubits
                pairs.append(Channel(qubits, matrix @ side_by_side(waiting[low], waiting[high])))
                waiting[low] = waiting[high] = identity
    state = Propagator(pairs, width).apply(product_vector([ZERO] * width), overwrite=True)
    return outcome_chances(state, list((meters[:, None] @ waiting)[:, 0]))
