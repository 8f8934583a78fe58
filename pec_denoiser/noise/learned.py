"""Backends with noise that Qiskit's `NoiseLearnerV3` has learned, and the layers to give it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from pec_denoiser._util.validation import Frozen
from pec_denoiser.aliases import BackendLike
from pec_denoiser.circuits.compiled import Placement, Segment
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.layers import LayerKey, gate_key, images_under, layer_key, local_layers
from pec_denoiser.circuits.steps import Step, ideal_matrix
from pec_denoiser.circuits.twirls import Twirler
from pec_denoiser.errors import InputError
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.lindblad import RateNoise
from pec_denoiser.noise.noisy import NoisyCircuit, with_noise
from pec_denoiser.noise.rates import Site
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import COMMUTES, LETTERS, transfer_matrix

if TYPE_CHECKING:
    from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Results

Maps: TypeAlias = "NoiseLearnerV3Results | Iterable[PauliLindbladMap]"
#: A Pauli string as pairs of a device's qubit and a letter, by ascending qubit.
Generator = tuple[tuple[int, str], ...]
#: How many variants of the rates are compared. Their spread is good to 1/√(2·8) = 25%.
VARIANTS = 8
#: Twice the 15% by which the bias allows learned maps to have changed.
_LARGE_CHANGE = 0.3


class LearnedLayer(Frozen):
    """A layer's gates on the device's qubits, its rates, and whether the noise comes first."""

    gates: list[tuple[str, tuple[int, ...]]]
    generators: list[tuple[Generator, float]]
    before: bool

    @classmethod
    def read(cls, box: CircuitInstruction, found: PauliLindbladMap) -> LearnedLayer:
        if getattr(box, "name", None) != "box":
            raise InputError(
                "A learned layer must be a box instruction, as `learning_layers` makes."
            )
        body, qubits = box.operation.body, sorted(qubit._index for qubit in box.qubits)
        if found.num_qubits != len(qubits):
            raise InputError(
                f"A layer on {len(qubits)} qubits has a map on {found.num_qubits}. Keep layers and "
                "maps in the same order."
            )
        if not np.isfinite(found.rates).all():
            raise InputError(
                "A learned map has a rate that is NaN or infinite. Learn the layer again."
            )
        outer = {bit: qubit._index for bit, qubit in zip(body.qubits, box.qubits, strict=True)}
        gates = {
            gate_key(item.name, [outer[bit] for bit in item.qubits])
            for item in body.data
            if len(item.qubits) == 2 and item.name != "barrier"
        }
        rates: dict[Generator, float] = {}
        for label, where, rate in found.to_sparse_list():
            generator = tuple(sorted(zip((qubits[k] for k in where), label, strict=True)))
            rates[generator] = rates.get(generator, 0.0) + rate
        before = any(getattr(note, "site", None) == "before" for note in box.operation.annotations)
        return cls(gates=sorted(gates), generators=list(rates.items()), before=before)

    def sites(self, qubits: Sequence[int], first: int) -> list[Site]:
        """The errors on `qubits`, if the rates stand from `first` on. Others are traced out."""
        local = {qubit: index for index, qubit in enumerate(qubits)}
        signs: dict[tuple[int, ...], dict[int, np.ndarray]] = {}
        for index, (generator, rate) in enumerate(self.generators, first):
            inside = {q: COMMUTES[LETTERS.index(letter)] for q, letter in generator if q in local}
            if rate and len(inside) > 2:
                raise InputError(
                    f"A learned map has a generator on qubits {list(inside)}. Only generators on "
                    "one or two qubits are supported."
                )
            if rate and inside:
                support = signs.setdefault(tuple(local[qubit] for qubit in inside), {})
                support[index] = reduce(np.kron, reversed(inside.values()))
        return [
            Site(
                at,
                np.array([*rows]),
                (1 - np.array([*rows.values()])) // 2,
                np.eye(4 ** len(at)),
                crosstalk=True,
            )
            for at, rows in signs.items()
        ]

    def variants(self) -> np.ndarray:
        """The rates, and below them others that give the learner the same data.

        Repeating a layer U shows only the sum of the rates of P and UPU†, and the learner splits
        it evenly. In a variant, all that they share lies on one of the two, chosen at random.
        """
        places = {generator: index for index, (generator, _) in enumerate(self.generators)}
        rates = np.tile([rate for _, rate in self.generators], (1 + VARIANTS, 1))
        streams = [np.random.default_rng(seed) for seed in range(VARIANTS)]
        gate_on = {qubit: gate for gate in self.gates for qubit in gate[1]}
        for generator in sorted(places):
            letters = {qubit: LETTERS.index(letter) for qubit, letter in generator}
            for name, (low, high) in {gate_on[qubit] for qubit in letters if qubit in gate_on}:
                pair = letters.get(low, 0) + 4 * letters.get(high, 0)
                letters[high], letters[low] = divmod(int(images_under(name)[pair]), 4)
            image = tuple((qubit, LETTERS[k]) for qubit, k in sorted(letters.items()) if k)
            if image > generator and image in places:
                both = [places[generator], places[image]]
                signs = [stream.choice([-1, 1]) for stream in streams]
                rates[1:, both] += rates[0, both].min() * np.outer(signs, [1, -1])
        return rates


class LearnedBackend(Backend):
    """A backend with learned noise for some layers. Made by `with_learned_noise`."""

    def __init__(self, backend: BackendLike, layers: Iterable[LearnedLayer]) -> None:
        super().__init__(backend)
        # A layer without gates is one of measurements, and the readout errors are the backend's.
        self._layers = {frozenset(layer.gates): layer for layer in layers if layer.gates}
        self._listed_then = self.coupler_errors if self.target else {}

    def current(self) -> LearnedBackend:
        fresh = LearnedBackend(self.source, self._layers.values())
        fresh._listed_then = self._listed_then
        return fresh

    def to_json(self) -> list[dict[str, Any]]:
        return [layer.model_dump() for layer in self._layers.values()]

    @classmethod
    def from_json(cls, backend: BackendLike, content: list[dict[str, Any]]) -> LearnedBackend:
        return cls(backend, map(LearnedLayer.model_validate, content))

    @cached_property
    def coupler_errors(self) -> dict[frozenset[int], float]:
        """Only the couplers whose noise was learned are used."""
        learned = {frozenset(qubits) for key in self._layers for _, qubits in key}
        working = super().coupler_errors
        return {pair: error for pair, error in working.items() if pair in learned}

    def place(self, circuits: Sequence[QuantumCircuit], **options: Any) -> Placement:
        """`learning_layers` has placed the whole circuit, so it stays whole."""
        return super().place(circuits, **options | ({"drop_idle": False} if self._layers else {}))

    def with_noise(self, placement: Placement) -> list[NoisyCircuit]:
        qubits = placement.device.qubits
        known = {at: self._layers[key] for at, key in local_layers(self._layers, qubits).items()}
        for circuits in placement.layerings(known=self._layers):
            parts = (s.layered for compiled in circuits for s in compiled.segments if s.layered)
            missing = [k for part in parts for k in part.layers if layer_key(k) not in known]
            if not missing:
                break
        else:
            gates = sorted(tuple(qubits[q] for q in step.qubits) for step in missing[0])
            raise InputError(
                f"No noise was learned for the layer of gates on {gates}. Learn the layers that "
                "`learning_layers` gives for this circuit, with the same layout and segments."
            )
        errors, rates = {}, np.zeros((1 + VARIANTS, 0))
        for key, layer in known.items():
            errors[key] = layer.sites(qubits, rates.shape[1]), layer.before
            rates = np.hstack([rates, layer.variants()])
        device = circuits[0].device
        base = self.noise(device)
        sites_of = partial(_sites, errors, base)
        noise = RateNoise(base, Twirler(device), sites_of, rates[0], other_rates=list(rates[1:]))
        noise.notes = list(self._outdated(set(qubits)))
        return [with_noise(compiled, noise) for compiled in circuits]

    def _outdated(self, qubits: set[int]) -> Iterator[str]:
        """Warn if the published errors on `qubits` are no longer those that came with the maps."""
        pairs = [pair for pair in self._listed_then if pair <= qubits]
        then = sum(self._listed_then[pair] for pair in pairs)
        now = sum(self.coupler_errors.get(pair, 0.0) for pair in pairs)
        if abs(now - then) > _LARGE_CHANGE * then > 0:
            yield (
                f"{self.name} now publishes {now / then:.2g} times the gate errors that it had "
                "when the learned maps were attached, and the bias does not allow for that. Learn "
                "the noise again."
            )


def _sites(
    errors: dict[LayerKey, tuple[list[Site], bool]], base: Noise, segment: Segment
) -> list[Site | Block]:
    """A segment's channels, given each layer's errors and whether they precede its gates.

    These hold the noise of the layer's one-qubit gates too. Only the gates after the last layer
    take theirs from `base`.
    """
    layered = segment.layered
    assert layered is not None
    found: list[Site | Block] = []
    repeats = segment.repeats or [1] * len(layered.layers)
    for layer, dressing, count in zip(layered.layers, layered.dressings, repeats, strict=False):
        gates = [Block(step.qubits, ideal_matrix(step), ideal_matrix(step)) for step in layer]
        sites, before = errors[layer_key(layer)]
        # A learner gives a Pauli and its image behind the layer one rate, so repeats add up.
        noise = [site._replace(counts=count * site.counts) for site in sites]
        found += [Block((q,), turn, turn) for q, turn in enumerate(map(transfer_matrix, dressing))]
        found += [*noise, *gates] if before else [*gates, *noise]
    return [*found, *base.blocks(layered.closing(layered.dressings[-1]))]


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
    layers = list(layers)
    maps = [m.to_pauli_lindblad_map() if hasattr(m, "to_pauli_lindblad_map") else m for m in maps]
    if len(layers) != len(maps) or not all(isinstance(m, PauliLindbladMap) for m in maps):
        raise InputError(
            f"There are {len(layers)} layers and {len(maps)} maps. Pass the layers that were "
            "given to the noise learner, and its result or one PauliLindbladMap a layer."
        )
    learned = LearnedBackend(backend, map(LearnedLayer.read, layers, maps))
    learned.held = True
    return learned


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
    placement = Backend(backend).place([circuit], layout=layout, segments=segments)
    layers = {layer_key(layer): layer for part in placement.to_learn() for layer in part.layers}
    return [boxed(layer, placement.device) for layer in layers.values()]
