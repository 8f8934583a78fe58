"""The Frobenius objective of a whole circuit: on dense vectors if they fit, else on tensors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pec_denoiser.denoisers.sampled import tensor
from pec_denoiser.denoisers.sampled.frobenius import Frobenius
from pec_denoiser.denoisers.sampled.optimiser import Objective
from pec_denoiser.denoisers.walls.brickwall import Bond
from pec_denoiser.engine.dense.distance import distance
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.wires import to_wires

#: The widest circuit whose ε is computed on dense vectors, which truncate nothing. An iteration on
#: a chain took 0.03, 0.2 and 0.9 s of CPU time at 10, 11 and 12 qubits, and each qubit
#: more multiplies that by four.
DENSE_QUBITS = 12
#: For a Heisenberg chain of 6 qubits (t = 1, 8 steps, p = 0.01), ε at 32 is within 0.03% of ε at
#: 64, in under a third of the time.
BOND_DIMENSION = 32


@dataclass(frozen=True, eq=False)
class Epsilon:
    """ε on `width` qubits. Giving `bond_dimension` asks for tensor networks at any width."""

    width: int
    rng: np.random.Generator
    bond_dimension: int | None = None

    @property
    def _dense(self) -> bool:
        return self.bond_dimension is None and self.width <= DENSE_QUBITS

    def objective(self, blocks: Sequence[Block], bonds: Sequence[Bond]) -> Objective:
        wires = to_wires(blocks, self.width)
        if self._dense and wires.width <= DENSE_QUBITS:
            return Frobenius(blocks, bonds, self.width, self.rng)
        if wires.width > self.width:
            raise InputError(
                f"Each reset of an entangled qubit counts as one more qubit, which makes "
                f"{wires.width}. With resets the Frobenius objective takes {DENSE_QUBITS}, and no "
                "bond_dimension. Fit to your observables instead."
            )
        cap = self.bond_dimension or BOND_DIMENSION
        return tensor.TensorFrobenius(wires.blocks, bonds, self.width, cap)

    def distance(self, blocks: Sequence[Block]) -> tuple[float, float, float | None]:
        """ε, its statistical error, and the weight that a tensor network discarded."""
        if self._dense:
            return *distance(blocks, self.width, self.rng), None
        cap = self.bond_dimension or BOND_DIMENSION
        epsilon, discarded = tensor.distance(blocks, self.width, cap)
        return epsilon, 0.0, discarded
