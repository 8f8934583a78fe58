"""A circuit as layers of entanglers with one-qubit gates between, which is what can be twirled."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property

import numpy as np

from pec_denoiser.circuits.colouring import edge_colours
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.entanglers import as_cx
from pec_denoiser.circuits.gates import euler_angles
from pec_denoiser.circuits.steps import Step, is_pair_gate, pair_depths
from pec_denoiser.circuits.twirls import Body, CzCircuit
from pec_denoiser.operators.paulis import transfer_matrix

#: A layer's gates by name and qubits. CZ is symmetric, so its qubits are sorted.
LayerKey = frozenset[tuple[str, tuple[int, ...]]]


def gate_key(name: str, qubits: Sequence[int]) -> tuple[str, tuple[int, ...]]:
    return name, tuple(sorted(qubits) if name == "cz" else qubits)


def layer_key(layer: Sequence[Step]) -> LayerKey:
    return frozenset(gate_key(step.name, step.qubits) for step in layer)


def local_layers(keys: Iterable[LayerKey], qubits: Sequence[int]) -> dict[LayerKey, LayerKey]:
    """Those of a chip's layers that lie on `qubits`, by the numbers that they have there."""
    local = {qubit: index for index, qubit in enumerate(qubits)}
    return {
        frozenset(gate_key(name, [local[q] for q in pair]) for name, pair in key): key
        for key in keys
        if all(qubit in local for _, pair in key for qubit in pair)
    }


@cache
def images_under(name: str) -> np.ndarray:
    """The two-qubit Pauli that each one becomes behind an entangler, up to its sign."""
    recipe = as_cx(name)
    assert recipe is not None
    return np.abs(transfer_matrix(recipe.gate.to_matrix())).argmax(axis=0)


class Layered:
    """Native steps, arranged in layers.

    Args:
        known: layers to build the circuit from, if it can be. By default they come from an edge
            colouring, or from the order of the circuit's own gates if that makes it shallower.

    Attributes:
        layers: the entanglers of each layer.
        dressings: the unitary on each qubit before each layer, and after the last.
    """

    def __init__(
        self, steps: Sequence[Step], device: Device, known: Collection[LayerKey] = ()
    ) -> None:
        self._device = device
        steps = [step for step in steps if step.name != "delay"]
        colours, first = _colour_classes(steps, device.width), _first_layers(steps)
        options = [self._arranged(steps, colours, ()), self._arranged(steps, first, first)]
        if known:
            fitting = [found for found in options if all(layer_key(k) in known for k in found[0])]
            options = fitting or [self._arranged(steps, colours, known)]
        self.layers, self.dressings = min(options, key=lambda found: len(found[0]))

    def _arranged(
        self, steps: Sequence[Step], colours: list[LayerKey], known: Collection[LayerKey]
    ) -> tuple[list[list[Step]], list[np.ndarray]]:
        """Each layer is a `known` one if all its gates are ready, and else part of a colour."""
        width = self._device.width
        wires: list[deque[int]] = [deque() for _ in range(width)]
        for index, step in enumerate(steps):
            for qubit in step.qubits:
                wires[qubit].append(index)
        layers: list[list[Step]] = []
        dressings = []
        while True:
            dressing = np.tile(np.eye(2, dtype=complex), (width, 1, 1))
            for qubit, wire in enumerate(wires):
                while wire and len(steps[wire[0]].qubits) == 1:
                    dressing[qubit] = steps[wire.popleft()].operation.to_matrix() @ dressing[qubit]
            dressings.append(dressing)
            heads = sorted({wire[0] for wire in wires if wire})
            ready = {
                gate_key(steps[k].name, steps[k].qubits): steps[k]
                for k in heads
                if all(wires[qubit][0] == k for qubit in steps[k].qubits)
            }
            if not ready:
                return layers, dressings
            first = next(iter(ready))
            options = [key for key in known if key and key <= ready.keys()]
            coloured = next(colour for colour in colours if first in colour).intersection(ready)
            chosen = max(
                options, key=lambda key: (first in key, len(key), sorted(key)), default=coloured
            )
            layers.append([ready[key] for key in sorted(chosen)])
            for qubit in (qubit for _, qubits in chosen for qubit in qubits):
                wires[qubit].popleft()

    def closing(self, dressing: np.ndarray) -> list[Step]:
        """One-qubit unitaries in a template that is the same for every twirl."""
        gates = self._device.gates
        return [
            s
            for q, unitary in enumerate(dressing)
            for s in gates.rotation(euler_angles(unitary), q)
        ]

    @cached_property
    def in_cz(self) -> CzCircuit:
        """The same circuit with a CZ for each entangler, unless they are fractional."""
        bodies = [Body.of(layer, self._device) for layer in self.layers]
        rounds = np.array(self.dressings)
        for index, body in enumerate(bodies):
            rounds[index] = body.before.conj().mT @ rounds[index]
            rounds[index + 1] = rounds[index + 1] @ body.after.conj().mT
        return CzCircuit([body.layer for body in bodies], rounds)


def _first_layers(steps: Sequence[Step]) -> list[LayerKey]:
    """Each distinct gate in the earliest layer that its first use allows: one Trotter step."""
    gates = {gate_key(step.name, step.qubits): step for step in steps if is_pair_gate(step)}
    depths = dict(zip(gates, pair_depths(gates.values()), strict=True))
    return [
        frozenset(g for g in gates if depths[g] == depth) for depth in sorted(set(depths.values()))
    ]


def _colour_classes(steps: Sequence[Step], width: int) -> list[LayerKey]:
    gates = sorted({gate_key(step.name, step.qubits) for step in steps if len(step.qubits) == 2})
    layers = edge_colours([qubits for _, qubits in gates], width)
    return [frozenset(gates[k] for k in layer) for layer in layers]
