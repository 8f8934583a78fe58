"""Packing an experiment into few jobs within IBM's limits, and what they will cost.

A job has one shot count. It is therefore a list of rows, each one circuit run for that count, and
a setting with many shots has many rows.
"""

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
from pec_denoiser.execution.batching import Chunk, interleaved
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
#: IBM's default pause between two shots, in seconds.
REP_DELAY = 250e-6
#: The gates of each kind that IBM takes in one circuit.
_CIRCUIT_LIMITS = {"two-qubit": 5e6, "rz": 30e6, "sx": 20e6}
#: The control instructions that IBM counts on a qubit: for these operations, for the start of a
#: circuit, for a two-qubit gate, and for any other gate.
_WEIGHTS = {"rz": 1, "delay": 1, "measure": 10, "measure_2": 10, "reset": 17, "reset_2": 17}
_INITIALISATION, _PAIR_WEIGHT, _GATE_WEIGHT = 50, 5, 2
#: Upper bounds on the size of a request's compressed QPY.
_BYTES_A_CIRCUIT, _BYTES_AN_INSTRUCTION = 2000, 20
#: IBM's rule of thumb, which an estimate never goes below.
_SECONDS_A_JOB, _SECONDS_A_SHOT = 2.0, 0.35e-3
#: Every row is loaded anew. With more rows than the first number, circuits with many shots move
#: to jobs with a higher shot count, chosen so that these have about the second number of rows.
_MOST_ROWS, _AIMED_ROWS = 4000, 1000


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
    wanted = np.array(workload.shots[first:], np.int64)
    for shots, repeats in _shot_counts(wanted, workload.unit, max(longest, 1)):
        rows = (first + interleaved(repeats, rng)).tolist()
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
            if name != "barrier":
                weights[qubit] += _PAIR_WEIGHT if pair else _WEIGHTS.get(name, _GATE_WEIGHT)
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


def _shot_counts(left: np.ndarray, unit: int, longest: int) -> Iterator[tuple[int, np.ndarray]]:
    """Shot counts, and how many rows each circuit gets at each, until all shots are placed."""
    while circuits := int(np.count_nonzero(left)):
        most, units = int(left.max()), int((left // unit).sum())
        if circuits == 1:
            size = most
        elif units > max(_MOST_ROWS, 2 * circuits):
            size = unit * min(math.ceil(units / _AIMED_ROWS), most // unit)
        else:
            size = min(unit, most)
        size = min(size, longest)
        repeats, left = np.divmod(left, size)
        yield size, repeats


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
