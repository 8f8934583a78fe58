"""The concrete circuit of each setting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.denoiser.ansatz import Stage
from pec_denoiser.denoiser.layout import light_cones
from pec_denoiser.model.blocks import Block, unwanted
from pec_denoiser.model.compiled import Compiled
from pec_denoiser.model.steps import Step, barrier, to_circuit
from pec_denoiser.sampling.experiment import Experiment, Setting


@dataclass(frozen=True, eq=False)
class Program:
    """A compiled circuit with a denoiser after each of its segments, or with none at all."""

    compiled: Compiled
    stages: Sequence[Stage] = ()

    @property
    def etas(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2)), *(stage.wall.etas for stage in self.stages)])

    @property
    def cones(self) -> np.ndarray:
        segments = [segment.blocks for segment in self.compiled.segments]
        return light_cones([stage.wall for stage in self.stages], segments, self.compiled.width)

    def per_stage(self, branches: np.ndarray) -> list[np.ndarray]:
        """The branches of all channels, cut into those of each stage."""
        return np.split(branches, np.cumsum([len(s.wall.parameters) for s in self.stages])[:-1])

    def blocks(self) -> list[Block]:
        """The channels of the signed sum over all patterns, up to the readout."""
        blocks = []
        for index in range(len(self.compiled.segments)):
            blocks += self.compiled.blocks(index)
            blocks += unwanted(self.stages[index].channels()) if self.stages else []
        return blocks

    def steps(
        self, branches: np.ndarray | None, basis: Sequence[int], twirl: int = 0
    ) -> list[Step]:
        """All instructions before the final measurements. None leaves the denoiser out."""
        compiled, fence = self.compiled, barrier(self.compiled.width)
        patterns = None if branches is None else self.per_stage(branches)
        steps, rng = list(compiled.opening), np.random.default_rng(twirl)
        for index, segment in enumerate(compiled.segments):
            steps += segment.layered.steps(rng) if twirl and segment.layered else segment.steps
            if patterns is not None:
                steps += self.stages[index].steps(patterns[index].tolist())
            steps.append(fence)
        return [*steps, *compiled.readout.turn(basis), fence]

    def circuit(
        self, experiment: Experiment, setting: Setting, *, physical: bool
    ) -> QuantumCircuit:
        """The circuit that is run: on the backend's own qubits, or on those in use alone."""
        group, device = experiment.group_of(setting), self.compiled.device
        steps = self.steps(group.branches(setting.pattern), group.basis.tolist(), setting.twirl)
        if physical:
            return to_circuit(steps, device.qubits, device.size, measure=True)
        return to_circuit(steps, range(device.width), device.width, measure=True)
