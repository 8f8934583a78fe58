"""A sampled denoiser's walls in a calibrated run: probed, and weighted again, after the shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from pec_denoiser.circuits.twirls import WAIT, identities
from pec_denoiser.denoisers.sampled.observables_loss import ObservablesLoss
from pec_denoiser.denoisers.sampled.optimiser import log_gammas
from pec_denoiser.denoisers.walls.brickwall import ETA, Brickwall
from pec_denoiser.denoisers.walls.local import (
    branch_matrices,
    ideal_slots,
    learned_slots,
    probes_of,
)
from pec_denoiser.noise.rates import RateModel, Site
from pec_denoiser.noise.readout import Readout
from pec_denoiser.operators.blocks import Block, as_errors
from pec_denoiser.operators.channels import Channel
from pec_denoiser.operators.paulis import PauliSum

#: A branch was drawn as often as its planned weight asked. A weight this many times larger has as
#: many times the variance that the right draws would give it, and is the most that is allowed.
_GROWTH = 3


@dataclass(frozen=True, eq=False)
class CalibratedWalls:
    """The wall after each segment, or none at all, under the `rates` of a calibration.

    Attributes:
        slots: for each wall, half layer and qubit, the channel that measures and prepares anew.
        slot_error: the standard error of an entry of these.
    """

    walls: Sequence[Brickwall]
    model: RateModel
    rates: np.ndarray
    slots: Sequence[np.ndarray]
    slot_error: float = 0.0

    @classmethod
    def planned(
        cls, walls: Sequence[Brickwall], model: RateModel, rates: np.ndarray
    ) -> CalibratedWalls:
        """With perfect measuring slots."""
        return cls(walls, model, rates, [ideal_slots(wall, model.width) for wall in walls])

    @property
    def etas(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2)), *(wall.etas for wall in self.walls)])

    def probed(self, means: np.ndarray, shots: float) -> CalibratedWalls:
        """With the slots that the probes show. `means` has each qubit's ⟨Z⟩ in each probe."""
        model, owners = self.model, np.array([probe.wall for probe in probes_of(self.walls)])
        start, contrast = np.exp(-2 * self.rates[[model.preparation, model.readout]])
        found = [
            learned_slots(
                ideal, means[owners == k].reshape(-1, 2, 3, model.width) / contrast, shots, start
            )
            for k, ideal in enumerate(self.slots)
        ]
        return replace(self, slots=[slots for slots, _ in found], slot_error=found[0][1])

    def std(self, measured: PauliSum, cones: np.ndarray) -> float:
        """The standard error that the probes leave in the mean of an operator."""
        # Each measuring branch in a term's cone has two qubits with two uncertain entries.
        exposed = (measured.letters > 0) @ cones @ self.etas[:, 1] ** 2
        return self.slot_error * math.sqrt(2 * measured.coefficients**2 @ exposed)

    def channels(self, index: int) -> list[Site | Block]:
        """Those that follow segment `index`, summed over all branches with their signs."""
        if not self.walls:
            return []
        wall, parts = self.walls[index], list[Site | Block]()
        sums = iter(np.einsum("ck,ckij->cij", wall.etas, self._branches(index)))
        for layer in wall.layers:
            parts += as_errors(Channel(bond, next(sums)) for bond in layer)
            # The channels hold their qubits' waits already, to which the value is as sensitive.
            inside = {(qubit,) for bond in layer for qubit in bond}
            parts += [site._replace(counted=site.qubits in inside) for site in self._waiting()]
        return parts

    def reweighted(
        self,
        circuit: list[Block],
        readout: Readout,
        observables: Sequence[PauliSum],
        shots: int,
        window: int,
    ) -> CalibratedWalls:
        """With the η of its one wall fitted again. The angles were fixed before the first shot."""
        (wall,), (unitary, measuring) = self.walls, self._branches(0).transpose(1, 0, 2, 3)
        loss = ObservablesLoss(
            circuit, readout, wall.layers, observables, shots=shots, window=window
        )

        def log_loss(eta: np.ndarray) -> tuple[float, np.ndarray]:
            logs, slopes = log_gammas(eta)
            matrices = unitary + eta[:, None, None] * (measuring - unitary)
            value, by_matrix, by_log = loss(matrices, logs)
            gradient = np.sum(by_matrix * (measuring - unitary), axis=(1, 2)) + by_log * slopes
            return math.log(value), gradient / value

        planned, parameters = wall.parameters[:, ETA], wall.parameters.copy()
        bounds = np.sort([0 * planned, _GROWTH * planned], axis=0).T
        parameters[:, ETA] = minimize(
            log_loss, planned, jac=True, method="L-BFGS-B", bounds=bounds
        ).x
        return replace(self, walls=[replace(wall, parameters=parameters)])

    def _waiting(self) -> list[Site]:
        return self.model.layer_sites(WAIT, identities(self.model.width))

    def _branches(self, index: int) -> np.ndarray:
        waits = [site.block(self.rates).noisy for site in self._waiting()[: self.model.width]]
        return branch_matrices(self.walls[index], waits, self.slots[index])
