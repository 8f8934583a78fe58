"""Pauli-Lindblad noise on the layers of a twirled circuit."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser.circuits.compiled import Segment
from pec_denoiser.circuits.layers import LayerKey, images_under, layer_key
from pec_denoiser.circuits.steps import Step, ideal_matrix
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, merged
from pec_denoiser.operators.paulis import COMMUTES, transfer_matrix

#: Rates by generator. A generator is a set of (device qubit, letter).
Generators = dict[frozenset[tuple[int, int]], float]
#: How many variants of learned noise are compared. The spread between them is good to about 25%.
VARIANTS = 8


class LayerNoise(NamedTuple):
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


class LindbladNoise(Noise):
    """A map for each layer, and the noise of `base` for all that lies outside the layers."""

    def __init__(self, base: AerNoise, layers: dict[LayerKey, LayerNoise]) -> None:
        super().__init__(base.device)
        self._base, self._layers = base, layers

    @property
    def identity(self) -> object:
        return self._base.identity, [noise.generators for noise in self._layers.values()]

    @property
    def simulated(self) -> AerNoise:
        return self._base

    def matrix(self, step: Step) -> np.ndarray:
        return self._base.matrix(step)

    def meter(self, qubit: int) -> np.ndarray:
        return self._base.meter(qubit)

    def cautions(self, circuit: NoisyCircuit) -> Iterable[str]:
        return self._base.cautions(circuit)

    def variants(self) -> list[Noise]:
        return [
            LindbladNoise(
                self._base,
                {k: m._replace(generators=m.variant(index)) for k, m in self._layers.items()},
            )
            for index in range(VARIANTS)
        ]

    def input_errors(self, opening: Sequence[Step]) -> list[Block]:
        """The opening gates are merged into those before the first layer, whose map holds them."""
        return []

    def segment_blocks(self, segment: Segment) -> list[Block]:
        """The channels of layers, averaged over the twirls.

        A map holds the noise of its layer's one-qubit gates too. Only the gates after the last
        layer take theirs from the backend.
        """
        found = segment.layered
        assert found is not None
        local = {qubit: index for index, qubit in enumerate(self.device.qubits)}
        errors = {key: _errors(noise.generators, local) for key, noise in self._layers.items()}
        blocks: list[Block] = []
        repeats = segment.repeats or [1] * len(found.layers)
        for layer, dressing, count in zip(found.layers, found.dressings, repeats, strict=False):
            key = layer_key(layer)
            if count > 1 and not all(_is_own_inverse(ideal_matrix(step)) for step in layer):
                raise InputError("A learned layer that is not its own inverse cannot be repeated.")
            # A learner gives a Pauli and its image behind the layer one rate, so repeats add up.
            noise = [block._replace(noisy=block.noisy**count) for block in errors[key]]
            exact = [((q,), transfer_matrix(unitary)) for q, unitary in enumerate(dressing)]
            entanglers = [Block(s.qubits, ideal_matrix(s), ideal_matrix(s)) for s in layer]
            blocks += [Block(qubits, matrix, matrix) for qubits, matrix in exact]
            blocks += noise + entanglers if self._layers[key].before else entanglers + noise
        return merged([*blocks, *self.blocks(found.closing(found.dressings[-1]))])


def _is_own_inverse(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix.T)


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
