"""Compiling a circuit once, into exactly the instructions that will run."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser.circuits.chip import Chip
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.flatten import cut, fingerprint, read_steps
from pec_denoiser.circuits.inputs import split_input
from pec_denoiser.circuits.layers import Layered, LayerKey, local_layers
from pec_denoiser.circuits.physical import check_physical, final_qubits, is_physical
from pec_denoiser.circuits.placement import is_transpiled, place_segments
from pec_denoiser.circuits.steps import Step, ideal_matrix, is_pair_gate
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
    """

    device: Device
    opening: list[Step]
    segments: list[Segment]
    starts: list[int]
    ends: list[int]
    layout: list[int] | None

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


def qubits_in_use(steps: Sequence[Step], observed: Collection[int]) -> list[int]:
    """The qubits that have an instruction or are observed. There is at least one."""
    return sorted({*(qubit for step in steps for qubit in step.qubits), *observed} or {0})


def compile_circuit(
    circuit: QuantumCircuit,
    backend: Chip,
    *,
    layout: Sequence[int] | None = None,
    segments: int = 1,
    observed: Collection[int] = (),
    layers: Collection[LayerKey] | None = None,
    fractional: bool = False,
    drop_idle: bool = False,
) -> Compiled:
    """Place, route, translate and schedule a circuit. No two-qubit gate is merged or removed.

    Args:
        layout: the device's qubit for each of the circuit's. Beyond `KEPT_WHOLE` qubits it may
            name those in use alone, and the others are left out.
        segments: how many stretches to cut the circuit into.
        observed: qubits to keep even though no gate acts there.
        layers: if given, arrange the gates in layers for twirling, preferably in these.
        fractional: whether those layers are of RZZ gates, rather than of Clifford gates.
        drop_idle: without a layout, leave out the idle qubits of a circuit beyond `KEPT_WHOLE`.
    """
    steps = read_steps(circuit, backend.noisy_labels)
    logical, physical = final_qubits(circuit) or [], is_physical(circuit)
    if physical:
        # A scheduled circuit has delays on all the other qubits of the device.
        steps = [step for step in steps if step.qubits[0] in logical]
        check_physical(circuit, steps, backend, layout)
        layout = sorted({*logical, *observed} or {0})
    ready = is_transpiled(circuit, steps, backend, layout)
    used = list(range(circuit.num_qubits))
    active = qubits_in_use(steps, {*logical, *observed})
    # Layers whose noise was learned come from placing the whole circuit, so that stays whole.
    spare = drop_idle and not layers if layout is None else len(layout) == len(active)
    if ready or circuit.layout is not None or (spare and circuit.num_qubits > KEPT_WHOLE):
        # A circuit as wide as a device is cut down to the qubits that it uses.
        used = active
    local = {qubit: index for index, qubit in enumerate(used)}
    steps = [step._replace(qubits=tuple(local[q] for q in step.qubits)) for step in steps]
    width, parts = len(used), cut(steps, segments)
    if layout is not None and (len(layout) != width or len(set(layout)) != width):
        raise InputError(
            f"The layout {list(layout)} must name {width} different qubits, one for each of "
            "the circuit's."
        )
    qubits, last = list(layout or used), list(range(width))
    if backend.target is not None and not ready:
        parts, qubits, last = place_segments(parts, width, backend, layout)
    starts = [local.get(qubit, -1) for qubit in range(circuit.num_qubits)]
    ends = [last[start] if start >= 0 else -1 for start in starts]

    device = backend.device(qubits)
    if layers is not None:
        device = device.fractional() if fractional else device.clifford()
        device = replace(device, gates=replace(device.gates, fixed_pulses=True))
    if fractional and any(step.operation.label for step in steps):
        raise InputError("A labelled gate cannot be twirled as `rzz`. Leave `twirled_gate` out.")
    opening, parts[0] = split_input(parts[0])
    translate = list if ready and layers is None else device.gates.translate
    built = []
    for index, part in enumerate(parts):
        native = translate(part)
        layered = None
        if layers is not None:
            layered = Layered(native, device, local_layers(layers, qubits))
        elif device.timing is not None:
            # Qubits rest in |0⟩ until their first gate; after a denoiser they wait, and decay.
            native = device.timing.padded(native, range(device.width) if index else ())
        built.append(Segment(native, fingerprint(part), sum(map(is_pair_gate, part)), layered))
    placed = None if ready or physical else qubits
    return Compiled(device, translate(opening), built, starts, ends, placed)
