"""One way to run a problem: a denoiser, its circuits, and what they are predicted to give."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.bias import Bias, biases_of
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.decay import Decay
from pec_denoiser.denoisers.folded.fit import assess
from pec_denoiser.denoisers.loss import SCALE_WEIGHT, SIGNAL_FLOOR, measured_sums
from pec_denoiser.denoisers.problem import Problem
from pec_denoiser.denoisers.sampled.brickwall import Stage
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.shots import (
    allotment,
    bare_layout,
    device_unit,
    distinct_draws,
    sampled_layout,
    twirl_unit,
    with_calibration,
)
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.planning.budget import spread_and_range
from pec_denoiser.planning.calibrating import CalibrationCost, refit_for
from pec_denoiser.planning.forecast import Forecast, forecast_of

#: Errors that are not twirled move even a value of zero, about as they would one of this size.
_COHERENT_SIZE = 0.5


class Budget(NamedTuple):
    """A number of shots, laid out, and what it is predicted to give for each observable.

    Attributes:
        scales: Hoeffding's scale, which a confidence turns into a tolerance.
        unlearned: the bias from what the calibration cannot learn.
    """

    layout: Experiment
    stds: np.ndarray
    scales: np.ndarray
    circuits: int
    unlearned: np.ndarray


class Candidate:
    """A denoiser applied to a problem. Its bias is always predicted for the problem's own noise."""

    def __init__(self, problem: Problem, denoiser: Denoiser) -> None:
        self.problem, self.denoiser, compiled = problem, denoiser, problem.compiled
        self._budgets: dict[int, Budget] = {}
        plain = problem.options.plain_table or len(compiled.segments) > 1
        #: The part of the table that runs.
        self.applied = denoiser = denoiser.serving(problem.operators, plain=plain)
        stages = [Stage(wall, compiled.noise) for wall in denoiser.walls]
        self.denoised = DenoisedCircuit(
            compiled, stages * (len(compiled.segments) // max(len(stages), 1))
        )
        self.parts = denoiser.parts(problem)
        self.gains = denoiser.gains
        #: For each observable, the operator that is measured at each gain.
        self.sums = [
            measured_sums(o, parts, len(self.gains))
            for o, parts in zip(problem.operators, self.parts, strict=True)
        ]
        self.measured = [sums[0] for sums in self.sums]

    @property
    def method(self) -> str:
        return self.denoiser.method

    @property
    def followed(self) -> bool:
        """Whether an observable was fitted to its decay, which a sampled denoiser cannot be."""
        return any(part.amplified is not None for row in self.parts for part in row)

    @cached_property
    def _assessed(self) -> tuple[list[Bias], list[Decay | None]]:
        return assess(
            self.problem,
            self.denoised,
            self.parts,
            self.gains,
            corrected=self.denoiser.corrects_readout,
        )

    @cached_property
    def biases(self) -> list[Bias]:
        problem, error = self.problem, self.problem.model_error
        found, decays = self._assessed
        if not error:
            return found
        plain = biases_of(
            problem, DenoisedCircuit(problem.compiled), problem.plain_parts, corrected=False
        )
        coherent = _COHERENT_SIZE * (problem.noise_kind == "published")
        # Noise that leaves the share exp(−κ) of a value, and is off by δ, moves it by δ·κ of
        # itself.
        return [
            bias._replace(
                doubt=0.0 if decay else error * abs(math.log(max(1 + raw.scale_error, 1e-3))),
                model=math.hypot(
                    bias.model,
                    error * max(coherent * math.sqrt(raw.distance), 0 if decay else raw.own),
                ),
            )
            for bias, raw, decay in zip(found, plain, decays, strict=True)
        ]

    @cached_property
    def refit(self) -> Refit | None:
        if not (
            self.problem.calibrated and self.problem.varying and self.denoiser.corrects_readout
        ):
            return None
        return refit_for(self.problem, [stage.wall for stage in self.denoised.stages])

    @cached_property
    def _calibration(self) -> CalibrationCost | None:
        refit = self.refit
        return (
            CalibrationCost(refit, self.problem.operators, self.sums, self.gains) if refit else None
        )

    @cached_property
    def _measurements(self) -> Measurements:
        return self.applied.measured_in(self.problem, self.sums)

    @property
    def description(self) -> str:
        parts = [part for row in self.parts for part in row]
        text = self.applied.description(len(self.denoised.stages), parts, self._measurements)
        return text + ", fractional rzz" * self.problem.fractional

    @cached_property
    def gammas(self) -> np.ndarray:
        return self.applied.gammas(self.denoised, self.problem, self.sums)

    @property
    def readings(self) -> list[Reading]:
        """How each observable is read from the counts."""
        columns = (self.problem.observables, self.sums, self.gammas, self.biases, self._assessed[1])
        return [
            Reading(
                label, wanted, sums[0], float(gamma), bias, amplified=tuple(sums[1:]), decay=decay
            )
            for (label, wanted), sums, gamma, bias, decay in zip(*columns, strict=True)
        ]

    def _unit(self, shots: int, strata: int = 1) -> int:
        """The shots of one random draw."""
        options, compiled = self.problem.options, self.problem.compiled
        if options.shots_per_draw:
            return options.shots_per_draw
        if compiled.twirled:
            # Hoeffding's bound counts twirls, so it gains nothing from a twirl's further shots.
            return 1 if options.tolerance else twirl_unit(shots, strata)
        return device_unit(shots) if compiled.device.timing or compiled.device.remote else 1

    def _layout(self, shots: int) -> Experiment:
        """The strata that measure, not yet drawn."""
        compiled, scores = self.problem.compiled, self.problem.compiled.readout.scores
        if not self.denoiser.corrects_readout:
            scores = np.where(np.arange(4)[:, None] > 0, [1.0, -1.0], np.ones_like(scores))
        aligned = compiled.device.timing is not None or compiled.twirled or compiled.device.remote
        blank = Experiment(
            [],
            [],
            [],
            self.denoised.etas,
            self.denoised.cones,
            scores,
            self._unit(shots),
            aligned,
            self.problem.noisy,
            compiled.twirled,
        )
        if not self.denoiser.walls:
            return bare_layout(blank, self._measurements)
        independent = self.problem.options.sampling == "independent"
        return sampled_layout(
            blank,
            self.problem.operators,
            self.measured,
            self._measurements,
            shots,
            independent=independent,
        )

    def budget(self, shots: int) -> Budget:
        if shots not in self._budgets:
            self._budgets[shots] = self._predicted(shots)
        return self._budgets[shots]

    def errors(self, shots: int) -> tuple[np.ndarray, np.ndarray, int]:
        """At `shots`: the standard errors, Hoeffding's scales, and about how many circuits run."""
        return self.budget(shots)[1:4]

    def _weights(self, layout: Experiment) -> list[Weights]:
        return [
            Weights(layout, [sums[k] for sums in self.sums], raw=False, gain=gain)
            for k, gain in enumerate(self.gains)
        ]

    def _predicted(self, shots: int) -> Budget:
        layout, (spread, unlearned) = self._layout(shots), np.zeros((2, len(self.measured)))
        if self._calibration is not None:
            variances = sum(weights.variances() for weights in self._weights(layout))
            each = (1 / np.array([stratum.share for stratum in layout.strata])) @ variances
            shares, spread, unlearned = self._calibration.at(shots, each)
            layout = with_calibration(layout, shares)
        drawn, count = sum(stratum.pattern is None for stratum in layout.strata), len(layout.strata)
        takers = max(count if layout.aligned else drawn, 1) * (1 + layout.twirled)
        unit = min(self._unit(shots, count), (shots - 2 * count) // takers)
        layout = replace(layout, unit=max(unit, 1))
        counts = allotment(layout, shots)
        circuits = sum(
            1
            if stratum.pattern is not None
            else distinct_draws(layout.groups[stratum.group].chances, count // layout.unit)
            for stratum, count in zip(layout.strata, counts.tolist(), strict=True)
        )
        stds, scales = np.linalg.norm(
            [spread_and_range(w, counts) for w in self._weights(layout)], axis=0
        )
        circuits = shots // layout.unit if layout.twirled else circuits
        return Budget(layout, np.hypot(stds, spread), np.hypot(scales, spread), circuits, unlearned)

    def forecast(self, shots: int, tolerance: float) -> Forecast:
        _, stds, scales, circuits, unlearned = self.budget(shots)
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
            biases=np.hypot([bias.stated() for bias in self.biases], unlearned),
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
