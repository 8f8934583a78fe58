"""Compiling a circuit once, into exactly the instructions that will run."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from pec_denoiser.errors import InputError
from pec_denoiser.model.blocks import Block, to_blocks
from pec_denoiser.model.device import Backend, Device
from pec_denoiser.model.inputs import ZERO, split_input
from pec_denoiser.model.learned import VARIANTS, LearnedBackend, TwirledBackend, boxed
from pec_denoiser.model.paulis import PauliSum
from pec_denoiser.model.physical import check_physical, final_qubits, is_physical
from pec_denoiser.model.placement import is_transpiled, place_segments
from pec_denoiser.model.readout import Readout
from pec_denoiser.model.source import cut, fingerprint, read_steps
from pec_denoiser.model.steps import Step, is_pair_gate
from pec_denoiser.model.twirling import Layered, layer_key


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of the compiled circuit, after which a denoiser can stand.

    Attributes:
        steps: the instructions, in the device's basis and with idle time made explicit.
        fingerprint: a digest of the stretch before it was translated.
        pair_gates: how many two-qubit gates it had then.
        blocks: its channels.
        layered: under learned noise, the source of its Pauli twirls, over which `blocks` averages.
    """

    steps: list[Step]
    fingerprint: str
    pair_gates: int
    blocks: list[Block]
    layered: Layered | None = None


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
    learned: LearnedBackend | None = None

    @cached_property
    def variants(self) -> list[Compiled]:
        """The same circuit under noise that the learner could not have told from this."""
        if (learned := self.learned) is None:
            return []

        def varied(segment: Segment, index: int) -> Segment:
            assert segment.layered is not None
            return replace(segment, blocks=learned.blocks(segment.layered, self.device, index))

        return [
            replace(self, segments=[varied(segment, index) for segment in self.segments])
            for index in range(VARIANTS)
        ]

    @property
    def width(self) -> int:
        return self.device.width

    @property
    def twirled(self) -> bool:
        return self.segments[0].layered is not None

    @cached_property
    def readout(self) -> Readout:
        return Readout(self.device)

    @cached_property
    def _opening_blocks(self) -> list[Block]:
        return to_blocks(self.opening, self.device.noise)

    @cached_property
    def input_noise(self) -> list[Block]:
        """The errors of the opening gates without the gates: a fit never sees the input state."""
        errors = [(block.qubits, block.noisy @ block.ideal.T) for block in self._opening_blocks]
        return [
            Block(qubits, np.round(error, 12) + 0.0, np.eye(4))
            for qubits, error in errors
            if not np.allclose(error, np.eye(4), rtol=0, atol=1e-12)
        ]

    @property
    def input_state(self) -> np.ndarray:
        """The ideal input, one Pauli vector a qubit. No fit may use it."""
        state = np.tile(ZERO, (self.width, 1))
        for block in self._opening_blocks:
            state[block.qubits[0]] = block.ideal @ state[block.qubits[0]]
        return state

    def blocks(self, segment: int | None = None) -> list[Block]:
        """The channels of one segment, or of all, with the input's errors before the first."""
        chosen = self.segments if segment is None else [self.segments[segment]]
        before = self.input_noise if not segment else []
        return [*before, *(block for part in chosen for block in part.blocks)]

    def locate(self, observable: PauliSum) -> PauliSum:
        """A user's observable on the qubits where the circuit leaves them."""
        return observable.moved(self.ends, self.width)


def compile_circuit(
    circuit: QuantumCircuit,
    backend: Backend,
    *,
    layout: Sequence[int] | None = None,
    segments: int = 1,
    observed: Collection[int] = (),
) -> Compiled:
    """Place, route, translate and schedule a circuit. No two-qubit gate is merged or removed.

    Args:
        layout: the device's qubit for each of the circuit's.
        segments: how many stretches to cut the circuit into.
        observed: qubits of an already transpiled circuit to keep even though no gate acts there.
    """
    model = backend.noise_model
    labels = set(model.noise_instructions) - set(model.basis_gates) if model else set()
    steps = read_steps(circuit, labels)
    logical, physical = final_qubits(circuit) or [], is_physical(circuit)
    if physical:
        # A scheduled circuit has delays on all the other qubits of the device.
        steps = [step for step in steps if step.qubits[0] in logical]
        check_physical(circuit, steps, backend, layout)
        layout = sorted({*logical, *observed} or {0})
    ready = is_transpiled(circuit, steps, backend, layout)
    used = list(range(circuit.num_qubits))
    if ready or circuit.layout is not None:
        # A circuit as wide as a device is cut down to the qubits that it uses.
        used = sorted({*(q for step in steps for q in step.qubits), *logical, *observed} or {0})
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
    opening, parts[0] = split_input(parts[0])
    translate = list if ready else device.gates.translate
    built = []
    for index, part in enumerate(parts):
        native = translate(part)
        layered = None
        if isinstance(backend, LearnedBackend):
            layered = backend.layered(native, device)
            native, blocks = layered.steps(), backend.blocks(layered, device)
        else:
            if device.timing is not None:
                # Qubits rest in |0⟩ until their first gate; after a denoiser they wait, and decay.
                native = device.timing.padded(native, range(device.width) if index else ())
            blocks = to_blocks(native, device.noise)
        built.append(
            Segment(native, fingerprint(part), sum(map(is_pair_gate, part)), blocks, layered)
        )
    learned = backend if isinstance(backend, LearnedBackend) else None
    placed = None if ready or physical else qubits
    return Compiled(device, translate(opening), built, starts, ends, placed, learned)


def learning_layers(
    circuit: QuantumCircuit, backend: Any, *, layout: Sequence[int] | None = None, segments: int = 1
) -> list[CircuitInstruction]:
    """The distinct layers of the compiled circuit, boxed for `NoiseLearnerV3.run`.

    Pass them, with the learner's result, to `with_learned_noise`.
    """
    compiled = compile_circuit(circuit, TwirledBackend(backend), layout=layout, segments=segments)
    layers = {
        layer_key(layer): layer
        for segment in compiled.segments
        for layer in Layered(segment.steps, compiled.device).layers
    }
    return [boxed(layer, compiled.device) for layer in layers.values()]
