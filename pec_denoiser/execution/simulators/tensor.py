"""The tensor simulator: the noisy state is evolved once as a matrix product state, for all shots.

It serves circuits too wide for a density matrix, which Aer would rerun for each shot: 300 times
slower on a chain of 30 qubits (the benchmark `waiting`).

Its truncation δ estimates the error in the mean of a Pauli string. That is held against 1/√N, the
standard error of such a mean in all N shots of a run.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pec_denoiser._util.blas import one_blas_thread
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.concrete import ConcreteCircuit
from pec_denoiser.engine.tensor.order import line_order
from pec_denoiser.engine.tensor.sampling import Sweep
from pec_denoiser.engine.tensor.state import PauliChain
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.execution.simulators.aer import pair_gates
from pec_denoiser.execution.simulators.pieces import CircuitShots, Pieces
from pec_denoiser.noise.base import Noise
from pec_denoiser.result import Result

#: δ·√N: what each section aims at, and beyond what the state is given up.
_AIM, _LIMIT = 0.03, 1.0
#: An error below this share of the standard error adds under 5% to it in quadrature.
_NEGLIGIBLE = 0.3
#: Circuits in a task: enough to outweigh sending the state, and few enough to save counts often.
_PER_TASK = 32


@dataclass
class Truncation:
    """Adds up δ over the shots that were drawn from a matrix product state."""

    shots: int = 0
    total: float = 0.0

    @property
    def mean(self) -> float:
        return self.total / max(self.shots, 1)

    def can_show(self, shots: int) -> bool:
        """Whether it could move even a small part of one of so many shots."""
        return self.mean * shots > _NEGLIGIBLE

    def warnings(self, result: Result, readings: Sequence[Reading]) -> list[str]:
        """A warning if δ·γ·‖O‖ is not negligible beside an observable's standard error."""
        stds = result.stds.ravel()
        errors = self.mean * result.gammas.ravel() * [reading.wanted.norm for reading in readings]
        shares = errors / np.maximum(stds, np.finfo(float).eps)
        if not self.can_show(result.shots) or shares.max() <= _NEGLIGIBLE:
            return []
        worst = int(shares.argmax())
        return [
            f"The simulator's matrix product state was truncated by {self.mean:.1e}. That may move "
            f"'{readings[worst].label}' by about {errors[worst]:.1e}, which its standard error of "
            f'{stds[worst]:.1e} does not include. route="literal" has no such error.'
        ]


class SharedChain:
    """The state after a first section, and the shots of the circuits that begin with it."""

    def __init__(self, noise: Noise, state: PauliChain, all_shots: int) -> None:
        self._noise, self._state, self._all_shots = noise, state, all_shots
        self._pieces = Pieces(noise)
        # The last state after each section: neighbouring circuits differ late, if at all.
        self._last_states: list[tuple[list[int], PauliChain | None]] = []

    def __reduce__(self) -> tuple[type, tuple[Noise, PauliChain, int]]:
        """What is remembered by identity cannot go to another process."""
        return SharedChain, (self._noise, self._state, self._all_shots)

    @staticmethod
    @one_blas_thread()
    def evolve(
        circuit: ConcreteCircuit, noise: Noise, all_shots: int, seconds: float
    ) -> SharedChain | None:
        """None if the first section of `circuit` takes over `seconds`, or is truncated too much."""
        order = line_order([gate.qubits for gate in pair_gates(circuit)], noise.device.width)
        channels = noise.channels(step for piece in circuit.sections[0] for step in piece)
        state = PauliChain(order).evolved(channels, *_tolerances(all_shots), seconds)
        return None if state is None else SharedChain(noise, state, all_shots)

    @one_blas_thread()
    def seconds(self, circuit: ConcreteCircuit, shots: int, most: float) -> float:
        """About how long the shots of `circuit` take; infinite if a section takes over `most`.

        Later sections widen the bonds, so they are tried out.
        """
        later = len(circuit.sections) - 1
        if (state := self._after(circuit, max(later - 1, 0), most)) is None:
            return math.inf
        middle = sum(state.seconds(self._pieces.channels(s)) for s in circuit.sections[1:-1])
        carried, applied = self._last_seconds(state, circuit, shots)
        if applied < carried:
            state = self._after(circuit, later, most)
            applied = math.inf if state is None else self._last_seconds(state, circuit, shots)[1]
        return middle + min(carried, applied)

    def _last_seconds(
        self, state: PauliChain, circuit: ConcreteCircuit, shots: int
    ) -> tuple[float, float]:
        """The cost with the last section carried along in the sweep, and with it applied first."""
        tail = self._pieces.channels(circuit.sections[-1]) if circuit.sections[1:] else []
        meters = self._pieces.bare_meters
        bare = Sweep(state, [], meters).seconds(shots)
        if not tail:
            return bare, bare
        return Sweep(state, tail, meters).seconds(shots), state.seconds(tail) + bare

    def _after(
        self, circuit: ConcreteCircuit, count: int, most: float = math.inf
    ) -> PauliChain | None:
        """The state after `count` sections beyond the first."""
        state: PauliChain | None = self._state
        for index, section in enumerate(circuit.sections[1 : 1 + count]):
            key = list(map(id, section))
            if index >= len(self._last_states) or self._last_states[index][0] != key:
                channels = self._pieces.channels(section)
                state = state and state.evolved(channels, *_tolerances(self._all_shots), most)
                self._last_states[index:] = [(key, state)]
            state = self._last_states[index][1]
        return state

    def draw(self, wanted: CircuitShots[ConcreteCircuit]) -> tuple[Histogram, float] | None:
        """The counts and their δ, or None if a later section is truncated too much."""
        _, circuit, shots, rng = wanted
        later, tail = len(circuit.sections) - 1, []
        state = self._after(circuit, max(later - 1, 0))
        if state and later:
            carried, applied = self._last_seconds(state, circuit, shots)
            if applied < carried and (evolved := self._after(circuit, later)):
                state = evolved
            elif math.isfinite(carried):
                tail = self._pieces.channels(circuit.sections[-1])
            else:
                return None
        if state is None:
            return None
        bits, counts, negative = Sweep(state, tail, self._pieces.meters(circuit)).draw(shots, rng)
        # Moving a probability p from one outcome to another moves a mean of ±1 by up to 2p.
        return Histogram(bits, counts), state.truncation + 2 * negative


def _tolerances(all_shots: int) -> tuple[float, float]:
    return _AIM / math.sqrt(all_shots), _LIMIT / math.sqrt(all_shots)


def tensor_counts(
    todo: Sequence[CircuitShots], shared: SharedChain, truncation: Truncation
) -> Iterator[tuple[int, Histogram]]:
    """Each circuit's index and counts. One that is truncated too much is left out."""
    batches = [(shared, todo[k : k + _PER_TASK]) for k in range(0, len(todo), _PER_TASK)]
    for (_, some), found in zip(
        batches, run_tasks(_draw, batches, "Running circuits"), strict=True
    ):
        for (index, _, shots, _), drawn in zip(some, found, strict=True):
            if drawn is not None:
                truncation.shots += shots
                truncation.total += shots * drawn[1]
                yield index, drawn[0]


def _draw(
    batch: tuple[SharedChain, Sequence[CircuitShots]],
) -> list[tuple[Histogram, float] | None]:
    shared, todo = batch
    # A copy has its own memory of states, since the tasks of a cluster's worker run side by side.
    return list(map(copy.copy(shared).draw, todo))
