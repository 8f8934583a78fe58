"""A circuit together with the walls of a denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pec_denoiser.circuits.concrete import ConcreteCircuit, Piece
from pec_denoiser.circuits.steps import barrier
from pec_denoiser.denoisers.walls.bonds import channels_in_cones
from pec_denoiser.denoisers.walls.brickwall import CompiledWall
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, as_errors


@dataclass(frozen=True, eq=False)
class DenoisedCircuit:
    """A compiled circuit with a denoiser after each of its segments, or with none at all."""

    compiled: NoisyCircuit
    stages: Sequence[CompiledWall] = ()

    @property
    def etas(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2)), *(stage.wall.etas for stage in self.stages)])

    @property
    def cones(self) -> np.ndarray:
        """For each qubit, the channels in its light cone that have a branch to draw."""
        walls = [stage.wall for stage in self.stages]
        felt = channels_in_cones(walls, self.compiled.segment_blocks, self.compiled.width)
        return np.asarray(felt & (self.etas[:, 1] != 0))

    def blocks(self) -> list[Block]:
        """The channels of the signed sum over all patterns, up to the readout."""
        blocks = []
        for index in range(len(self.compiled.segments)):
            blocks += self.compiled.blocks(index)
            blocks += as_errors(self.stages[index].channels) if self.stages else []
        return blocks

    @cached_property
    def _fence(self) -> Piece:
        return [barrier(self.compiled.width)]

    def concrete(self, branches: np.ndarray | None, basis: Sequence[int]) -> ConcreteCircuit:
        """The circuit for one branch of every channel. None leaves the denoiser out."""
        compiled = self.compiled
        sections: list[list[Piece]] = []
        for index, (segment, pattern) in enumerate(
            zip(compiled.segments, self.patterns(branches), strict=True)
        ):
            sections.append([self._fence if index else compiled.opening, segment.steps])
            sections += [] if pattern is None else [self.stages[index].pieces(pattern)]
        return ConcreteCircuit(sections, compiled.readout.turns(basis))

    def patterns(self, branches: np.ndarray | None) -> list[tuple[int, ...] | None]:
        """The branches of all channels, cut into those after each segment."""
        if branches is None:
            return [None] * len(self.compiled.segments)
        edges = np.cumsum([len(stage.wall.parameters) for stage in self.stages])[:-1]
        return [tuple(part.tolist()) for part in np.split(branches, edges)]
