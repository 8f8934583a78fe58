"""Shots from the density matrix of a few qubits, kept as its 4^n Pauli coefficients.

It propagates with the same engine as `simulators/dense.py`. That one is given compiled steps, and
averages over mid-circuit outcomes. A device must take any circuit, and report every bit.
It meets one structure at thousands of angles, so a kernel fuses the channels: with `fuse`, a kicked
Ising circuit of 6 qubits and 6 steps took 10 times as long.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from pec_denoiser._util.jit import compiled
from pec_denoiser.engine.dense.propagator import Propagator, evolve
from pec_denoiser.execution.imperfect.hidden_noise import Event, HiddenNoise
from pec_denoiser.execution.imperfect.timeline import EventTable, Timeline
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.paulis import Z, product_vector
from pec_denoiser.operators.wires import ZERO


class DenseSampler:
    """Exact sampling of one circuit structure. Mid-circuit outcomes divide the shots among them."""

    def __init__(self, timeline: Timeline, noise: HiddenNoise) -> None:
        self._qubits, self._noise = timeline.qubits, noise
        self._program = self._divided(timeline.events)
        self._final_bits = [event.slot for event in timeline.final]
        count = len(timeline.final)
        self._outcomes = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
        digits = [4 ** self._qubits.index(event.qubits[0]) for event in timeline.final]
        self._z_strings = self._outcomes @ (Z * np.array(digits, int))
        self._parities = hadamard(2**count, np.int8)
        self._growth, self._matrices = 1.0, dict[EventTable, np.ndarray]()

    def _divided(self, events: Sequence[Event]) -> tuple[Any, ...]:
        """Runs of channels as tables, between the measurements and conditions."""
        program: list[Any] = []
        for classical, run in groupby(events, lambda event: event.kind in ("measure", "if")):
            if not classical:
                program.append(EventTable(run, self._qubits))
            for event in run if classical else ():
                if event.kind == "if":
                    *test, branches = event.details
                    event = event._replace(details=(*test, [self._divided(b) for b in branches]))
                program.append(event)
        return tuple(program)

    def _propagator(self, table: EventTable, angles: np.ndarray, growth: float) -> Propagator:
        if growth != self._growth:
            self._growth, self._matrices = growth, {}
        if table not in self._matrices:
            padded = np.zeros((len(table.entries), 16, 16))
            for block, entry in zip(padded, table.entries, strict=True):
                matrix = self._noise.matrix(entry, growth)
                block[: len(matrix), : len(matrix)] = matrix
            self._matrices[table] = padded
        width = len(self._qubits)
        pairs, fused, last = _fuse(table.rows, self._matrices[table], angles, width)
        channels = [*map(Channel, map(tuple, pairs.tolist()), fused)]
        channels += [Channel((qubit,), matrix) for qubit, matrix in enumerate(last)]
        return Propagator(channels, width)

    def sample(
        self, angles: np.ndarray, growth: float, rng: np.random.Generator, bits: np.ndarray
    ) -> None:
        """Fill `bits`, a row for each shot. The final outcomes are without readout errors."""
        width, propagators = len(self._qubits), {}
        pending = [(self._program, product_vector([ZERO] * width), bits)]
        while pending:
            program, state, rows = pending.pop()
            if not program:
                chances = (self._parities @ state[self._z_strings]).clip(0)
                drawn = rng.choice(len(chances), len(rows), p=chances / chances.sum())
                rows[:, self._final_bits] = self._outcomes[drawn]
                continue
            item, rest = program[0], program[1:]
            if isinstance(item, EventTable):
                if item not in propagators:
                    propagators[item] = self._propagator(item, angles, growth)
                pending.append((rest, propagators[item].apply(state), rows))
            elif item.kind == "if":
                tested, wanted, branches = item.details
                value = sum(int(rows[0, bit]) << place for place, bit in enumerate(tested))
                pending.append((branches[value == wanted] + rest, state, rows))
            else:
                qubit = self._qubits.index(item.qubits[0])
                reads = self._noise.readings(item.qubits[0], item.details[0], growth)
                states = [evolve(state, [Channel((qubit,), read)], width) for read in reads]
                ones = rng.binomial(len(rows), np.clip(states[1][0], 0, 1))
                for bit, part in enumerate((rows[ones:], rows[:ones])):
                    if len(part):
                        part[:, item.slot] = bit
                        pending.append((rest, states[bit] / states[bit][0], part))
        if len(self._program) > 1:
            bits[:] = bits[rng.permutation(len(bits))]


@compiled
def _multiply(left: np.ndarray, right: np.ndarray, work: np.ndarray, size: int) -> None:
    """right ← left · right, on the leading `size` rows and columns."""
    for i in range(size):
        for j in range(size):
            work[i, j] = 0.0
        for k in range(size):
            factor = left[i, k]
            if factor != 0.0:
                for j in range(size):
                    work[i, j] += factor * right[k, j]
    for i in range(size):
        for j in range(size):
            right[i, j] = work[i, j]


@compiled
def _fuse(
    rows: np.ndarray, matrices: np.ndarray, angles: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table's channels multiplied out: pairs of qubits, a matrix for each, and what is left on
    each qubit at the end."""
    pairs = np.empty((int(np.count_nonzero(rows[:, 2] >= 0)), 2), np.int64)
    fused = np.empty((len(pairs), 16, 16))
    waiting, latest, count = np.zeros((width, 4, 4)), np.full(width, -1), 0
    untouched = np.ones(width, np.bool_)
    turned, both, work = np.empty((16, 16)), np.empty((16, 16)), np.empty((16, 16))
    for i in range(4):
        waiting[:, i, i] = 1.0
    for row in range(len(rows)):
        entry, low, high, slot = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        matrix, size = matrices[entry], 4 if high < 0 else 16
        if slot >= 0:
            # R(θ) = [R(0) + R(π)]/2 + cos θ · [R(0) − R(π)]/2 + sin θ · [R(π/2) − R(3π/2)]/2.
            cos, sin = np.cos(angles[slot]), np.sin(angles[slot])
            for i in range(size):
                for j in range(size):
                    even = (1 + cos) * matrices[entry, i, j] + (1 - cos) * matrices[entry + 2, i, j]
                    odd = sin * (matrices[entry + 1, i, j] - matrices[entry + 3, i, j])
                    turned[i, j] = (even + odd) / 2
            matrix = turned
        if high < 0:
            _multiply(matrix, waiting[low], work, 4)
            untouched[low] = False
            continue
        index = latest[low]
        again = index >= 0 and index == latest[high] and pairs[index, 0] == low
        if not again:
            index = latest[low] = latest[high] = count
            pairs[index, 0], pairs[index, 1] = low, high
            count += 1
        if not (again and untouched[low] and untouched[high]):
            into = both if again else fused[index]
            for i in range(16):
                for j in range(16):
                    into[i, j] = waiting[high, i >> 2, j >> 2] * waiting[low, i & 3, j & 3]
            if again:
                _multiply(both, fused[index], work, 16)
            for qubit in (low, high):
                untouched[qubit] = True
                for i in range(4):
                    for j in range(4):
                        waiting[qubit, i, j] = i == j
        _multiply(matrix, fused[index], work, 16)
    return pairs[:count], fused[:count], waiting
