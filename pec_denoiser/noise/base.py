"""What fits and simulators ask of a noise model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from pec_denoiser.circuits.compiled import Compiled, Segment
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.gates import key_of
from pec_denoiser.circuits.steps import Step, ideal_matrix
from pec_denoiser.noise.readout import Readout
from pec_denoiser.operators.blocks import Block, merged
from pec_denoiser.operators.channels import Channel, on_pair


class Noise(ABC):
    """The channels of instructions on the qubits in use."""

    def __init__(self, device: Device) -> None:
        self.device = device

    @abstractmethod
    def matrix(self, step: Step) -> np.ndarray:
        """The noisy channel of one step, averaged over the outcome if it measures."""

    @abstractmethod
    def meter(self, qubit: int) -> np.ndarray:
        """The probability that the last measurement records 1, as a form on (1, X, Y, Z)."""

    @property
    @abstractmethod
    def identity(self) -> object:
        """Equal for two models only if they give equal channels. Fits are remembered by it."""

    def cautions(self, circuit: Compiled) -> Iterable[str]:
        """Warnings of noise that this model misses in `circuit`."""
        return []

    def readout(self) -> Readout:
        return Readout(self.device, self.meter, self.product)

    def input_errors(self, opening: Sequence[Step]) -> list[Block]:
        """The errors of the opening gates without the gates: a fit never sees the input state."""
        errors = [(block.qubits, block.noisy @ block.ideal.T) for block in self.blocks(opening)]
        return [
            Block(qubits, np.round(error, 12) + 0.0, np.eye(4))
            for qubits, error in errors
            if not np.allclose(error, np.eye(4), rtol=0, atol=1e-12)
        ]

    def segment_blocks(self, segment: Segment) -> list[Block]:
        """The channels of a stretch of the circuit."""
        return self.blocks(segment.steps)

    def blocks(self, steps: Iterable[Step]) -> list[Block]:
        """The steps' channels with their ideal ones, merged."""
        gates = (step for step in steps if step.name != "barrier")
        return merged(gates, key_of, lambda s: Block(s.qubits, self.matrix(s), ideal_matrix(s)))

    def product(self, steps: Iterable[Step], qubits: Sequence[int]) -> np.ndarray:
        """The noisy channel of steps that all act within one or two `qubits`."""
        total = np.eye(4 ** len(qubits))
        for step in steps:
            matrix = self.matrix(step)
            total = (matrix if len(qubits) == 1 else on_pair(matrix, step.qubits, qubits)) @ total
        return total

    def channels(self, steps: Iterable[Step]) -> list[Channel]:
        return [Channel(s.qubits, self.matrix(s)) for s in steps if s.name != "barrier"]


def relaxation(seconds: float, t1: float, t2: float, excited: float = 0.0) -> np.ndarray:
    """The channel of a qubit that is left alone."""
    along, across = math.exp(-seconds / t1), math.exp(-seconds / t2)
    matrix = np.diag([1.0, across, across, along])
    matrix[3, 0] = (1 - along) * (1 - 2 * excited)
    return matrix
