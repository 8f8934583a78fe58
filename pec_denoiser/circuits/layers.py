"""A circuit as layers of Clifford entanglers with one-qubit gates between, and its Pauli twirls.

A learned Pauli-Lindblad map describes one such layer, and only if the layer is run between random
Paulis that cancel.
"""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from functools import cache

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Pauli

from pec_denoiser.circuits.colouring import edge_colours
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.gates import FIXED_ENTANGLERS, euler_angles
from pec_denoiser.circuits.steps import Step, barrier
from pec_denoiser.errors import InputError
from pec_denoiser.operators.paulis import LETTERS, transfer_matrix

#: A layer's gates by name and qubits. CZ is symmetric, so its qubits are sorted.
LayerKey = frozenset[tuple[str, tuple[int, ...]]]

_PAULIS = np.array([Pauli(letter).to_matrix() for letter in LETTERS])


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
        for step in steps:
            if step.name == "reset" or (
                len(step.qubits) == 2 and step.name not in FIXED_ENTANGLERS
            ):
                raise InputError(
                    f"Noise is learned for layers of CZ, ECR or CX only, and the circuit has "
                    f"'{step.name}'. Write it without, or use the calibration data."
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

    def steps(self, rng: np.random.Generator | None = None) -> list[Step]:
        """The instructions of one random twirl, or of none."""
        width, timing = self._device.width, self._device.timing
        fence, undo = barrier(width), np.zeros(width, int)
        steps: list[Step] = []
        for layer, dressing in zip(self.layers, self.dressings, strict=False):
            twirl = np.zeros(width, int) if rng is None else rng.integers(0, 4, width)
            steps += [*self.closing(_PAULIS[twirl] @ dressing @ _PAULIS[undo]), fence]
            steps += [*(timing.padded(layer, range(width)) if timing else layer), fence]
            undo = twirl
            for step in layer:
                low, high = step.qubits
                undo[high], undo[low] = divmod(
                    images_under(step.name)[twirl[low] + 4 * twirl[high]], 4
                )
        return steps + self.closing(self.dressings[-1] @ _PAULIS[undo])


def _colour_classes(steps: Sequence[Step], width: int) -> list[LayerKey]:
    gates = sorted({gate_key(step.name, step.qubits) for step in steps if len(step.qubits) == 2})
    layers = edge_colours([qubits for _, qubits in gates], width)
    return [frozenset(gates[k] for k in layer) for layer in layers]
