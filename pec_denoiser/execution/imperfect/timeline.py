"""A circuit in real time: its gates and all that befalls its qubits meanwhile, in order.

Instructions run as late as barriers and delays allow. A qubit decays and is detuned while it
waits. Static ZZ acts at all times, except during a one-qubit pulse on either end of the coupler
or a gate on the coupler itself, whose errors include it. It shifts |11⟩ alone, so that a neighbour
that stays in |0⟩ has no effect and need not be simulated.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pec_denoiser.circuits.steps import MEASUREMENTS, RESETS
from pec_denoiser.circuits.targets import reported
from pec_denoiser.execution.imperfect.hidden_noise import PICOSECOND, Event, HiddenNoise
from pec_denoiser.execution.imperfect.instructions import ROTATIONS, Instruction
from pec_denoiser.execution.imperfect.published import VIRTUAL

#: Instructions that commute with ZZ, which can therefore go on adding up across them.
_DIAGONAL = frozenset({"cz", "rzz", "cp", *MEASUREMENTS})


class Timeline(NamedTuple):
    """The `events` on the active `qubits`, and the `final` measurements, which come after all."""

    qubits: tuple[int, ...]
    events: list[Event]
    final: list[Event]


def timeline(
    structure: Sequence[Instruction], registers: Iterable[Sequence[int]], noise: HiddenNoise
) -> Timeline:
    """Schedule a circuit, whose classical `registers` hold the bits with these numbers."""
    active = {q for i in structure if i.name not in ("barrier", "delay") for q in i.qubits}
    final, busy, read = set(), set[int](), set[int]()
    for place, item in reversed(list(enumerate(structure))):
        if item.name in MEASUREMENTS and item.qubits[0] not in busy and item.clbits[0] not in read:
            final.add(place)
        if item.name not in ("barrier", "delay"):
            busy.update(item.qubits)
            read.update(item.clbits)
    wanted = {structure[place].clbits[0] for place in final}
    wanted.update(*(bits for bits in registers if wanted.intersection(bits)))
    averaged = _local_feedback(structure, wanted) if final else {}
    clock = _Clock(noise, active, coupled=noise.severity > 0)
    clock.events += [Event("flip", (qubit,), ("start",)) for qubit in sorted(active)]
    clock.play(structure, final, averaged)
    return Timeline(tuple(sorted(active)), clock.events, clock.final)


def _local_feedback(structure: Sequence[Instruction], wanted: set[int]) -> dict[int, str]:
    """The places of each measurement and `if_else` that together are a channel on one qubit, with
    the measurement's name. Its bit must not be `wanted`, nor used by anything else."""
    uses = Counter(bit for item in structure for bit in item.clbits)
    found, previous = {}, dict[int, int]()
    for place, item in enumerate(structure):
        if item.name == "if_else" and len(item.qubits) == 1 and item.qubits[0] in previous:
            before = previous[item.qubits[0]]
            name, _, bits, _ = structure[before]
            gates = all(not inner.clbits for branch in item.details[2] for inner in branch)
            fed = name in MEASUREMENTS and bits == item.clbits and gates
            if fed and uses[bits[0]] == 2 and bits[0] not in wanted:
                found[before] = found[place] = name
        previous.update(dict.fromkeys(item.qubits, place))
    return found


class _Clock:
    """Collects events, and keeps the time up to which each qubit and coupler is accounted for."""

    def __init__(self, noise: HiddenNoise, active: set[int], *, coupled: bool) -> None:
        self._noise, self._active, self._coupled = noise, set(active), coupled
        self._until: dict[tuple[int, ...], int] = defaultdict(int)
        self._measured: set[int] = set()
        self.events: list[Event] = []
        self.final: list[Event] = []

    def _duration(self, item: Instruction) -> int:
        if item.name == "if_else":
            return max(self._schedule(branch)[1] for branch in item.details[2])
        if item.name == "delay":
            return round(item.details[0] / PICOSECOND)
        figures = reported(self._noise.target, item.name, item.qubits)
        return round((getattr(figures, "duration", None) or 0.0) / PICOSECOND)

    def _schedule(self, structure: Sequence[Instruction]) -> tuple[list[tuple[int, int, int]], int]:
        """The start, place and end of each instruction in order of time, and the total time."""
        durations = {item: self._duration(item) for item in set(structure)}
        starts: dict[int, int] = defaultdict(int)  # Classical bit b is the wire −1 − b.
        spans = []
        for place, item in reversed(list(enumerate(structure))):
            wires = [*item.qubits, *(-1 - bit for bit in item.clbits)]
            end = min((starts[wire] for wire in wires), default=0)
            spans.append((end - durations[item], place, end))
            starts.update(dict.fromkeys(wires, end - durations[item]))
        total = -min(starts.values(), default=0)
        return [(start + total, place, end + total) for start, place, end in sorted(spans)], total

    def _catch_up(self, kind: str, qubits: tuple[int, ...], now: int, resume: int) -> None:
        """Let idling or ZZ act up to `now`, and pause it until `resume`."""
        key = tuple(sorted(qubits))
        if now > self._until[key]:
            self.events.append(Event(kind, qubits, (now - self._until[key],)))
        self._until[key] = max(self._until[key], resume)

    def _neighbours(self, qubits: tuple[int, ...]) -> Iterator[tuple[int, int]]:
        for qubit in qubits:
            for other in sorted(self._noise.neighbours[qubit] & self._active):
                if other not in qubits:
                    yield qubit, other

    def _begin(self, item: Instruction, start: int, end: int) -> None:
        """Add what has built up on an instruction's qubits while they waited for it."""
        name, qubits = item.name, item.qubits
        for qubit in qubits:
            self._catch_up("idle", (qubit,), start, end)
        if not self._coupled:
            return
        pulse = len(qubits) == 1 and name not in (*RESETS, "if_else")
        for pair in self._neighbours(qubits) if name not in _DIAGONAL else ():
            self._catch_up("zz", (min(pair), max(pair)), start, end if pulse else start)
        for first in qubits:
            for second in qubits[qubits.index(first) + 1 :]:
                if second in self._noise.neighbours[first]:
                    self._catch_up(
                        "zz", (first, second), start, start if name == "if_else" else end
                    )

    def _branch(self, item: Instruction, true: bool, time: int) -> tuple[Event, ...]:
        """The events of one branch of an `if_else`, which lasts as long as the longer one."""
        inner = _Clock(self._noise, self._active - self._measured, coupled=False)
        inner.play(item.details[2][true], set(), {})
        for qubit in item.qubits:
            inner._catch_up("idle", (qubit,), time, time)
        return tuple(inner.events)

    def play(
        self, structure: Sequence[Instruction], final: set[int], averaged: dict[int, str]
    ) -> None:
        """Add the events of all instructions."""
        events, noise = self.events, self._noise
        slots = [0, *accumulate(i.name in ROTATIONS and not i.details for i in structure)]
        for start, place, end in self._schedule(structure)[0]:
            name, qubits, clbits, details = item = structure[place]
            if name in ("barrier", "delay"):
                continue
            if name not in VIRTUAL or end > start:
                self._begin(item, start, end)
            if name == "if_else":
                branches = tuple(self._branch(item, true, end - start) for true in (False, True))
                if place in averaged:
                    by_bit = tuple(branches[bit == details[1]] for bit in (0, 1))
                    events.append(Event("feedback", qubits, (averaged[place], by_bit)))
                else:
                    events.append(Event("if", qubits, (*details[:2], branches)))
                continue
            error = [Event("error", qubits, (name,))]
            if (name in VIRTUAL or name in MEASUREMENTS) and not noise.is_noisy(name, qubits):
                error = []
            if name in MEASUREMENTS:
                events += error
                measurement = Event("measure", qubits, (name,), clbits[0])
                if place in final:
                    self.final.append(measurement)
                    self._measured.update(qubits)
                elif place not in averaged:
                    events += [measurement, Event("flip", qubits, (name,))]
            elif name in RESETS:
                events += [Event("reset", qubits), *error, Event("flip", qubits, (name,))]
            elif slots[place + 1] > slots[place]:
                events += [Event("rotation", qubits, (name,), slots[place]), *error]
            else:
                events += [Event("gate", qubits, (name, details)), *error]
            if len(qubits) == 2 and noise.severity:
                near = {other for _, other in self._neighbours(qubits)} - self._measured
                events += [Event("crosstalk", (q,), (name, qubits)) for q in sorted(near)]


class EventTable:
    """Events as rows of whole numbers, for a compiled kernel.

    Attributes:
        rows: for each event, its place in `entries`, its first qubit, its second or −1, and its
            slot. Qubits are numbered by their place in `qubits`.
        entries: the distinct events. A rotation has four: the gates at 0, π/2, π and 3π/2.
    """

    def __init__(self, events: Iterable[Event], qubits: Sequence[int]) -> None:
        local = {qubit: index for index, qubit in enumerate(qubits)}
        self.entries: list[Event] = []
        rows, places = [], dict[Event, int]()
        for kind, where, details, slot in events:
            # An ideal gate is the same on all qubits.
            entry = Event(kind, () if kind in ("gate", "rotation") else where, details)
            if entry not in places:
                places[entry] = len(self.entries)
                if kind == "rotation":
                    angles = [(k * math.pi / 2,) for k in range(4)]
                    self.entries += [Event("gate", (), (*details, angle)) for angle in angles]
                else:
                    self.entries.append(entry)
            second = local[where[1]] if len(where) == 2 else -1
            rows.append((places[entry], local[where[0]], second, slot))
        self.rows = np.array(rows, np.int64).reshape(-1, 4)
