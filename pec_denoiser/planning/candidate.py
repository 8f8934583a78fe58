"""One way to run a problem: a denoiser, its circuits, and what they are predicted to give."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.bias import Bias, biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.loss import SCALE_WEIGHT, SIGNAL_FLOOR
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.sampled.brickwall import Stage
from pec_denoiser.estimation.readings import Reading
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.shots import (
    allotment,
    bare_layout,
    device_unit,
    distinct_draws,
    sampled_layout,
)
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.grouping import Bases
from pec_denoiser.planning.budget import spread_and_range
from pec_denoiser.planning.forecast import Forecast, forecast_of


class Candidate:
    """A denoiser applied to a problem. Its bias is always predicted for the problem's own noise."""

    def __init__(self, problem: Problem, denoiser: Denoiser) -> None:
        self.problem, self.denoiser, compiled = problem, denoiser, problem.compiled
        self._errors: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}
        stages = [Stage(wall, compiled.noise) for wall in denoiser.walls]
        self.denoised = DenoisedCircuit(
            compiled, stages * (len(compiled.segments) // max(len(stages), 1))
        )
        self.parts = denoiser.parts(problem)
        self.measured = [
            operator.with_terms([part.measured for part in parts])
            for operator, parts in zip(problem.operators, self.parts, strict=True)
        ]

    @property
    def method(self) -> str:
        return self.denoiser.method

    @cached_property
    def biases(self) -> list[Bias]:
        return biases_of(
            self.problem, self.denoised, self.parts, corrected=self.denoiser.corrects_readout
        )

    @cached_property
    def _bases(self) -> Bases:
        return self.denoiser.measured_in(self.problem, self.measured)

    @property
    def description(self) -> str:
        parts = [part for row in self.parts for part in row]
        return self.denoiser.description(len(self.denoised.stages), parts, len(self._bases[0]))

    @cached_property
    def gammas(self) -> np.ndarray:
        return self.denoiser.gammas(self.denoised, self.problem, self.measured)

    @property
    def readings(self) -> list[Reading]:
        """How each observable is read from the counts."""
        columns = (self.problem.observables, self.measured, self.gammas, self.biases)
        return [
            Reading(label, wanted, measured, float(gamma), bias)
            for (label, wanted), measured, gamma, bias in zip(*columns, strict=True)
        ]

    def layout(self, shots: int) -> Experiment:
        """The strata for a run of `shots` shots, not yet drawn."""
        options, compiled = self.problem.options, self.problem.compiled
        scores = compiled.readout.scores
        if not self.denoiser.corrects_readout:
            scores = np.where(np.arange(4)[:, None] > 0, [1.0, -1.0], np.ones_like(scores))
        blank = Experiment([], [], [], self.denoised.etas, self.denoised.cones, scores)
        aligned = compiled.device.timing is not None or compiled.twirled or compiled.device.remote
        blank = replace(blank, noisy=self.problem.noisy, aligned=aligned, twirled=compiled.twirled)
        unit = options.shots_per_draw or (device_unit(shots) if blank.aligned else 1)
        if not self.denoiser.walls:
            layout = bare_layout(blank, *self._bases)
        else:
            independent = options.sampling == "independent"
            layout = sampled_layout(
                replace(blank, unit=unit), self.problem.operators, shots, independent=independent
            )
        drawn = sum(stratum.pattern is None for stratum in layout.strata)
        takers = max(len(layout.strata) if blank.aligned else drawn, 1) * (1 + blank.twirled)
        return replace(layout, unit=max(min(unit, (shots - 2 * len(layout.strata)) // takers), 1))

    def errors(self, shots: int) -> tuple[np.ndarray, np.ndarray, int]:
        """At `shots`: the standard errors, Hoeffding's scales, and about how many circuits run."""
        if shots not in self._errors:
            self._errors[shots] = self._predicted(shots)
        return self._errors[shots]

    def _predicted(self, shots: int) -> tuple[np.ndarray, np.ndarray, int]:
        layout = self.layout(shots)
        counts = allotment(layout, shots)
        circuits = sum(
            1
            if stratum.pattern is not None
            else distinct_draws(layout.groups[stratum.group].chances, count // layout.unit)
            for stratum, count in zip(layout.strata, counts.tolist(), strict=True)
        )
        circuits = shots // layout.unit if layout.twirled else circuits
        return *spread_and_range(Weights(layout, self.measured, raw=False), counts), circuits

    def forecast(self, shots: int, tolerance: float) -> Forecast:
        stds, scales, circuits = self.errors(shots)
        return forecast_of(
            self.problem,
            shots,
            stds,
            scales,
            tolerance,
            method=self.method,
            description=self.description,
            circuits=circuits,
            gammas=self.gammas,
            biases=np.array([bias.stated() for bias in self.biases]),
            truncations=np.array([math.hypot(b.truncation, b.escaped()) for b in self.biases]),
        )

    def score(self, shots: int) -> float:
        """The predicted squared error, with the guards for untypical inputs that the fits use."""
        total = 0.0
        stds = self.errors(shots)[0]
        for operator, bias, std in zip(self.problem.operators, self.biases, stds, strict=True):
            if len(operator):
                lift = max(1.0, SIGNAL_FLOOR * (operator.norm / max(bias.signal, 1e-6)) ** 2)
                square = max(bias.typical**2, min(lift * bias.typical**2, bias.distance))
                total += (square + std**2) / operator.norm**2 + SCALE_WEIGHT * bias.scale_error**2
        return total
