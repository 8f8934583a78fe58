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
from pec_denoiser.model.gates import FIXED_ENTANGLERS
from pec_denoiser.model.noise import ideal_matrix
from pec_denoiser.model.paulis import COMMUTES, LETTERS, transfer_matrix
from pec_denoiser.model.steps import Step
from pec_denoiser.model.twirling import Layered, LayerKey, gate_key, images_under, layer_key

#: Rates by generator. A generator is a set of (device qubit, letter).
Generators = dict[frozenset[tuple[int, int]], float]
#: How many variants of learned noise are compared. The spread between them is good to about 25%.
VARIANTS = 8


class _LayerNoise(NamedTuple):
    """A layer's gates on the device's qubits, its noise, and whether that precedes the gates."""

    gates: LayerKey
    generators: Generators
    before: bool

    def variant(self, index: int) -> Generators:
        """Other rates that give the learner the same data.

        Repeating a layer U shows only the sum of the rates of P and UPU†, and the learner splits
        it evenly. In a variant, all that they share lies on one of the two, chosen at random.
        """
        rates, rng = dict(self.generators), np.random.default_rng(index)
        gate_on = {qubit: gate for gate in self.gates for qubit in gate[1]}
        done: set[frozenset[tuple[int, int]]] = set()
        for generator in sorted(rates, key=sorted):
            letters = dict(generator)
            for name, (low, high) in {gate_on[qubit] for qubit in letters if qubit in gate_on}:
                pair = letters.get(low, 0) + 4 * letters.get(high, 0)
                letters[high], letters[low] = divmod(int(images_under(name)[pair]), 4)
            image = frozenset(item for item in letters.items() if item[1])
            if image != generator and image in rates and generator not in done:
                done.add(image)
                # Just short of all, so that every variant has the same list of channels.
                shift = 0.999 * min(rates[generator], rates[image]) * rng.choice([-1, 1])
                rates[generator] += shift
                rates[image] -= shift
        return rates


class TwirledBackend(Backend):
    """A backend whose circuits are compiled into Clifford layers, which alone can be learned."""

    def _restricted(self, qubits: tuple[int, ...]) -> Device:
        device = super()._restricted(qubits)
        gates = device.gates
        usable = (name for name in (gates.fixed, "cz", "cx") if name in FIXED_ENTANGLERS)
        fixed = next((name for name in usable if name in gates.native), None)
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
        generators: Generators = {}
        for label, where, rate in found.to_sparse_list():
            letters = ((qubits[k], LETTERS.index(c)) for c, k in zip(label, where, strict=True))
            generator = frozenset(letters)
            generators[generator] = generators.get(generator, 0.0) + rate
        before = any(
            getattr(note, "site", None) == "before" for note in layer.operation.annotations
        )
        return key, _LayerNoise(key, generators, before)

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """Only the couplers whose noise was learned are used."""
        learned = {frozenset(qubits) for key in self._layers for _, qubits in key}
        working = Backend(self.source).coupler_errors
        return {pair: error for pair, error in working.items() if pair in learned}

    def layered(self, steps: Sequence[Step], device: Device) -> Layered:
        """Native steps in learned layers."""
        return Layered(steps, device, self._known(device))

    def _known(self, device: Device) -> dict[LayerKey, _LayerNoise]:
        """The learned layers that lie on the qubits in use, by the numbers that they have there."""
        local = {qubit: index for index, qubit in enumerate(device.qubits)}
        return {
            frozenset(gate_key(name, [local[q] for q in qubits]) for name, qubits in key): noise
            for key, noise in self._layers.items()
            if all(qubit in local for _, qubits in key for qubit in qubits)
        }

    def blocks(self, found: Layered, device: Device, variant: int | None = None) -> list[Block]:
        """The channels of layers, averaged over the twirls, as learned or in one of the variants.

        A map holds the noise of its layer's one-qubit gates too. Only the gates after the last
        layer take theirs from the backend.
        """
        local = {qubit: index for index, qubit in enumerate(device.qubits)}
        known = self._known(device)
        errors = {
            key: _errors(noise.generators if variant is None else noise.variant(variant), local)
            for key, noise in known.items()
        }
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
        return merged(blocks)


def _errors(generators: Generators, local: dict[int, int]) -> list[Block]:
    """A map as diagonal channels. Qubits that are not in use are traced out."""
    exponents: dict[tuple[int, ...], np.ndarray] = {}
    for generator, rate in generators.items():
        letters = dict(generator)
        inside = sorted(qubit for qubit in letters if qubit in local)
        if not inside or not rate:
            continue
        if len(inside) > 2:
            raise InputError(
                f"A learned map has a generator on qubits {inside}. Only generators on one or two "
                "qubits are supported."
            )
        signs = COMMUTES[letters[inside[0]]]
        signs = np.kron(COMMUTES[letters[inside[1]]], signs) if len(inside) == 2 else signs
        where = tuple(local[qubit] for qubit in inside)
        exponents[where] = exponents.get(where, 0.0) + rate * (signs - 1)
    return [
        Block(q, np.diag(np.exp(total)), np.eye(len(total)), True) for q, total in exponents.items()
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
