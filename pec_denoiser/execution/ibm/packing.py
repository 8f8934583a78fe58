"""Packing an experiment into few jobs within IBM's limits, and what they will cost.

A job has one shot count. It is therefore a list of rows, each one circuit run for that count, and
a setting with many shots has many rows.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.circuits.device import Device
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend


class Load(NamedTuple):
    """What counts against the limits of one job."""

    executions: float
    instructions: float
    conditions: float
    bytes: float
    seconds: float


#: IBM's limits are 1e7 executions, 26.8e6 control instructions a qubit, about 2400 one-bit
#: conditions, 300 MB and 3 hours. Those that we can only estimate have a margin.
LIMITS = Load(executions=1e7, instructions=24e6, conditions=2200, bytes=250e6, seconds=7200)
REP_DELAY = 250e-6
_CIRCUIT_LIMITS = {"two-qubit": 5e6, "rz": 30e6, "sx": 20e6}
_WEIGHTS = {"rz": 1, "delay": 1, "measure": 10, "measure_2": 10, "reset": 17, "reset_2": 17}
_INITIALISATION = 50
#: Above what the compressed QPY of a request takes.
_BYTES_A_CIRCUIT, _BYTES_AN_INSTRUCTION = 2000, 20
#: IBM's rule of thumb, which an estimate never goes below.
_SECONDS_A_JOB, _SECONDS_A_SHOT = 2.0, 0.35e-3
#: With more rows than this, heavy settings move to jobs with a higher shot count.
_MOST_ROWS = 4000


class Chunk(NamedTuple):
    """The content of one job: each of `rows` is a setting's index, and runs `shots` times."""

    shots: int
    rows: list[int]
    seconds: int

    @property
    def total(self) -> int:
        return self.shots * len(self.rows)


@dataclass(frozen=True, eq=False)
class Packing:
    """Chunks, the distinct circuits, and for each setting's index the place of its circuit."""

    chunks: list[Chunk]
    circuits: list[QuantumCircuit]
    places: dict[int, int]

    @property
    def seconds(self) -> int:
        return sum(chunk.seconds for chunk in self.chunks)


def pack(
    workload: Workload,
    seed: int,
    *,
    first: int = 0,
    rep_delay: float = REP_DELAY,
    sketch: bool = False,
) -> Packing:
    """Pack the circuits from index `first` on, each spread over the whole run.

    Args:
        sketch: let one circuit stand for all twirls of a pattern. Good for the cost, not to send.
    """
    known: dict[Hashable, int] = {}
    places = {
        k: known.setdefault((workload.forms[k], sketch or workload.twirls[k]), len(known))
        for k in range(first, len(workload.shots))
    }
    examples = {place: index for index, place in places.items()}
    circuits, loads = [], []
    for place in tracked(range(len(known)), "Writing circuits", len(known)):
        circuits.append(workload.qiskit(examples[place]))
        loads.append(row_load(circuits[-1], workload.device, rep_delay))
    table = np.reshape(loads, (-1, len(LIMITS)))
    longest = int(min(LIMITS.executions, LIMITS.seconds / table[:, -1].max(initial=1e-9)))
    rng = np.random.default_rng([seed, 3, first])
    chunks: list[Chunk] = []
    wanted = {index: workload.shots[index] for index in places}
    for shots, repeats in _tiers(wanted, workload.unit, max(longest, 1)):
        rows = _interleaved(repeats, rng)
        chunks += _cut(rows, shots, table[[places[row] for row in rows]] * [shots, 1, 1, 1, shots])
    return Packing(chunks, circuits, places)


def rep_delay_of(backend: Backend | None) -> float:
    """The seconds that the device rests between two shots."""
    if backend is None or not hasattr(backend.source, "configuration"):
        return REP_DELAY
    return getattr(backend.source.configuration(), "default_rep_delay", None) or REP_DELAY


def row_load(circuit: QuantumCircuit, device: Device, rep_delay: float) -> Load:
    """The load of one row of one shot. Every conditional gate is counted as if it ran."""
    local = {circuit.qubits[place]: index for index, place in enumerate(device.qubits)}
    ticks = device.timing.ticks if device.timing else {}
    weights, clocks = [_INITIALISATION] * device.width, [0] * device.width
    names: Counter[str] = Counter()
    for item in flattened(circuit):
        name, qubits = item.name, tuple(local[qubit] for qubit in item.qubits)
        pair = len(qubits) == 2 and name not in ("barrier", "if_else")
        names["two-qubit" if pair else name] += 1
        end = max((clocks[qubit] for qubit in qubits), default=0)
        end += item.params[0] if name == "delay" else ticks.get((name, qubits), 0)
        for qubit in qubits:
            clocks[qubit] = end
            weights[qubit] += 0 if name == "barrier" else 5 if pair else _WEIGHTS.get(name, 2)
    for name, most in _CIRCUIT_LIMITS.items():
        if names[name] > most:
            raise InputError(
                f"A circuit has {names[name]:,} {name} gates, and IBM takes {most:,.0f}. Use a "
                "shallower circuit."
            )
    reset = max(ticks.get(("reset", (qubit,)), 0) for qubit in range(device.width))
    length = (max(clocks) + reset) * (device.timing.dt if device.timing else 0.0)
    size = _BYTES_A_CIRCUIT + _BYTES_AN_INSTRUCTION * (names.total() + 5 * names["if_else"])
    return Load(1, max(weights), names["if_else"], size, max(rep_delay + length, _SECONDS_A_SHOT))


def flattened(circuit: QuantumCircuit) -> Iterator[CircuitInstruction]:
    """Every instruction, each `if_else` followed by those in its branches, on the outer qubits."""
    for item in circuit.data:
        yield item
        for block in item.operation.blocks if item.is_control_flow() else ():
            outer = dict(zip(block.qubits, item.qubits, strict=True))
            for inner in flattened(block):
                yield inner.replace(qubits=[outer[qubit] for qubit in inner.qubits])


def _tiers(wanted: dict[int, int], unit: int, longest: int) -> Iterator[tuple[int, dict[int, int]]]:
    """Shot counts, and how many rows each setting gets at each, until all shots are placed."""
    left = {index: shots for index, shots in wanted.items() if shots}
    while left:
        most, units = max(left.values()), sum(shots // unit for shots in left.values())
        if len(left) == 1:
            size = most
        elif units > max(_MOST_ROWS, 2 * len(left)):
            size = unit * min(math.ceil(4 * units / _MOST_ROWS), most // unit)
        else:
            size = min(unit, most)
        size = min(size, longest)
        yield size, {index: shots // size for index, shots in left.items() if shots >= size}
        left = {index: shots % size for index, shots in left.items() if shots % size}


def _interleaved(repeats: dict[int, int], rng: np.random.Generator) -> list[int]:
    """Each setting's rows at even distances, so that a drift of the noise hits all alike."""
    times = np.concatenate([(np.arange(n) + rng.random()) / n for n in repeats.values()])
    rows = np.repeat(list(repeats), list(repeats.values()))
    return rows[np.argsort(times, kind="stable")].tolist()


def _cut(rows: Sequence[int], shots: int, loads: np.ndarray) -> list[Chunk]:
    """Cut rows into the fewest stretches that keep the limits."""
    sums = np.cumsum(np.vstack([np.zeros(len(LIMITS)), loads]), axis=0)
    columns = np.ascontiguousarray(sums.T)
    chunks, start = [], 0
    while start < len(rows):
        ends = [
            int(np.searchsorted(column, column[start] + limit * (1 + 1e-9), "right")) - 1
            for column, limit in zip(columns, LIMITS, strict=True)
        ]
        end = min(ends)
        if end == start:
            which = ends.index(end)
            raise InputError(
                f"A single circuit needs {loads[start, which]:,.0f} {Load._fields[which]}, and a "
                f"job at IBM holds {LIMITS[which]:,.0f}. Use a shallower circuit or denoiser, or "
                'method="folded".'
            )
        seconds = math.ceil(_SECONDS_A_JOB + sums[end, -1] - sums[start, -1] - 1e-9)
        chunks.append(Chunk(shots, list(rows[start:end]), seconds))
        start = end
    return chunks
