"""The way from the counts of an experiment to its result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Annotated

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest, json_digest
from pec_denoiser._util.records import NOT_STORED, to_record
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.twirls import TwirledCircuit, flipped_bits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.problem import NoiseKind
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.denoisers.walls.local import probes_of
from pec_denoiser.error_budget import joined
from pec_denoiser.estimation.correlating import correlations_of
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.estimation.tally import Tally, checked
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.result import Points, Result

#: The twirls of up to this many circuits, one for each basis, take turns in a run.
_FORMS_KEPT = 128
#: A standard error this many times the one asked for gets a warning: it lacks half as many shots
#: again, which no chance in the estimate of a variance explains.
_SHORTFALL = 1.25

Counts = Iterable[tuple[int, Histogram]]


def leading(methods: Sequence[str]) -> int:
    """The circuit that a series is described by: the last mitigated one, as a rule the deepest."""
    return max((k for k, method in enumerate(methods) if method != "none"), default=0)


@dataclass(frozen=True, eq=False)
class Estimation:
    """All that turns counts into a result. It needs neither the circuits nor the backend.

    Attributes:
        readings: one for each observable of each circuit, circuit after circuit.
        methods: that of each circuit.
        description: the leading circuit's method with its size, in words.
        refit: what is fitted to the counts first, if the run calibrates.
        points: what tells the circuits apart, if they are a series with the same observables.
        calibration: what `refit` found, once it has been applied.
    """

    experiment: Experiment
    readings: list[Reading]
    methods: list[str]
    description: str
    seed: int
    warnings: tuple[str, ...]
    noise: NoiseKind = "exact"
    refit: Refit | None = None
    points: Points | None = None
    calibration: Annotated[Calibration | None, NOT_STORED] = None

    @property
    def labels(self) -> tuple[str, ...]:
        """With several circuits, each label begins with the number of its circuit."""
        several = len(self.methods) > 1
        return tuple(f"{r.circuit}: {r.label}" if several else r.label for r in self.readings)

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the first circuit's observables, which in a series are those of all."""
        return tuple(reading.label for reading in self.readings if reading.circuit == 0)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the values: (circuits, observables) in a series, and otherwise flat."""
        return (len(self.methods), len(self.names)) if self.points else (len(self.readings),)

    @property
    def has_fixed_weights(self) -> bool:
        """Whether the values are sums of the counts, with weights that are known beforehand."""
        return self.refit is None and not any(reading.decay for reading in self.readings)

    @property
    def measures_noise(self) -> bool:
        return self.refit is not None and self.refit.design.reuse is None

    def workload(self, circuits: Sequence[DenoisedCircuit]) -> Workload:
        """The circuit of every setting, from the experiment's compiled `circuits`."""
        experiment, refit, settings = self.experiment, self.refit, self.experiment.settings
        twirls = cache(lambda number: Twirls(circuits[number]))

        @cache
        def amplified(number: int, gain: float) -> DenoisedCircuit:
            return replace(circuits[number], compiled=circuits[number].compiled.amplified(gain))

        @lru_cache(_FORMS_KEPT * len(circuits))
        def untwirled(stratum: int, pattern: str) -> TwirledCircuit:
            group = experiment.groups[experiment.strata[stratum].group]
            made: Twirls = twirls(group.circuit)
            if refit and group.sequence is not None:
                return made.clifford(refit.design.sequences[group.sequence].circuit(), 0)
            if refit and group.probe is not None:
                return made.probe(probes_of(refit.circuits[group.circuit].walls)[group.probe], 0)
            return made.circuit(group.branches(pattern), group.basis.tolist(), 0, group.gain)

        def circuit(index: int) -> ConcreteCircuit | TwirledCircuit:
            setting, group = settings[index], experiment.group_of(settings[index])
            if setting.twirl:
                return untwirled(setting.stratum, setting.pattern)._replace(seed=setting.twirl)
            branches = group.branches(setting.pattern)
            return amplified(group.circuit, group.gain).concrete(branches, group.basis.tolist())

        shots, seeds = [s.shots for s in settings], [s.twirl for s in settings]
        forms = [(s.stratum, s.pattern) for s in settings]
        return Workload(
            circuits[0].compiled.device, circuit, shots, [*forms], seeds, experiment.unit
        )

    def refitted(self, counts: Counts) -> tuple[Estimation, list[tuple[int, Histogram]]]:
        """The estimation under the noise that `counts` show, and those with their flips undone."""
        experiment, refit = self.experiment, self.refit
        if refit is None:
            return self, list(counts)
        plain = []
        # Missing or wrong counts are refused before anything is fitted to them.
        for index, (bits, numbers) in sorted(checked(experiment, counts), key=lambda item: item[0]):
            flips = flipped_bits(experiment.settings[index].twirl, experiment.width)
            plain.append((index, Histogram(bits ^ flips, numbers)))
        key = digest(json_digest(to_record(self)), *(a for _, counted in plain for a in counted))
        experiment, readings, found = remembered(
            key, lambda: refit.apply(self.experiment, self.readings, plain)
        )
        warnings = (*self.warnings, *found.cautions())
        fitted = replace(self, experiment=experiment, readings=readings, warnings=warnings)
        return replace(fitted, refit=None, calibration=found), plain

    def estimate(self, counts: Counts) -> Result:
        """The result, from the counts of every setting with its index, in any order."""
        if self.refit is not None:
            fitted, counts = self.refitted(counts)
            return fitted.estimate(counts)
        experiment, by_circuit = self.experiment, defaultdict(list)
        for reading in self.readings:
            by_circuit[reading.circuit].append(reading)
        tallies = {number: self._tallies(readings) for number, readings in by_circuit.items()}
        shots = 0
        for index, histogram in checked(experiment, counts):
            setting = experiment.settings[index]
            for tally in tallies.get(experiment.group_of(setting).circuit, ()):
                tally.add(setting, histogram)
            shots += histogram.shots
        means, scatters = [], []
        for raw, *mitigated in tallies.values():
            table = np.array([tally.result() for tally in (raw, *mitigated)])
            means += list(table.transpose(2, 0, 1))
            scatters.append(list(map(Tally.directions, mitigated, table[1:, 1])))
        return self.concluded(means, scatters, shots, experiment.distinct_circuits)

    def _tallies(self, readings: Sequence[Reading]) -> list[Tally]:
        """One circuit's tally of the raw values, and then one for each gain."""
        experiment, number = self.experiment, readings[0].circuit
        weights = [Weights(experiment, [r.wanted for r in readings], raw=True, circuit=number)]
        for k, gain in enumerate(experiment.gains_of(number)):
            measured = [reading.measured[k] for reading in readings]
            weights.append(Weights(experiment, measured, raw=False, gain=gain, circuit=number))
        return list(map(Tally, weights))

    def concluded(
        self,
        means: Sequence[np.ndarray],
        scatters: Sequence[Sequence[np.ndarray]],
        shots: int,
        circuits: int,
    ) -> Result:
        """The result.

        Args:
            means: for each reading, rows of a mean and its standard error: the raw one, and then
                that of the measured operator at each gain.
            scatters: for each circuit and gain, D such that DᵀD is the covariance of those means.
        """
        pairs = zip(self.readings, means, strict=True)
        found = [reading.value(*rows[1:].T) for reading, rows in pairs]
        budget, raw = joined([each.errors for each in found]), np.array([rows[0] for rows in means])
        notes = [
            (label, v.warning) for label, v in zip(self.labels, found, strict=True) if v.warning
        ]
        more = f" (and {len(notes) - 1} more)" if len(notes) > 1 else ""
        return Result(
            labels=self.names if self.points else self.labels,
            values=np.reshape([each.value for each in found], shape := self.shape),
            stds=budget.stds.reshape(shape),
            biases=budget.biases.reshape(shape),
            error_budget=budget.reshaped(shape),
            correlations=correlations_of(self.readings, found, scatters),
            raw_values=raw[:, 0].reshape(shape),
            raw_stds=raw[:, 1].reshape(shape),
            gammas=np.reshape([reading.gamma for reading in self.readings], shape),
            points=self.points,
            shots=shots,
            circuits=circuits,
            method=self.methods[leading(self.methods)],
            description=self.description,
            seed=self.seed,
            noise=self.noise,
            calibration=self.calibration,
            warnings=(
                *self.warnings,
                *(f"'{label}'{more}: {text}" for label, text in notes[:1]),
                *self._shortfall(budget.stds),
            ),
        )

    def _shortfall(self, stds: np.ndarray) -> list[str]:
        asked = np.array([reading.precision or np.inf for reading in self.readings])
        worst = int(np.argmax(stds / asked))
        if stds[worst] <= _SHORTFALL * asked[worst]:
            return []
        return [
            f"The standard error of '{self.labels[worst]}' is {stds[worst]:.2g}, not the "
            f"{asked[worst]:g} asked for, because its terms are correlated. Add shots."
        ]
