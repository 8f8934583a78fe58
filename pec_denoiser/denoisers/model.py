"""A circuit under one noise model: all that a fit, or a prediction of its bias, looks at."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.protocol import Leak
from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.paulis import PauliSum


@dataclass(frozen=True, eq=False)
class CircuitModel:
    """The noise is what a device publishes when a run is planned, and what it measured afterwards.

    Attributes:
        blocks: gives the channels at a gain of the noise, the readout's included.
        scores: for each qubit, letter and recorded bit, what replaces ±1 to undo readout errors.
        state: the user's input, as one Pauli vector a qubit. It enters the stated bias alone.
        window: how many qubits around an observable are simulated in full.
        max_strings: the cap of the sparse engine, if the user gives one.
        model_error: the relative uncertainty of the noise's strength.
        variants: the channels under other noise that is as likely as the model's.
        amplifiable: whether `blocks` takes a gain above 1.
    """

    blocks: Callable[[float], list[Block]]
    scores: np.ndarray
    state: np.ndarray
    window: int
    max_strings: int | None
    model_error: float
    variants: Sequence[list[Block]] = ()
    amplifiable: bool = True
    _amplified: dict[float, LightCones] = field(default_factory=dict, init=False)
    _leaks: dict[bytes, Leak] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, problem: Problem, denoised: DenoisedCircuit | None = None, *, corrected: bool = True
    ) -> CircuitModel:
        """A problem's circuit under its own noise.

        Args:
            denoised: that circuit with a sampled denoiser's walls, if any run.
            corrected: whether readout errors are undone.
        """
        compiled = problem.compiled
        circuit = denoised or DenoisedCircuit(compiled)
        readout = compiled.readout.blocks(corrected=corrected)
        variants = compiled.variants if corrected else ()
        return cls(
            lambda gain: [*replace(circuit, compiled=compiled.amplified(gain)).blocks(), *readout],
            compiled.readout.scores,
            compiled.input_state,
            problem.window,
            problem.options.max_strings,
            problem.model_error,
            [[*replace(circuit, compiled=each).blocks(), *readout] for each in variants],
            compiled.amplifiable,
        )

    @property
    def width(self) -> int:
        return len(self.scores)

    @cached_property
    def light_cones(self) -> LightCones:
        return LightCones(self.blocks(1), self.width, self.max_strings)

    def amplified(self, gain: float) -> LightCones:
        """The same light cones, with the noise amplified by `gain`."""
        if gain != 1 and gain not in self._amplified:
            self._amplified[gain] = self.light_cones.under(self.blocks(gain), self.width)
        return self._amplified.get(gain, self.light_cones)

    def leak(self, wanted: PauliSum) -> Leak:
        """What the engine of the fit on windows misses of an operator."""
        if wanted.key not in self._leaks:
            engine = self.light_cones.engine(wanted, wanted.support, self.window)
            self._leaks[wanted.key] = (
                self.light_cones.leak(wanted, self.window)
                if engine.fixed_strings
                else engine.leak(wanted.on(engine.window.qubits))
            )
        return self._leaks[wanted.key]

    def key(self, gains: Sequence[float] = (1,)) -> str:
        """Equal for models that predict the same at `gains`."""
        circuits = [*map(self.blocks, gains), *self.variants]
        return digest(
            repr((self.window, self.max_strings, self.model_error, *map(len, circuits))),
            self.state,
            *(
                piece
                for blocks in circuits
                for block in blocks
                for piece in (repr((block.qubits, block.crosstalk)), block.noisy, block.ideal)
            ),
            length=32,
        )
