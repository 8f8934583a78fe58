"""Compiling circuits into exactly the instructions that will run.

`place_circuits` reads, cuts, places and routes them, once. Its `Placement` then writes them in the
device's gates: as they are, or in layers for twirling. No two of the user's two-qubit gates merge.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.flatten import cut, fingerprint, read_steps, require_room
from pec_denoiser.circuits.gates import FIXED_ENTANGLERS
from pec_denoiser.circuits.inputs import split_input
from pec_denoiser.circuits.layers import Layered, LayerKey, local_layers
from pec_denoiser.circuits.physical import final_qubits, is_pinned, is_transpiled
from pec_denoiser.circuits.placement import place_segments
from pec_denoiser.circuits.steps import Step, ideal_matrix, is_pair_gate, pair_depths
from pec_denoiser.circuits.synthesis import shortened
from pec_denoiser.errors import InputError
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.operators.wires import ZERO

#: Up to this width idle qubits stay: they cost little, and a finished run can be asked about them.
KEPT_WHOLE = 12


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of the compiled circuit, after which a denoiser can stand.

    Attributes:
        steps: the instructions, in the device's basis and with idle time made explicit.
        fingerprint: a digest of the stretch before it was translated.
        pair_gates: how many two-qubit gates it had then.
        layered: its layers, if it is to be twirled.
        repeats: how often each of them runs, if its noise is amplified.
    """

    steps: list[Step]
    fingerprint: str
    pair_gates: int
    layered: Layered | None = None
    repeats: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Compiled:
    """A circuit on a device. Qubits are the device's in use, numbered from 0.

    Attributes:
        opening: the one-qubit gates that prepare the input state.
        segments: the rest of the circuit.
        starts: the qubit on which each of the user's begins, or -1 if it is not in use.
        ends: the same for where it ends, which routing may change.
        layout: the `layout` under which the same circuit compiles to the same instructions.
        fewest_gates: whether it, or a circuit compiled with it, has fewer two-qubit gates than the
            definitions of its gates. Compiled with this value, it gives the same instructions.
    """

    device: Device
    opening: list[Step]
    segments: list[Segment]
    starts: list[int]
    ends: list[int]
    layout: list[int] | None
    fewest_gates: bool

    @property
    def width(self) -> int:
        return self.device.width

    @property
    def twirled(self) -> bool:
        return self.segments[0].layered is not None

    @property
    def input_state(self) -> np.ndarray:
        """The ideal input, one Pauli vector a qubit. No fit may use it."""
        state = np.tile(ZERO, (self.width, 1))
        for step in self.opening:
            state[step.qubits[0]] = ideal_matrix(step) @ state[step.qubits[0]]
        return state

    def locate(self, observable: PauliSum) -> PauliSum:
        """A user's observable on the qubits where the circuit leaves them."""
        return observable.moved(self.ends, self.width)


@dataclass(frozen=True, eq=False)
class _Routed:
    """A circuit on some of a device's qubits, cut into segments but still in its own gates.

    Attributes:
        starts, ends: as in `Compiled`.
        transpiled: whether its gates run as they are.
        swapped: whether routing has added swaps.
    """

    parts: list[list[Step]]
    starts: list[int]
    ends: list[int]
    transpiled: bool
    swapped: bool

    @cached_property
    def fingerprints(self) -> list[str]:
        return list(map(fingerprint, self.parts))

    def moved(self, places: Sequence[int]) -> _Routed:
        """The same with qubit k at `places[k]`."""
        starts, ends = (
            [places[q] if q >= 0 else -1 for q in at] for at in (self.starts, self.ends)
        )
        parts = [_renumbered(part, dict(enumerate(places))) for part in self.parts]
        return replace(self, parts=parts, starts=starts, ends=ends)


class _Form(NamedTuple):
    """How circuits are written: as they are, or in layers, preferably those that are `known`."""

    layered: bool
    fewest_gates: bool
    fractional: bool = False
    known: frozenset[LayerKey] = frozenset()


@dataclass(frozen=True, eq=False)
class Placement:
    """Circuits on the same qubits of a device. Each way to write them is worked out only once."""

    device: Device
    circuits: list[_Routed]
    layout: list[int] | None
    fewest_gates: bool
    _written: dict[_Form, list[Compiled]] = field(default_factory=dict)

    @cached_property
    def depth(self) -> int:
        """The most two-qubit gates that follow each other in a circuit, before it is translated."""
        return max(max(pair_depths(chain(*each.parts)), default=0) for each in self.circuits)

    def plain(self) -> list[Compiled]:
        """The circuits in the device's gates, with idle time made explicit."""
        return self._in(_Form(layered=False, fewest_gates=self.fewest_gates))

    def why_not_layered(self, *, fractional: bool = False) -> str | None:
        """Why the circuits cannot be put into layers for twirling, or None if they can."""
        steps = [step for circuit in self.circuits for part in circuit.parts for step in part]
        if reason := self.device.why_not_twirled(fractional=fractional):
            return reason
        for step in (step for step in steps if step.operation.label):
            if fractional:
                return "A labelled gate cannot be twirled as `rzz`. Leave `twirled_gate` out."
            if is_pair_gate(step) and step.name not in FIXED_ENTANGLERS:
                return (
                    f"The '{step.name}' with the noisy label '{step.operation.label}' must run as "
                    "it is, and cannot be twirled. Remove the label, or pass calibrate=False."
                )
        if any(step.name == "reset" for step in steps):
            return (
                "Noise is learned for layers of gates only, and the circuit has 'reset'. Use a "
                "fresh qubit in its place, or the published data."
            )
        return None

    def layerings(
        self, *, fractional: bool = False, known: Collection[LayerKey] = ()
    ) -> Iterator[list[Compiled]]:
        """The circuits in layers: with the fewest gates, and then as their gates are defined.

        The second form has the same layers at all angles, so noise that was learned at other
        angles may hold it where it lacks the first. It is left out if it is the same.

        Args:
            fractional: whether the layers are of RZZ gates, rather than of Clifford gates.
            known: layers on the backend's own qubits, to build the circuits from if they can be.
        """
        if reason := self.why_not_layered(fractional=fractional):
            raise InputError(reason)
        form = _Form(True, self.fewest_gates, fractional, frozenset(known))
        yield (first := self._in(form))
        if first[0].fewest_gates:
            yield self._in(form._replace(fewest_gates=False))

    def to_learn(self, *, fractional: bool = False) -> list[Layered]:
        """The segments whose layers a measurement of the noise should cover.

        Where all gates on a pair vanish at these angles, as at the start of a sweep, the layers of
        other angles are among them.
        """
        layerings = self.layerings(fractional=fractional)
        segments = [s for compiled in next(layerings) for s in compiled.segments]
        written = _pairs(chain.from_iterable(s.steps for s in segments))
        if _pairs(s for circuit in self.circuits for part in circuit.parts for s in part) - written:
            segments += [s for compiled in next(layerings, []) for s in compiled.segments]
        return [segment.layered for segment in segments if segment.layered]

    def _in(self, form: _Form) -> list[Compiled]:
        if form not in self._written:
            device = (
                self.device.for_twirls(fractional=form.fractional) if form.layered else self.device
            )
            found = [self._translated(circuit, device, form) for circuit in self.circuits]
            fewest = any(compiled.fewest_gates for compiled in found)
            self._written[form] = [replace(compiled, fewest_gates=fewest) for compiled in found]
        return self._written[form]

    def _translated(self, circuit: _Routed, device: Device, form: _Form) -> Compiled:
        as_it_is = circuit.transpiled and not form.layered

        def translate(steps: list[Step]) -> list[Step]:
            if circuit.swapped:  # On a simulator, a routed circuit runs in its noisy gates alone.
                steps = [step._replace(derived=True) for step in steps]
            return steps if as_it_is else device.gates.translate(steps)

        opening, first = split_input(circuit.parts[0])
        segments, fewest = [], False
        for index, part in enumerate([first, *circuit.parts[1:]]):
            shorter = shortened(part, device.gates) if form.fewest_gates and not as_it_is else None
            steps, layered = part if shorter is None else shorter, None
            fewest |= shorter is not None
            native = translate(steps)
            if form.layered:
                layered = Layered(native, device, local_layers(form.known, device.qubits))
            elif device.timing is not None:
                # Qubits rest in |0⟩ until their first gate; after a denoiser they wait, and decay.
                native = device.timing.padded(native, range(device.width) if index else ())
            gates = sum(map(is_pair_gate, part))
            segments.append(Segment(native, circuit.fingerprints[index], gates, layered))
        starts, ends = circuit.starts, circuit.ends
        return Compiled(device, translate(opening), segments, starts, ends, self.layout, fewest)


def _pairs(steps: Iterable[Step]) -> set[frozenset[int]]:
    return {frozenset(step.qubits) for step in steps if is_pair_gate(step)}


def _renumbered(steps: Iterable[Step], numbers: dict[int, int]) -> list[Step]:
    if all(old == new for old, new in numbers.items()):
        return list(steps)
    return [step._replace(qubits=tuple(numbers[q] for q in step.qubits)) for step in steps]


def qubits_in_use(steps: Sequence[Step], observed: Collection[int]) -> list[int]:
    """The qubits that have an instruction or are observed. There is at least one."""
    return sorted({*(qubit for step in steps for qubit in step.qubits), *observed} or {0})


def place_circuits(
    circuits: Sequence[QuantumCircuit],
    backend: Chip,
    *,
    observed: Sequence[Collection[int]] = (),
    layout: Sequence[int] | None = None,
    segments: int = 1,
    drop_idle: bool = False,
    fewest_gates: bool = True,
    steps: Sequence[list[Step]] = (),
) -> Placement:
    """Put circuits on the same qubits of a backend, and route them there.

    Qubit k of every circuit starts on the same one. Only circuits that name the device's qubits
    keep to theirs, and the placement then has the qubits of all.

    Args:
        observed: for each circuit, qubits to keep even though no gate acts there.
        layout: the device's qubit for each of the circuits'. Beyond `KEPT_WHOLE` qubits it may
            name those in use alone, and the others are left out.
        segments: how many stretches to cut each circuit into.
        drop_idle: without a layout, leave out the idle qubits of circuits beyond `KEPT_WHOLE`.
        fewest_gates: False writes each gate by its definition, even where fewer gates would do.
        steps: each circuit's `read_steps` with the backend's `noisy_labels`, if they are at hand.
    """
    steps = steps or [read_steps(circuit, backend.noisy_labels) for circuit in circuits]
    require_room(sum(map(len, steps)))
    given = list(zip(circuits, steps, observed or [()] * len(circuits), strict=True))
    free = [k for k, circuit in enumerate(circuits) if not is_pinned(circuit, backend)]
    groups = [free] * bool(free) + [[k] for k in range(len(given)) if k not in free]
    placed = [
        _placed([given[k] for k in group], backend, layout, segments, drop_idle) for group in groups
    ]
    qubits = list(dict.fromkeys(qubit for places, _ in placed for qubit in places))
    routed = {
        k: circuit.moved([qubits.index(qubit) for qubit in places])
        for group, (places, found) in zip(groups, placed, strict=True)
        for k, circuit in zip(group, found, strict=True)
    }
    chosen = len(free) == len(given) and not routed[0].transpiled
    in_order = [routed[k] for k in range(len(given))]
    return Placement(backend.device(qubits), in_order, qubits if chosen else None, fewest_gates)


def _placed(
    group: list[tuple[QuantumCircuit, list[Step], Collection[int]]],
    backend: Chip,
    layout: Sequence[int] | None,
    segments: int,
    drop_idle: bool,
) -> tuple[list[int], list[_Routed]]:
    """The device's qubits for circuits whose qubits correspond, and each circuit on those.

    Args:
        group: each circuit with its steps and its observed qubits.
    """
    circuits, steps, observed = zip(*group, strict=True)
    transpiled = all(is_transpiled(circuit, read, backend, layout) for circuit, read, _ in group)
    used = list(range(max(circuit.num_qubits for circuit in circuits)))
    kept = chain(*observed, *(final_qubits(circuit) or () for circuit in circuits))
    active = qubits_in_use(list(chain(*steps)), set(kept))
    layout = active if is_pinned(circuits[0], backend) else layout
    spare = drop_idle if layout is None else len(layout) == len(active)
    laid_out = any(circuit.layout is not None for circuit in circuits)
    if transpiled or laid_out or (spare and len(used) > KEPT_WHOLE):
        # A circuit as wide as a device is cut down to the qubits that it uses.
        used = active
    width, local = len(used), {qubit: index for index, qubit in enumerate(used)}
    if layout is not None and (len(layout) != width or len(set(layout)) != width):
        raise InputError(
            f"The layout {list(layout)} must name {width} different qubits, one for each of "
            "the circuit's."
        )
    cuts = [cut(_renumbered(read, local), segments) for read in steps]
    routing = backend.target is not None and not transpiled
    if routing and layout is None and len(group) > 1:
        layout = place_segments(list(chain(*cuts)), width, backend, None)[1]
    qubits, found = list(layout or used), []
    for circuit, parts in zip(circuits, cuts, strict=True):
        last, gates = list(range(width)), sum(map(is_pair_gate, chain(*parts)))
        if routing:
            parts, qubits, last = place_segments(parts, width, backend, layout)
        starts = [local.get(qubit, -1) for qubit in range(circuit.num_qubits)]
        ends = [last[start] if start >= 0 else -1 for start in starts]
        swapped = sum(map(is_pair_gate, chain(*parts))) > gates
        found.append(_Routed(parts, starts, ends, transpiled, swapped))
    return qubits, found
