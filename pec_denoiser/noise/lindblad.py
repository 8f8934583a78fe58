"""The Pauli-Lindblad noise of a twirled circuit, from our calibration or from Qiskit's learner."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser.circuits.compiled import Compiled, Segment
from pec_denoiser.circuits.steps import Step
from pec_denoiser.circuits.twirls import Twirler
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.base import Noise
from pec_denoiser.noise.prior import Prior
from pec_denoiser.noise.rates import RateModel, Site, blocks_at
from pec_denoiser.noise.readout import Readout
from pec_denoiser.operators.blocks import Block


class TwirledReadout(Readout):
    """A measurement with random flips, which shrinks every letter of a qubit alike."""

    def __init__(self, model: RateModel, rates: np.ndarray) -> None:
        contrasts = np.exp(-2 * rates[model.readout])
        self.bit_one = (np.eye(4)[0] - contrasts[:, None, None] * np.diag([0, 1, 1, 1])) / 2
        self.scores = np.ones((model.width, 4, 2))
        self.scores[:, 1:] = np.array([1, -1]) / contrasts[:, None, None]
        self._single = blocks_at(model.flip_sites(model.readout), rates)
        self._joint = blocks_at(model.joint_sites, rates)

    def blocks(self, *, corrected: bool = True) -> list[Block]:
        return self._joint if corrected else self._joint + self._single


@dataclass(eq=False)
class RateNoise(Noise):
    """A vector of rates, and the sites at which they act.

    Attributes:
        simulated: the backend's noise. It holds for all that has no rates, such as the gates of a
            sampled denoiser, and a simulator in this process applies it.
        sites_of: gives a segment's channels, averaged over the twirls.
        prior: the means and the covariance that a calibration starts from. Learned maps have none,
            and no rates for preparation and readout either.
        other_rates: rates that fit the data as well. Their spread stands in for a covariance.
        notes: warnings about the rates.
    """

    simulated: AerNoise
    twirler: Twirler
    sites_of: Callable[[Segment], Sequence[Site | Block]]
    rates: np.ndarray
    prior: Prior | None = None
    other_rates: Sequence[np.ndarray] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__init__(self.twirler.device)

    @property
    def identity(self) -> object:
        return self.simulated.identity, digest(self.rates, *self.other_rates)

    def variants(self) -> list[RateNoise]:
        return [replace(self, rates=rates, other_rates=()) for rates in self.other_rates]

    def matrix(self, step: Step) -> np.ndarray:
        return self.simulated.matrix(step)

    def meter(self, qubit: int) -> np.ndarray:
        return self.simulated.meter(qubit)

    def readout(self) -> Readout:
        if self.prior is None:
            return self.simulated.readout()
        return TwirledReadout(self.prior.model, self.rates)

    def cautions(self, circuit: Compiled) -> Iterable[str]:
        return [*self.notes, *(self.simulated.cautions(circuit) if self.prior is None else ())]

    def input_errors(self, opening: Sequence[Step]) -> list[Block]:
        """The opening gates merge into the first round, whose noise is that of the first layer."""
        if self.prior is None:
            return []
        return blocks_at(self.prior.model.flip_sites(self.prior.model.preparation), self.rates)

    def segment_blocks(self, segment: Segment) -> list[Block]:
        return blocks_at(self.sites_of(segment), self.rates)
