"""Choosing how to simulate. All routes agree in distribution.

The choice rests on estimates of cost for the whole workload. It never reads the clock, nor asks
which circuits are still to be run, so a resumed run takes the same routes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from pec_denoiser._util.tasks import on_cluster
from pec_denoiser._util.threads import thread_count
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.steps import MEASUREMENTS, RESETS, ideal_matrix, is_pair_gate
from pec_denoiser.circuits.twirls import TwirledCircuit
from pec_denoiser.errors import InputError, warn
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.aer import (
    least_seconds,
    literal_counts,
    literal_seconds,
    pair_gates,
)
from pec_denoiser.execution.simulators.dense import AER_QUBITS, dense_counts, dense_seconds
from pec_denoiser.execution.simulators.pieces import CircuitShots
from pec_denoiser.execution.simulators.tensor import SharedChain, Truncation, tensor_counts
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.lindblad import RateNoise

#: The widest circuit that the dense route takes by default: its state has 128 MiB.
FAST_QUBITS = 12
#: A matrix product state may take this share of the next best route's time before it is given up.
_TRIAL = 0.5
#: Aer cannot be interrupted. A run of it that nobody asked for by name is announced from a quarter
#: of an hour on, and refused from a day on.
_LONG_SECONDS, _MOST_SECONDS = 900, 86_400

Streams = dict[int, np.random.Generator]


def simulate(
    workload: Workload,
    noise: AerNoise | RateNoise,
    seed: int,
    *,
    route: str = "auto",
    indices: Sequence[int] | None = None,
    truncation: Truncation | None = None,
) -> Iterator[tuple[int, Histogram]]:
    """The index and the counts of each circuit, or of those in `indices`, in any order.

    A circuit's counts depend on `seed` and its index alone, so a resumed run repeats exactly.

    Args:
        truncation: is told the error of the shots that come from a matrix product state.
    """
    todo = range(len(workload.shots)) if indices is None else indices
    streams = {index: np.random.default_rng([seed, 2, index]) for index in todo}
    if streams and route != "literal":
        routes = _FastRoutes(workload, noise.simulated, forced=route == "fast")
        for index, counts in routes.counts(dict(streams), truncation or Truncation()):
            del streams[index]
            yield index, counts
        if streams and not on_cluster():
            _require_time(workload, noise.simulated, list(streams))
    if streams:
        yield from literal_counts(workload, noise.simulated, streams)


def _require_time(workload: Workload, noise: AerNoise, indices: list[int]) -> None:
    """Refuse what Aer would not finish, judging by the first of these circuits."""
    circuit, width = workload.circuit(indices[0]), workload.device.width
    reruns = isinstance(circuit, TwirledCircuit) or _branches(circuit, noise)
    if not reruns or noise.simulator_options.get("method", "automatic") != "automatic":
        return
    gates, shots = pair_gates(circuit), sum(workload.shots[index] for index in indices)
    seconds = shots * least_seconds(gates, width) / thread_count()
    cause = (
        f"Simulating {shots:,} shots of {len(gates):,} noisy two-qubit gates on {width} qubits "
        f"takes about {seconds / 3600:,.1f} hours or more, since Aer must run each shot by itself. "
        f"Use fewer shots or gates, or at most {FAST_QUBITS} qubits"
    )
    if seconds > _MOST_SECONDS:
        raise InputError(f'{cause}. route="literal" runs it regardless.')
    if seconds > _LONG_SECONDS:
        warn([f"{cause}, to wait less."])


class _FastRoutes:
    """The routes that do not rerun a circuit for each shot. Unless `forced`, Aer may beat them."""

    def __init__(self, workload: Workload, noise: AerNoise, *, forced: bool) -> None:
        self._workload, self._noise, self._forced = workload, noise, forced
        self._width = workload.device.width

    def counts(self, streams: Streams, truncation: Truncation) -> Iterator[tuple[int, Histogram]]:
        """The counts of those circuits that are not left to Aer."""
        workload = self._workload
        forms: dict[Hashable, list[int]] = defaultdict(list)
        groups: dict[Hashable, dict[int, ConcreteCircuit]] = defaultdict(dict)
        for index, twirl in enumerate(workload.twirls):
            if twirl:
                forms[workload.forms[index]].append(index)
            else:
                circuit = cast(ConcreteCircuit, workload.circuit(index))
                groups[tuple(map(id, circuit.sections[0]))][index] = circuit

        def todo(indices: Iterable[int], circuit: Callable[[int], Any]) -> list[CircuitShots]:
            return [
                CircuitShots(k, circuit(k), workload.shots[k], streams[k])
                for k in sorted(indices)
                if k in streams
            ]

        dense = (k for twirls in forms.values() if self._twirls_go_dense(twirls) for k in twirls)
        if some := todo(dense, workload.circuit):
            yield from dense_counts(some, self._noise)
        for group in groups.values():
            if some := todo(group, group.__getitem__):
                yield from self._group_counts(group, some, truncation)

    def _twirls_go_dense(self, twirls: list[int]) -> bool:
        if self._forced or self._width <= AER_QUBITS:
            return True
        if self._width > FAST_QUBITS:
            return False
        gates = pair_gates(self._workload.circuit(twirls[0]))
        shots = float(np.mean([self._workload.shots[index] for index in twirls]))
        return dense_seconds(len(gates), self._width) < literal_seconds(gates, self._width, shots)

    def _group_counts(
        self, group: dict[int, ConcreteCircuit], todo: list[CircuitShots], truncation: Truncation
    ) -> Iterator[tuple[int, Histogram]]:
        """The counts of `todo`, which are among a `group` with one first section."""
        noise, width, all_shots = self._noise, self._width, self._workload.shots
        if width <= AER_QUBITS:
            return dense_counts(todo, noise)
        # Each circuit is costed as the one with the most sections, at the mean number of shots.
        longest = max(group.values(), key=lambda circuit: len(circuit.sections))
        gates, shots = pair_gates(longest), math.ceil(np.mean([all_shots[k] for k in group]))
        first = sum(is_pair_gate(step) for piece in longest.sections[0] for step in piece)
        dense = literal = math.inf
        if self._forced or width <= FAST_QUBITS:
            tails = len(group) * dense_seconds(len(gates) - first, width)
            dense = dense_seconds(first, width) + tails
        if not self._forced:
            reruns = shots if _branches(longest, noise) else 1
            literal = len(group) * literal_seconds(gates, width, reruns)
        best = min(dense, literal)
        shared = SharedChain.evolve(longest, noise, sum(all_shots), _TRIAL * best)
        each = best / len(group)
        if shared and shared.seconds(longest, shots, each) < each:
            return tensor_counts(todo, shared, truncation)
        return dense_counts(todo, noise) if dense <= literal else iter(())


def _branches(circuit: ConcreteCircuit, noise: Noise) -> bool:
    """Whether the state differs between shots. Otherwise Aer draws them all from one run."""
    steps = (step for step in circuit.steps if step.name != "barrier")
    return any(
        step.name in (*MEASUREMENTS, *RESETS)
        or not np.array_equal(noise.matrix(step), ideal_matrix(step))
        for step in steps
    )
