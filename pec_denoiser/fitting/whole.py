"""The Frobenius objective of a whole circuit: on dense vectors if they fit, else on tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pec_denoiser.denoiser.ansatz import Bond
from pec_denoiser.fitting.frobenius import Frobenius
from pec_denoiser.fitting.optimiser import Objective
from pec_denoiser.model.blocks import Block
from pec_denoiser.model.distance import distance

#: The widest circuit whose ε is computed on dense vectors.
DENSE_QUBITS = 12
BOND_DIMENSION = 32


@dataclass(frozen=True, eq=False)
class Whole:
    """ε on `width` qubits. Giving `bond_dimension` asks for tensor networks at any width."""

    width: int
    rng: np.random.Generator
    bond_dimension: int | None = None

    @property
    def _dense(self) -> bool:
        return self.bond_dimension is None and self.width <= DENSE_QUBITS

    def objective(self, blocks: Sequence[Block], bonds: Sequence[Bond]) -> Objective:
        if self._dense:
            return Frobenius(blocks, bonds, self.width, self.rng)
        from pec_denoiser.fitting.tensor import TensorFrobenius

        return TensorFrobenius(blocks, bonds, self.width, self.bond_dimension or BOND_DIMENSION)

    def distance(self, blocks: Sequence[Block]) -> tuple[float, float, float | None]:
        """ε, its statistical error, and the weight that a tensor network discarded."""
        if self._dense:
            return *distance(blocks, self.width, self.rng), None
        from pec_denoiser.fitting import tensor

        epsilon, discarded = tensor.distance(
            blocks, self.width, self.bond_dimension or BOND_DIMENSION
        )
        return epsilon, 0.0, discarded
