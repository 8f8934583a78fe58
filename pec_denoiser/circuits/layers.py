"""A circuit as layers of entanglers with one-qubit gates between, which is what can be twirled."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from pec_denoiser.circuits.colouring import edge_colours
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.gates import euler_angles
from pec_denoiser.circuits.steps import Step
from pec_denoiser.circuits.twirls import Body, CzCircuit
from pec_denoiser.errors import InputError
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
    return np.abs(transfer_matrix(get_standard_gate_name_mapping()[name].to_matrix())).argmax(
        axis=0
    )


class Layered:
    """Native steps, arranged in layers.

    Args:
        known: layers to build the circuit from, if it can be; by default few distinct ones are
            made up from an edge colouring.

    Attributes:
        layers: the entanglers of each layer.
        dressings: the unitary on each qubit before each layer, and after the last.
    """

    def __init__(
        self, steps: Sequence[Step], device: Device, known: Collection[LayerKey] = ()
    ) -> None:
        self._device = device
        steps = [step for step in steps if step.name != "delay"]
        if any(step.name == "reset" for step in steps):
            raise InputError(
                "Noise is learned for layers of gates only, and the circuit has 'reset'. Use a "
                "fresh qubit in its place, or the published data."
            )
        self._arrange(steps, ())
        if known and not all(layer_key(layer) in known for layer in self.layers):
            self._arrange(steps, known)

    def _arrange(self, steps: Sequence[Step], known: Collection[LayerKey]) -> None:
        width = self._device.width
        wires: list[deque[int]] = [deque() for _ in range(width)]
        for index, step in enumerate(steps):
            for qubit in step.qubits:
                wires[qubit].append(index)
        colours = _colour_classes(steps, width)
        self.layers: list[list[Step]] = []
        self.dressings: list[np.ndarray] = []
        while True:
            dressing = np.tile(np.eye(2, dtype=complex), (width, 1, 1))
            for qubit, wire in enumerate(wires):
                while wire and len(steps[wire[0]].qubits) == 1:
                    dressing[qubit] = steps[wire.popleft()].operation.to_matrix() @ dressing[qubit]
            self.dressings.append(dressing)
            heads = sorted({wire[0] for wire in wires if wire})
            ready = {
                gate_key(steps[k].name, steps[k].qubits): steps[k]
                for k in heads
                if all(wires[qubit][0] == k for qubit in steps[k].qubits)
            }
            if not ready:
                return
            first = next(iter(ready))
            options = [key for key in known if key and key <= ready.keys()]
            own = next(colour for colour in colours if first in colour).intersection(ready)
            chosen = max(
                options, key=lambda key: (first in key, len(key), sorted(key)), default=own
            )
            self.layers.append([ready[key] for key in sorted(chosen)])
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
        """The same circuit with a CZ for each entangler."""
        bodies = [Body.of(layer, self._device.width) for layer in self.layers]
        rounds = np.array(self.dressings)
        for index, body in enumerate(bodies):
            rounds[index] = body.before.conj().mT @ rounds[index]
            rounds[index + 1] = rounds[index + 1] @ body.after.conj().mT
        return CzCircuit([body.layer for body in bodies], rounds)


def _colour_classes(steps: Sequence[Step], width: int) -> list[LayerKey]:
    gates = sorted({gate_key(step.name, step.qubits) for step in steps if len(step.qubits) == 2})
    layers = edge_colours([qubits for _, qubits in gates], width)
    return [frozenset(gates[k] for k in layer) for layer in layers]
