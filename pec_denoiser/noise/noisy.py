"""A compiled circuit with a noise model attached."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain

import numpy as np

from pec_denoiser.circuits.compiled import Compiled
from pec_denoiser.circuits.folding import folded
from pec_denoiser.circuits.steps import ideal_matrix
from pec_denoiser.errors import InputError
from pec_denoiser.noise.aer import AerNoise
from pec_denoiser.noise.lindblad import RateNoise
from pec_denoiser.noise.prior import Prior
from pec_denoiser.noise.readout import Readout
from pec_denoiser.operators.blocks import Block


@dataclass(frozen=True, eq=False)
class NoisyCircuit(Compiled):
    """The channels of a compiled circuit. `with_noise` gives the same circuit another model."""

    noise: AerNoise | RateNoise

    @property
    def prior(self) -> Prior | None:
        """What is believed of the rates, if the circuit is compiled for a calibration."""
        return self.noise.prior if isinstance(self.noise, RateNoise) else None

    @cached_property
    def readout(self) -> Readout:
        return self.noise.readout()

    @cached_property
    def segment_blocks(self) -> list[list[Block]]:
        return [self.noise.segment_blocks(segment) for segment in self.segments]

    @cached_property
    def variants(self) -> list[NoisyCircuit]:
        """The circuit under other noise that agrees with the data as well."""
        others = self.noise.variants() if isinstance(self.noise, RateNoise) else []
        return [with_noise(self, noise) for noise in others]

    @cached_property
    def input_noise(self) -> list[Block]:
        return self.noise.input_errors(self.opening)

    def blocks(self, segment: int | None = None) -> list[Block]:
        """The channels of one segment, or of all, with the input's errors before the first."""
        chosen = self.segment_blocks if segment is None else [self.segment_blocks[segment]]
        return [*([] if segment else self.input_noise), *chain.from_iterable(chosen)]

    @cached_property
    def amplifiable(self) -> bool:
        """Whether `amplified` works. A learned layer is repeated as it is, so must undo itself."""
        if self.prior is not None:
            return True
        layers = (layer for s in self.segments if s.layered for layer in s.layered.layers)
        gates = map(ideal_matrix, {step.name: step for step in chain(*layers)}.values())
        return all(np.allclose(gate, gate.T) for gate in gates)

    def amplified(self, gain: float) -> NoisyCircuit:
        """The circuit that runs for noise that is `gain` times as strong."""
        if gain != 1 and gain not in self._amplified:
            if not self.amplifiable:
                raise InputError(
                    "A learned layer that is not its own inverse cannot be repeated. Leave "
                    "`gains` out."
                )
            segments = [folded(segment, self.device, gain) for segment in self.segments]
            self._amplified[gain] = replace(self, segments=segments)
        return self._amplified.get(gain, self)

    @cached_property
    def _amplified(self) -> dict[float, NoisyCircuit]:
        return {}


def with_noise(compiled: Compiled, noise: AerNoise | RateNoise) -> NoisyCircuit:
    return NoisyCircuit(
        **{f.name: getattr(compiled, f.name) for f in fields(Compiled)}, noise=noise
    )
