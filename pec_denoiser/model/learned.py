"""Gate noise from Pauli-Lindblad maps, as Qiskit's `NoiseLearnerV3` returns them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from pec_denoiser.errors import InputError
from pec_denoiser.model.blocks import Block, merged, to_blocks
from pec_denoiser.model.device import Backend, Device
from pec_denoiser.model.noise import ideal_matrix
from pec_denoiser.model.paulis import COMMUTES, LETTERS, transfer_matrix
from pec_denoiser.model.steps import Step
from pec_denoiser.model.twirling import Layered, LayerKey, gate_key, layer_key


class _LayerNoise(NamedTuple):
    """Generators, as letters by device qubit with a rate, and whether they precede the gates."""

    generators: list[tuple[dict[int, int], float]]
    before: bool


class TwirledBackend(Backend):
    """A backend whose circuits are compiled into Clifford layers, which alone can be learned."""

    def _restricted(self, qubits: tuple[int, ...]) -> Device:
        device = super()._restricted(qubits)
        gates = device.gates
        fixed = gates.fixed or next((n for n in ("cz", "cx") if n in gates.native), None)
        if fixed is None:
            raise InputError(
                f"{self.name} has no CZ, ECR or CX gate, so its noise cannot be learned."
            )
        native = gates.native - {"rzz", "rxx", "ryy", "rzx", "cp", "swap", "unitary"}
        return replace(device, gates=replace(gates, native=native, fixed=fixed, variable=None))


class LearnedBackend(TwirledBackend):
    """A backend with learned noise for some layers. Made by `with_learned_noise`."""

    def __init__(self, backend: Any, layers: Iterable[CircuitInstruction], maps: Any) -> None:
        super().__init__(backend)
        layers = list(layers)
        maps = [
            m.to_pauli_lindblad_map() if hasattr(m, "to_pauli_lindblad_map") else m for m in maps
        ]
        if len(layers) != len(maps) or not all(isinstance(m, PauliLindbladMap) for m in maps):
            raise InputError(
                f"There are {len(layers)} layers and {len(maps)} maps. Pass the layers that were "
                "given to the noise learner, and its result or one PauliLindbladMap a layer."
            )
        self._layers = dict(
            self._read(layer, found) for layer, found in zip(layers, maps, strict=True)
        )
        self._layers.pop(frozenset(), None)  # Layers of measurements: readout is from calibration.

    def _read(
        self, layer: CircuitInstruction, found: PauliLindbladMap
    ) -> tuple[LayerKey, _LayerNoise]:
        if getattr(layer, "name", None) != "box":
            raise InputError(
                "A learned layer must be a box instruction, as `learning_layers` makes."
            )
        numbers = {qubit: qubit._index for qubit in layer.qubits}
        qubits, body = sorted(numbers.values()), layer.operation.body
        if found.num_qubits != len(qubits):
            raise InputError(
                f"A layer on {len(qubits)} qubits has a map on {found.num_qubits}. Keep layers and "
                "maps in the same order."
            )
        if not np.isfinite(found.rates).all():
            raise InputError(
                "A learned map has a rate that is NaN or infinite. Learn the layer again."
            )
        inner = {bit: numbers[outer] for bit, outer in zip(body.qubits, layer.qubits, strict=True)}
        key = frozenset(
            gate_key(item.name, [inner[bit] for bit in item.qubits])
            for item in body.data
            if len(item.qubits) == 2 and item.name != "barrier"
        )
        generators = [
            ({qubits[k]: LETTERS.index(c) for c, k in zip(label, where, strict=True)}, rate)
            for label, where, rate in found.to_sparse_list()
        ]
        before = any(
            getattr(note, "site", None) == "before" for note in layer.operation.annotations
        )
        return key, _LayerNoise(generators, before)

    @cached_property
    def _working(self) -> dict[frozenset[int], float]:
        return Backend(self.source).coupler_errors

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """Only the couplers whose noise was learned are used."""
        learned = {frozenset(qubits) for key in self._layers for _, qubits in key}
        return {pair: error for pair, error in self._working.items() if pair in learned}

    def layered(self, steps: Sequence[Step], device: Device) -> tuple[Layered, list[Block]]:
        """Native steps in learned layers, and their channels averaged over the twirls.

        A map holds the noise of its layer's one-qubit gates too. Only the gates after the last
        layer take theirs from the backend.
        """
        local = {qubit: index for index, qubit in enumerate(device.qubits)}
        known = {
            frozenset(gate_key(name, [local[q] for q in qubits]) for name, qubits in key): noise
            for key, noise in self._layers.items()
            if all(qubit in local for _, qubits in key for qubit in qubits)
        }
        errors = {key: self._errors(noise, local) for key, noise in known.items()}
        found = Layered(steps, device, known)
        blocks: list[Block] = []
        for layer, dressing in zip(found.layers, found.dressings, strict=False):
            key = layer_key(layer)
            if key not in known:
                gates = sorted(tuple(device.qubits[qubit] for qubit in s.qubits) for s in layer)
                raise InputError(
                    f"No noise was learned for the layer of gates on {gates}. Learn the layers "
                    "that `learning_layers` gives for this circuit, with the same layout and "
                    "segments."
                )
            exact = [((q,), transfer_matrix(unitary)) for q, unitary in enumerate(dressing)]
            entanglers = [Block(s.qubits, ideal_matrix(s), ideal_matrix(s)) for s in layer]
            blocks += [Block(qubits, matrix, matrix) for qubits, matrix in exact]
            blocks += errors[key] + entanglers if known[key].before else entanglers + errors[key]
        blocks += to_blocks(found.closing(found.dressings[-1]), device.noise)
        return found, merged(blocks)

    def _errors(self, noise: _LayerNoise, local: dict[int, int]) -> list[Block]:
        """A map as diagonal channels. Qubits that are not in use are traced out."""
        exponents: dict[tuple[int, ...], np.ndarray] = {}
        for letters, rate in noise.generators:
            inside = sorted(qubit for qubit in letters if qubit in local)
            if not inside or not rate:
                continue
            coupled = self.target is None or frozenset(inside) in self._working
            if len(inside) > 2 or (len(inside) == 2 and not coupled):
                raise InputError(
                    f"A learned map has a generator on qubits {inside}. Only generators on one "
                    "qubit or on a coupled pair are supported."
                )
            signs = COMMUTES[letters[inside[0]]]
            signs = np.kron(COMMUTES[letters[inside[1]]], signs) if len(inside) == 2 else signs
            where = tuple(local[qubit] for qubit in inside)
            exponents[where] = exponents.get(where, 0.0) + rate * (signs - 1)
        return [
            Block(q, np.diag(np.exp(total)), np.eye(len(total))) for q, total in exponents.items()
        ]


def with_learned_noise(
    backend: Any, layers: Iterable[CircuitInstruction], maps: Any
) -> LearnedBackend:
    """`backend`, with fits made to learned noise and circuits Pauli-twirled as that assumes.

    Readout errors, and the noise of a sampled denoiser's own gates, still come from the backend.

    Args:
        layers: the boxed layers that were given to `NoiseLearnerV3`; see `learning_layers`.
        maps: its result, or one `PauliLindbladMap` for each layer. A map acts after its layer's
            gates, unless the box has an `InjectNoise` annotation whose site is "before".
    """
    return LearnedBackend(backend, layers, maps)


def boxed(layer: Sequence[Step], device: Device) -> CircuitInstruction:
    """A layer on the device's own qubits, in the form that the noise learner takes."""
    from samplomatic import Twirl

    circuit = QuantumCircuit(device.size)
    with circuit.box([Twirl()]):
        circuit.noop(sorted(device.qubits))
        for step in layer:
            circuit.append(step.operation, [device.qubits[qubit] for qubit in step.qubits])
    return circuit.data[0]
