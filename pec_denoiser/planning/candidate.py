"""One way to run a problem: a denoiser, its circuits, and what they are predicted to give."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pec_denoiser.calibration.circuit import LayeredCircuit
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.bias import Bias, biases_under
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.folded.fit import Prediction, predict
from pec_denoiser.denoisers.loss import SCALE_WEIGHT, SIGNAL_FLOOR, measured_sums
from pec_denoiser.denoisers.model import CircuitModel
from pec_denoiser.denoisers.walls.brickwall import CompiledWall
from pec_denoiser.error_budget import joined
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.experiment.settings import Experiment, Scoring
from pec_denoiser.experiment.shots import (
    allotment,
    bare_layout,
    device_unit,
    distinct_draws,
    sampled_layout,
    twirl_unit,
    with_calibration,
)
from pec_denoiser.experiment.weights import Weights, face_values
from pec_denoiser.operators.grouping import Measurements
from pec_denoiser.planning.budget import spread_and_range
from pec_denoiser.planning.calibrating import CalibrationCost, CalibrationShare, shared_calibration
from pec_denoiser.planning.forecast import Forecast, forecast_of
from pec_denoiser.planning.problems import PlanProblem

#: Errors that are not twirled move even a value of zero, about as they would one of this size:
#: a turn by θ moves it by θ at most, and by about half of that about a random axis.
_COHERENT_SIZE = 0.5


class Allocation(NamedTuple):
    """A number of shots, laid out, and what it is predicted to give for each observable.

    Attributes:
        shot_stds: the standard errors from the shots that measure the observables.
        scales: Hoeffding's scale, which a confidence turns into a tolerance.
        circuits: about how many run.
    """

    shots: int
    layout: Experiment
    shot_stds: np.ndarray
    calibration: CalibrationShare
    scales: np.ndarray
    circuits: int

    @property
    def stds(self) -> np.ndarray:
        return np.hypot(self.shot_stds, self.calibration.stds)


class Candidate:
    """A denoiser applied to a problem. Its bias is always predicted for the problem's own noise."""

    def __init__(self, problem: PlanProblem, denoiser: Denoiser) -> None:
        self.problem, self.denoiser, compiled = problem, denoiser, problem.compiled
        self._allocations: dict[int, Allocation] = {}
        plain = problem.options.plain_table or len(compiled.segments) > 1
        #: The part of the table that runs.
        self.applied = denoiser = denoiser.serving(problem.operators, plain=plain)
        stages = [CompiledWall(wall, compiled.noise) for wall in denoiser.walls]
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
    def extrapolates(self) -> bool:
        """Whether an observable was fitted to its decay, which a sampled denoiser cannot be."""
        return any(part.amplified is not None for row in self.parts for part in row)

    @cached_property
    def predictions(self) -> list[Prediction]:
        """Each observable's bias and decay, with the uncertainty of an unmeasured model."""
        problem, error = self.problem, self.problem.model_error
        model = CircuitModel.of(problem, self.denoised, corrected=self.denoiser.corrects_readout)
        found = predict(model, self.parts, self.gains)
        if not error:
            return found
        raw = biases_under(CircuitModel.of(problem, corrected=False), problem.plain_parts)
        coherent = _COHERENT_SIZE * (problem.noise_kind == "published")

        def widened(prediction: Prediction, raw: Bias) -> Prediction:
            # Noise that leaves the share exp(−κ) of a value, and is off by δ, moves it by δ·κ of
            # itself. A decay measures that, and its own error counts it.
            (bias, decay), rate = prediction, abs(math.log(max(1 + raw.scale_error, 1e-3)))
            shift = max(coherent * math.sqrt(raw.distance), 0 if decay else abs(raw.on_input))
            ambiguity, strength = (
                math.hypot(bias.ambiguity, error * shift),
                error * rate * (not decay),
            )
            return Prediction(replace(bias, ambiguity=ambiguity, strength_error=strength), decay)

        return list(map(widened, found, raw))

    @property
    def biases(self) -> list[Bias]:
        return [prediction.bias for prediction in self.predictions]

    @property
    def calibrates(self) -> bool:
        """Whether its weights will be fitted again, to a calibration."""
        problem = self.problem
        return bool(problem.design and problem.varying and self.denoiser.corrects_readout)

    @cached_property
    def layered(self) -> LayeredCircuit:
        return LayeredCircuit.of(self.problem, [stage.wall for stage in self.denoised.stages])

    @cached_property
    def calibration_cost(self) -> CalibrationCost:
        design, wanted = self.problem.design, self.problem.operators
        assert design is not None
        return CalibrationCost(
            design, self.layered, wanted, self.sums, self.gains, self.problem.series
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
        precision = self.problem.options.precision
        rows = zip(self.problem.observables, self.sums, self.gammas, self.predictions, strict=True)
        return [
            Reading(label, wanted, sums, float(gamma), *prediction, precision=precision)
            for (label, wanted), sums, gamma, prediction in rows
        ]

    def planned_readings(self, allocation: Allocation) -> list[Reading]:
        """The same with the errors that a calibration is predicted to leave."""
        found = allocation.calibration
        rows = zip(self.readings, found.stds.tolist(), found.biases.tolist(), strict=True)
        return [replace(r, calibration_std=std, calibration_bias=bias) for r, std, bias in rows]

    def unit(self, shots: int, strata: int = 1) -> int:
        """The shots of one random draw."""
        options, compiled = self.problem.options, self.problem.compiled
        if options.shots_per_draw:
            return options.shots_per_draw
        if compiled.twirled:
            # Hoeffding's bound counts twirls, so it gains nothing from a twirl's further shots.
            return 1 if options.tolerance else twirl_unit(shots, strata)
        return device_unit(shots) if compiled.device.timing or compiled.device.remote else 1

    def layout(self, shots: int) -> Experiment:
        """The strata that measure, not yet drawn."""
        compiled, corrected = self.problem.compiled, self.denoiser.corrects_readout
        scores = compiled.readout.scores if corrected else face_values(compiled.width)
        blank = Experiment(
            groups=[],
            strata=[],
            settings=[],
            scoring=[Scoring(self.denoised.etas, self.denoised.cones, scores)],
            unit=self.unit(shots),
            aligned=compiled.device.timing is not None
            or compiled.twirled
            or compiled.device.remote,
            noisy=self.problem.noisy,
            twirled=compiled.twirled,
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

    def allocation(self, shots: int) -> Allocation:
        """If the circuit has `shots` to itself, for its calibration too."""
        if shots not in self._allocations:
            layout, calibration = self.layout(shots), CalibrationShare.none(len(self.sums))
            if self.calibrates:
                costs, variances = [self.calibration_cost], [self.variances(layout)]
                (calibration,) = shared_calibration(costs, variances, [1], [1], shots)
            self._allocations[shots] = self.allocated(layout, shots, calibration)
        return self._allocations[shots]

    def _weights(self, layout: Experiment) -> list[Weights]:
        return [
            Weights(layout, [sums[k] for sums in self.sums], raw=False, gain=gain)
            for k, gain in enumerate(self.gains)
        ]

    def variances(self, layout: Experiment) -> np.ndarray:
        """Each observable's variance for one of the shots that are shared out as `layout` says."""
        shares = np.array([stratum.share for stratum in layout.strata])
        return np.sum(
            [(1 / shares[w.strata]) @ w.variances() for w in self._weights(layout)], axis=0
        )

    def allocated(
        self, layout: Experiment, shots: int, calibration: CalibrationShare, unit: int | None = None
    ) -> Allocation:
        """`shots` for the strata of `layout` and a calibration, in draws of `unit` if given."""
        layout = with_calibration(layout, calibration.sequences, calibration.probes)
        drawn, count = sum(stratum.pattern is None for stratum in layout.strata), len(layout.strata)
        takers = max(count if layout.aligned else drawn, 1) * (1 + layout.twirled)
        unit = unit or min(self.unit(shots, count), (shots - 2 * count) // takers)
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
        scales = np.hypot(scales, calibration.stds)
        return Allocation(shots, layout, stds, calibration, scales, circuits)

    def forecast(self, allocation: Allocation, tolerance: float) -> Forecast:
        rows = zip(self.planned_readings(allocation), allocation.shot_stds.tolist(), strict=True)
        return forecast_of(
            self.problem,
            allocation.shots,
            joined([reading.errors(std) for reading, std in rows]),
            allocation.scales,
            tolerance,
            method=self.method,
            description=self.description,
            circuits=allocation.circuits,
            gammas=self.gammas,
        )

    def score(self, stds: np.ndarray) -> float:
        """The squared error at these `stds`, with the fits' guards for untypical inputs."""
        total = 0.0
        for operator, bias, std in zip(self.problem.operators, self.biases, stds, strict=True):
            if len(operator):
                lift = max(1.0, SIGNAL_FLOOR * (operator.norm / max(bias.signal, 1e-6)) ** 2)
                square = max(bias.typical**2, min(lift * bias.typical**2, bias.distance))
                total += (square + std**2) / operator.norm**2 + SCALE_WEIGHT * bias.scale_error**2
        return total
