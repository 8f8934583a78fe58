"""A user's circuit as layers, whose channels follow from any rates.

This needs neither the backend nor Qiskit's circuit, so a finished run can be read anywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import numpy as np

from pec_denoiser._util.records import Floats, StoredAs
from pec_denoiser.calibration.learned import as_tuples
from pec_denoiser.calibration.sensitivity import Sensitivity
from pec_denoiser.circuits.folding import layer_repeats
from pec_denoiser.circuits.twirls import CzCircuit, euler_table, unitaries_of
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.sampled.calibrated import CalibratedWalls
from pec_denoiser.denoisers.table import WallRecord
from pec_denoiser.denoisers.walls.brickwall import Brickwall
from pec_denoiser.noise.lindblad import TwirledReadout
from pec_denoiser.noise.rates import Site, blocks_at
from pec_denoiser.operators.blocks import Block


def _read_segment(stored: Any) -> CzCircuit:
    layers, angles = stored
    return CzCircuit(list(as_tuples(layers)), unitaries_of(angles))


_Segment = Annotated[
    CzCircuit, StoredAs(lambda s: [s.layers, euler_table(s.rounds).tolist()], _read_segment)
]
_Wall = Annotated[
    Brickwall,
    StoredAs(lambda w: WallRecord.of(w).model_dump(), lambda w: WallRecord(**w).brickwall()),
]


@dataclass(frozen=True, eq=False)
class LayeredCircuit:
    """The circuit, and the options of its fit.

    Attributes:
        walls: the one that follows each segment, if the denoiser is sampled.
        state: the ideal input, for the stated errors alone.
    """

    segments: list[_Segment]
    walls: list[_Wall]
    state: Floats
    window: int
    max_gamma: float | None
    own_terms: bool = False
    max_strings: int | None = None
    model_error: float = 0.0

    @classmethod
    def of(cls, problem: Problem, walls: list[Brickwall]) -> LayeredCircuit:
        compiled, options = problem.compiled, problem.options
        return cls(
            [segment.layered.in_cz for segment in compiled.segments if segment.layered],
            walls,
            compiled.input_state,
            problem.window,
            options.max_gamma,
            options.terms == "own",
            options.max_strings,
            problem.model_error,
        )

    def channels(self, walls: CalibratedWalls, gain: float = 1) -> list[Site | Block]:
        """The circuit up to its readout, with these `walls` and under their model."""
        model = walls.model
        parts: list[Site | Block] = [*model.flip_sites(model.preparation)]
        for index, segment in enumerate(self.segments):
            parts += model.sites(segment, layer_repeats(segment.layers, gain))
            parts += walls.channels(index)
        return parts

    def model(self, walls: CalibratedWalls) -> CircuitModel:
        """What a fit looks at."""
        readout = TwirledReadout(walls.model, walls.rates)

        @cache
        def blocks(gain: float) -> list[Block]:
            return [*blocks_at(self.channels(walls, gain), walls.rates), *readout.blocks()]

        return CircuitModel(
            blocks, readout.scores, self.state, self.window, self.max_strings, self.model_error
        )

    def sensitivities(self, walls: CalibratedWalls, gains: Sequence[float]) -> list[Sensitivity]:
        """At each gain, how a mean depends on the rates, those of the readout included."""
        model = walls.model
        corrected = [site._replace(counted=True) for site in model.flip_sites(model.readout)]
        return [
            Sensitivity([*self.channels(walls, gain), *model.joint_sites, *corrected], walls.rates)
            for gain in gains
        ]


def same_gates(first: Sequence[CzCircuit], second: Sequence[CzCircuit]) -> bool:
    """Whether two lists of segments have the same layers and rounds."""
    # Two one-qubit gates are equal up to a phase if |Tr U†V| = 2.
    return [s.layers for s in first] == [s.layers for s in second] and all(
        np.allclose(np.abs(np.sum(a.rounds.conj() * b.rounds, (-2, -1))), 2, 0, 1e-12)
        for a, b in zip(first, second, strict=True)
    )
