"""Packing an experiment into few jobs within IBM's limits, and what they will cost.

A job has one shot count. It is therefore a list of rows, each one circuit run for that count, and
a setting with many shots has many rows.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.twirls import Template, TwirledCircuit
from pec_denoiser.errors import InputError
from pec_denoiser.execution.batching import Chunk, JobRow, Packing, interleaved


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
_BYTES = Load._fields.index("bytes")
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
#: What a job is charged beside its shots: the middle of the 3.8 to 7.5 s that jobs with public
#: usage took. IBM's guide gives 2 s for each part of a job, which is less than any of those.
_SECONDS_A_JOB = 5.65
#: Every row is loaded anew. With more rows than the first number, circuits with many shots move
#: to jobs with a higher shot count, chosen so that these have about the second number of rows.
_MOST_ROWS, _AIMED_ROWS = 4000, 1000
#: Upper bounds on the bytes of an angle in a row, and of a samplex for each angle and each layer.
_BYTES_AN_ANGLE, _SAMPLEX_BYTES_AN_ANGLE, _SAMPLEX_BYTES_A_LAYER = 11, 200, 4000
#: The entanglers and the one-qubit pulses that samplomatic knows.
_BOXED_ENTANGLERS, _BOXED_ROTATIONS = {"cz", "cx", "ecr"}, (("rz", "sx"), ("rz", "rx"))


@dataclass(frozen=True, eq=False)
class IbmPacking(Packing):
    """`places` has, for each circuit's index, the place of its template in `circuits`."""

    places: dict[int, int]

    def rows(self, workload: Workload) -> tuple[list[JobRow], list[int]]:
        """Circuits that IBM twirls share one row."""
        forms: dict[Hashable, TwirledCircuit] = {}
        can_box = cache(_can_box)
        known: dict[Hashable, int] = {}
        rows, places = list[JobRow](), []
        for index, place in tracked(self.places.items(), "Writing circuits", len(self.places)):
            form, seed = workload.forms[index], workload.twirls[index]
            if seed and form not in forms:
                found = _as_sent(workload.circuit(index))
                assert isinstance(found, TwirledCircuit)
                forms[form] = found
            boxed = bool(seed) and can_box(forms[form].template)
            twirl = 0 if boxed else seed
            places.append(known.setdefault((form, twirl), len(known)))
            if len(known) > len(rows):
                angles = np.zeros(0)
                if seed:
                    angles = forms[form].template.angles(forms[form].rounds, twirl)
                rows.append(JobRow(self.circuits[place], angles, boxed))
        return rows, places


def pack(
    workload: Workload, seed: int, *, first: int = 0, rep_delay: float = REP_DELAY
) -> IbmPacking:
    """Pack the circuits from index `first` on, each spread over the whole run.

    Twirls keep their order, which spreads them already. Their angles are not computed.
    """
    todo, device = range(first, len(workload.shots)), workload.device
    examples = {workload.forms[k]: k for k in todo}
    known: dict[Hashable, int] = {}
    circuits: list[QuantumCircuit] = []
    place_of, loads, item_bytes = {}, [], []
    for form, index in tracked(examples.items(), "Writing circuits", len(examples)):
        found = _as_sent(workload.circuit(index))
        key = found.template if isinstance(found, TwirledCircuit) else form
        place_of[form] = known.setdefault(key, len(known))
        if len(known) > len(circuits):
            circuits.append(
                found.template.written(physical=True)
                if isinstance(found, TwirledCircuit)
                else found.parametrised(device, physical=True)[0]
            )
            load, angles = row_load(circuits[-1], device, rep_delay), circuits[-1].num_parameters
            loads.append(load._replace(bytes=_BYTES_AN_ANGLE * angles) if angles else load)
            item_bytes.append(load.bytes if angles else 0)
            if isinstance(key, Template) and _can_box(key):
                item_bytes[-1] += _SAMPLEX_BYTES_AN_ANGLE * angles
                item_bytes[-1] += _SAMPLEX_BYTES_A_LAYER * len(key.bodies)
    places = {k: place_of[workload.forms[k]] for k in todo}
    table = np.reshape(loads, (-1, len(LIMITS)))
    longest = int(min(LIMITS.executions, LIMITS.seconds / table[:, -1].max(initial=1e-9)))
    rng = np.random.default_rng([seed, 3, first])
    chunks: list[Chunk] = []
    wanted, ordered = np.array(workload.shots[first:], np.int64), any(workload.twirls)
    for shots, repeats in _shot_counts(wanted, workload.unit, max(longest, 1)):
        rows = np.repeat(todo, repeats) if ordered else first + interleaved(repeats, rng)
        kinds = np.array([places[row] for row in rows.tolist()])
        each = table[kinds] * [shots, 1, 1, 1, shots]
        chunks += _cut(rows.tolist(), shots, each, kinds, np.array(item_bytes))
    return IbmPacking(first, chunks, circuits, places)


def _as_sent(circuit: ConcreteCircuit | TwirledCircuit) -> ConcreteCircuit | TwirledCircuit:
    """A samplex reverses no pulses, so a calibrated run that may use one starts by way of |+⟩.

    Its circuits all do, whoever twirls them, so that they share one error of preparation.
    """
    if not isinstance(circuit, TwirledCircuit) or not _has_boxed_gates(circuit.template.device):
        return circuit
    return circuit.opened() if circuit.template.bodies[-1].twirled.all() else circuit


def _has_boxed_gates(device: Device) -> bool:
    return (
        device.gates.euler in _BOXED_ROTATIONS
        and device.gates.fixed in (None, *_BOXED_ENTANGLERS)
        and device.gates.variable is None
    )


def _can_box(template: Template) -> bool:
    """Whether samplomatic can twirl it: all gates are Clifford, and no qubit is left out."""
    return _has_boxed_gates(template.device) and all(body.twirled.all() for body in template.bodies)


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
    return Load(1, max(weights), names["if_else"], size, rep_delay + length)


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


def _cut(
    rows: Sequence[int], shots: int, loads: np.ndarray, kinds: np.ndarray, item_bytes: np.ndarray
) -> list[Chunk]:
    """Cut rows into the fewest stretches that keep the limits.

    Args:
        kinds: the template of each row.
        item_bytes: for each template, what it takes once in every job that has it.
    """

    def size(end: int) -> float:
        items = np.bincount(kinds[start:end], minlength=len(item_bytes)) > 0
        return sums[end, _BYTES] - sums[start, _BYTES] + items @ item_bytes

    sums = np.cumsum(np.vstack([np.zeros(len(LIMITS)), loads]), axis=0)
    columns = np.ascontiguousarray(sums.T)
    chunks, start = [], 0
    while start < len(rows):
        ends = [
            int(np.searchsorted(column, column[start] + limit * (1 + 1e-9), "right")) - 1
            for column, limit in zip(columns, LIMITS, strict=True)
        ]
        fitting = bisect_right(range(start + 1, ends[_BYTES] + 1), LIMITS.bytes, key=size)
        ends[_BYTES] = start + fitting
        end = min(ends)
        if end == start:
            which = ends.index(end)
            needed = size(start + 1) if which == _BYTES else loads[start, which]
            raise InputError(
                f"A single circuit needs {needed:,.0f} {Load._fields[which]}, and a "
                f"job at IBM holds {LIMITS[which]:,.0f}. Use a shallower circuit or denoiser, or "
                'method="folded".'
            )
        seconds = math.ceil(_SECONDS_A_JOB + sums[end, -1] - sums[start, -1] - 1e-9)
        chunks.append(Chunk(shots, list(rows[start:end]), seconds))
        start = end
    return chunks
