"""Backends with noise that Qiskit's `NoiseLearnerV3` has learned, and the layers to give it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from pec_denoiser.aliases import BackendLike
from pec_denoiser.circuits.compiled import compile_circuit
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.layers import LayerKey, gate_key, layer_key, local_layers
from pec_denoiser.circuits.steps import Step
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.lindblad import Generators, LayerNoise, LindbladNoise
from pec_denoiser.noise.noisy import NoisyCircuit, with_noise
from pec_denoiser.operators.paulis import LETTERS

if TYPE_CHECKING:
    from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Results

Maps: TypeAlias = "NoiseLearnerV3Results | Iterable[PauliLindbladMap]"


class LearnedBackend(Backend):
    """A backend with learned noise for some layers. Made by `with_learned_noise`."""

    def __init__(
        self, backend: BackendLike, layers: Iterable[CircuitInstruction], maps: Maps
    ) -> None:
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

    def to_json(self) -> list[dict[str, Any]]:
        """Each layer's gates, and its generators as pairs of a qubit and a letter with a rate."""
        return [
            {
                "gates": sorted(gates),
                "generators": [
                    [[[qubit, LETTERS[letter]] for qubit, letter in sorted(generator)], rate]
                    for generator, rate in generators.items()
                ],
                "before": before,
            }
            for gates, generators, before in self._layers.values()
        ]

    @classmethod
    def from_json(cls, backend: BackendLike, content: list[dict[str, Any]]) -> LearnedBackend:
        learned = cls(backend, [], [])
        for layer in content:
            gates = frozenset((name, tuple(qubits)) for name, qubits in layer["gates"])
            generators = {
                frozenset((qubit, LETTERS.index(letter)) for qubit, letter in generator): float(
                    rate
                )
                for generator, rate in layer["generators"]
            }
            learned._layers[gates] = LayerNoise(gates, generators, layer["before"])
        return learned

    def _read(
        self, layer: CircuitInstruction, found: PauliLindbladMap
    ) -> tuple[LayerKey, LayerNoise]:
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
        return key, LayerNoise(key, generators, before)

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """Only the couplers whose noise was learned are used."""
        learned = {frozenset(qubits) for key in self._layers for _, qubits in key}
        working = Backend(self.source).coupler_errors
        return {pair: error for pair, error in working.items() if pair in learned}

    def compile(self, circuit: QuantumCircuit, **options: Any) -> NoisyCircuit:
        compiled = compile_circuit(circuit, self, layers=self._layers, **options)
        known = local_layers(self._layers, compiled.device.qubits)
        for layer in (layer for s in compiled.segments if s.layered for layer in s.layered.layers):
            if layer_key(layer) not in known:
                gates = sorted(tuple(compiled.device.qubits[q] for q in s.qubits) for s in layer)
                raise InputError(
                    f"No noise was learned for the layer of gates on {gates}. Learn the layers "
                    "that `learning_layers` gives for this circuit, with the same layout and "
                    "segments."
                )
        layers = {local: self._layers[key] for local, key in known.items()}
        return with_noise(compiled, LindbladNoise(self.noise(compiled.device), layers))


def with_learned_noise(
    backend: BackendLike, layers: Iterable[CircuitInstruction], maps: Maps
) -> LearnedBackend:
    """`backend`, with fits made to learned noise and circuits Pauli-twirled as that assumes.

    Readout errors, and the noise of a sampled denoiser's own gates, still come from the backend.

    Args:
        backend: the device on which the noise was learned.
        layers: the boxed layers that were given to `NoiseLearnerV3`; see `learning_layers`.
        maps: its result, or one `PauliLindbladMap` for each layer. A map acts after its layer's
            gates, unless the box has an `InjectNoise` annotation whose site is "before".

    Returns:
        A backend for `mitigate` and the other functions.

    Raises:
        InputError: if the maps do not match the layers, or a rate is not finite.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit.quantum_info import PauliLindbladMap
        >>> from pec_denoiser import fit, learning_layers, with_learned_noise
        >>> backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(2)
        >>> _ = circuit.cx(0, 1)
        >>> layers = learning_layers(circuit, backend)
        >>> maps = [PauliLindbladMap.from_list([("IX", 0.1)])]
        >>> learned = with_learned_noise(backend, layers, maps)
        >>> print(f"{fit(circuit, 'ZZ', learned, method='folded').gamma:.1f}")  # ≈ exp(0.2)
        1.2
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


def learning_layers(
    circuit: QuantumCircuit,
    backend: BackendLike,
    *,
    layout: Sequence[int] | None = None,
    segments: int = 1,
) -> list[CircuitInstruction]:
    """The compiled circuit's distinct layers of two-qubit gates, for Qiskit's noise learner.

    Args:
        circuit: as for `mitigate`.
        backend: the device.
        layout: the device's qubit for each of the circuit's, if `mitigate` will be given one.
        segments: as it will be given to `mitigate`.

    Returns:
        A box for each layer. Pass them to `NoiseLearnerV3.run`, and then with its result to
        `with_learned_noise`.

    Raises:
        InputError: for a circuit that does not fit the device, or a device without CZ, ECR or CX.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from pec_denoiser import learning_layers
        >>> backend, circuit = GenericBackendV2(2, seed=1), QuantumCircuit(2)
        >>> _ = circuit.cx(0, 1)
        >>> layers = learning_layers(circuit, backend)
        >>> [layer.name for layer in layers]
        ['box']
    """
    compiled = compile_circuit(
        circuit, Backend(backend), layout=layout, segments=segments, layers=()
    )
    layers = {
        layer_key(layer): layer
        for segment in compiled.segments
        if segment.layered
        for layer in segment.layered.layers
    }
    return [boxed(layer, compiled.device) for layer in layers.values()]
