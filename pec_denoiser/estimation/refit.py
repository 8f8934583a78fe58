"""Fitting again, under the noise that the run itself has measured.

The bases, and a sampled denoiser's angles, were fixed before the first shot. The weights with which
the counts are added up were not: they are fitted here.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from pec_denoiser._util.heap import trim_heap
from pec_denoiser._util.progress import tracked
from pec_denoiser.calibration.circuit import LayeredCircuit
from pec_denoiser.calibration.design import CalibrationDesign, LearnedNoise
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.calibration.outcomes import TwirlCounts
from pec_denoiser.calibration.sensitivity import probe_inputs, slopes_of
from pec_denoiser.denoisers.folded.fit import fit_weights, predict
from pec_denoiser.denoisers.folded.regression import PROMISE_CALIBRATED
from pec_denoiser.denoisers.loss import measured_sums
from pec_denoiser.denoisers.sampled.calibrated import CalibratedWalls
from pec_denoiser.denoisers.variance import gammas_in
from pec_denoiser.estimation.histogram import Histogram, merged_counts
from pec_denoiser.estimation.reading import RateSlopes, Reading
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import fixed_bases
from pec_denoiser.noise.lindblad import TwirledReadout
from pec_denoiser.noise.rates import blocks_at


@dataclass(frozen=True, eq=False)
class Refit:
    """An experiment's one calibration, and its circuits in the form that the rates describe."""

    design: CalibrationDesign
    circuits: list[LayeredCircuit]

    def apply(
        self,
        experiment: Experiment,
        readings: Sequence[Reading],
        counts: Sequence[tuple[int, Histogram]],
    ) -> tuple[Experiment, list[Reading], Calibration]:
        """The experiment and readings under the learned noise. `counts` have their flips undone."""
        twirls: list[TwirlCounts] = []
        probes: dict[int, dict[int, list[Histogram]]] = defaultdict(lambda: defaultdict(list))
        for index, histogram in counts:
            group = experiment.group_of(experiment.settings[index])
            if group.sequence is not None:
                time = index / len(experiment.settings)
                twirls.append(TwirlCounts(group.sequence, time, histogram))
            elif group.probe is not None:
                probes[group.circuit][group.probe].append(histogram)
        learned = self.design.learned(twirls)
        trim_heap()

        refitted, scoring = [], list(experiment.scoring)
        for number, circuit in enumerate(self.circuits):
            planned = [reading for reading in readings if reading.circuit == number]
            if not any(len(reading.wanted) for reading in planned):
                refitted += planned
                continue
            pooled = [merged_counts(found) for _, found in sorted(probes[number].items())]
            walls = _walls(circuit, learned, pooled, planned, experiment.shots_of(number))
            scores = TwirledReadout(walls.model, walls.rates).scores
            scoring[number] = replace(scoring[number], etas=walls.etas, scores=scores)
            experiment = replace(experiment, scoring=list(scoring))
            refitted += self._readings(experiment, planned, learned, walls)
        trim_heap()
        return experiment, refitted, learned

    def _readings(
        self,
        experiment: Experiment,
        planned: Sequence[Reading],
        learned: Calibration,
        walls: CalibratedWalls,
    ) -> list[Reading]:
        """One circuit's readings, with new weights and with the errors that the rates leave."""
        number, wanted = planned[0].circuit, [reading.wanted for reading in planned]
        circuit, bases = self.circuits[number], fixed_bases(experiment, number)
        model, gains = circuit.model(walls), bases.levels
        parts = fit_weights(
            model,
            wanted,
            experiment.shots,
            bases,
            max_gamma=circuit.max_gamma,
            own_terms=circuit.own_terms,
            extrapolated=[k for k, reading in enumerate(planned) if reading.decay],
            promise=PROMISE_CALIBRATED,
        ).parts
        sums = [measured_sums(*pair, len(gains)) for pair in zip(wanted, parts, strict=True)]
        gammas, predictions = (
            gammas_in(bases, model.scores, wanted, sums),
            predict(model, parts, gains),
        )

        noise = LearnedNoise(self.design, learned)
        sensitivities, found = circuit.sensitivities(walls, gains), []
        states = np.array([circuit.state, *probe_inputs(model.width)])
        rows = enumerate(zip(planned, slopes_of(sensitivities, sums, states), strict=True))
        for k, (reading, slopes) in tracked(rows, "Weighing the calibration", len(planned)):
            stds, biases = noise.errors(slopes)
            probing = walls.std(sums[k][0], experiment.scoring[number].cones)
            found.append(
                replace(
                    reading,
                    measured=sums[k],
                    gamma=float(gammas[k]),
                    bias=replace(predictions[k].bias, strength_error=reading.bias.strength_error),
                    decay=predictions[k].decay,
                    calibration_std=math.hypot(stds[0], probing),
                    # On the user's input, or on typical ones if it is larger there.
                    calibration_bias=max(biases[0], math.sqrt(np.mean(biases[1:] ** 2))),
                    rates=RateSlopes(noise, scipy.sparse.csc_array(slopes[:, :1])),
                )
            )
        return found


def _walls(
    circuit: LayeredCircuit,
    learned: Calibration,
    probes: Sequence[Histogram],
    readings: Sequence[Reading],
    shots: int,
) -> CalibratedWalls:
    """A circuit's walls as their probes show them. A single wall with a free γ gets new η."""
    model, rates = learned.prior.model, learned.rates
    walls = CalibratedWalls.planned(circuit.walls, model, rates)
    if probes:
        means = np.array([1 - 2 * (each.counts @ each.bits) / each.shots for each in probes])
        walls = walls.probed(means, float(np.mean([each.shots for each in probes])))
    if len(circuit.walls) != 1 or circuit.max_gamma is not None or not walls.etas[:, 1].any():
        return walls
    bare = blocks_at(circuit.channels(CalibratedWalls.planned([], model, rates)), rates)
    varying = [reading.wanted for reading in readings if len(reading.wanted)]
    return walls.reweighted(bare, TwirledReadout(model, rates), varying, shots, circuit.window)
