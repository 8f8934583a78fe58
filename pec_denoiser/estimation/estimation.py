"""The way from counts to a result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest, json_digest
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.twirls import TwirledCircuit, flipped_bits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.problem import NoiseKind
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.estimation.tally import Tally
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.result import Result

#: The twirls of up to this many circuits, one for each basis, take turns in a run.
_FORMS_KEPT = 128


@dataclass(frozen=True, eq=False)
class Estimation:
    """All that turns counts into a result. It needs neither the circuit nor the backend."""

    experiment: Experiment
    readings: list[Reading]
    method: str
    description: str
    seed: int
    warnings: tuple[str, ...]
    precision: float | None = None
    noise: NoiseKind = "exact"
    refit: Refit | None = None
    #: What `refit` found, once it has been applied.
    calibration: Calibration | None = None

    @property
    def version(self) -> int:
        """The version of a file that holds it. A reader of version 1 would miss flips and gains."""
        return 2 if self.refit or any(reading.decay for reading in self.readings) else 1

    def workload(self, denoised: DenoisedCircuit) -> Workload:
        """The circuit of every setting."""
        experiment, refit = self.experiment, self.refit
        settings, twirls = experiment.settings, Twirls(denoised)

        amplified = {
            g: replace(denoised, compiled=denoised.compiled.amplified(g)) for g in experiment.gains
        }

        @lru_cache(_FORMS_KEPT)
        def untwirled(stratum: int, pattern: str) -> TwirledCircuit:
            group = experiment.groups[experiment.strata[stratum].group]
            return twirls.circuit(group.branches(pattern), group.basis.tolist(), 0, group.gain)

        def circuit(index: int) -> ConcreteCircuit | TwirledCircuit:
            setting, group = settings[index], experiment.group_of(settings[index])
            if refit is not None and group.calibrates is not None:
                return refit.circuit(twirls, group.calibrates, setting.twirl)
            if setting.twirl:
                return untwirled(setting.stratum, setting.pattern)._replace(seed=setting.twirl)
            branches = group.branches(setting.pattern)
            return amplified[group.gain].concrete(branches, group.basis.tolist())

        shots, seeds = [s.shots for s in settings], [s.twirl for s in settings]
        return Workload(
            denoised.compiled.device,
            circuit,
            shots,
            [s[:2] for s in settings],
            seeds,
            experiment.unit,
        )

    def refitted(
        self, counts: Iterable[tuple[int, Histogram]]
    ) -> tuple[Estimation, list[tuple[int, Histogram]]]:
        """The estimation under the noise that `counts` show, and those with their flips undone."""
        if self.refit is None:
            return self, list(counts)
        experiment, refit = self.experiment, self.refit
        plain = [
            (
                index,
                Histogram(
                    bits ^ flipped_bits(experiment.settings[index].twirl, experiment.width), numbers
                ),
            )
            for index, (bits, numbers) in sorted(counts, key=lambda item: item[0])
        ]
        # Missing or wrong counts are refused before anything is fitted to them.
        tally = Tally(Weights(experiment, [self.readings[0].wanted.select([])], raw=True))
        for index, histogram in plain:
            tally.add(index, histogram)
        tally.result()
        key = digest(
            json_digest(self.to_json()), *(array for _, counted in plain for array in counted)
        )
        experiment, readings, found = remembered(
            key, lambda: refit.apply(experiment, self.readings, plain)
        )
        notes = (*self.warnings, *found.cautions())
        return replace(
            self,
            experiment=experiment,
            readings=readings,
            warnings=notes,
            refit=None,
            calibration=found,
        ), plain

    def estimate(self, counts: Iterable[tuple[int, Histogram]]) -> Result:
        """The result, from the counts of every setting with its index, in any order."""
        if self.refit is not None:
            fitted, counts = self.refitted(counts)
            return fitted.estimate(counts)
        readings, experiment = self.readings, self.experiment
        sums = zip(*((r.measured, *r.amplified) for r in readings), strict=True)
        tallies = [
            Tally(Weights(experiment, each, raw=False, gain=gain))
            for gain, each in zip(experiment.gains, sums, strict=False)
        ]
        tallies.append(Tally(Weights(experiment, [r.wanted for r in readings], raw=True)))
        shots = 0
        for index, histogram in counts:
            for tally in tallies:
                tally.add(index, histogram)
            shots += histogram.shots
        *mitigated, raw = (tally.result() for tally in tallies)
        return self.concluded(np.array(mitigated), raw, shots, experiment.circuits)

    def concluded(
        self, means: np.ndarray, raw: tuple[np.ndarray, np.ndarray], shots: int, circuits: int
    ) -> Result:
        """The result. `means` has, for each gain, the measured values and their errors."""
        readings = self.readings
        *numbers, doubts = zip(
            *(r.conclude(*means[:, :, k].T) for k, r in enumerate(readings)), strict=True
        )
        values, stds, biases = map(np.array, numbers)
        doubted = [
            (reading.label, doubt) for reading, doubt in zip(readings, doubts, strict=True) if doubt
        ]
        more = f" (and {len(doubted) - 1} more)" if len(doubted) > 1 else ""
        notes = [f"'{label}'{more}: {doubt}" for label, doubt in doubted[:1]]
        return Result(
            labels=tuple(reading.label for reading in readings),
            values=values,
            stds=stds,
            biases=biases,
            raw_values=raw[0],
            raw_stds=raw[1],
            gammas=np.array([reading.gamma for reading in readings]),
            shots=shots,
            circuits=circuits,
            method=self.method,
            description=self.description,
            seed=self.seed,
            noise=self.noise,
            calibration=self.calibration,
            warnings=(*self.warnings, *notes, *self._shortfall(stds)),
        )

    def _shortfall(self, stds: np.ndarray) -> list[str]:
        if self.precision is None or stds.max() <= 1.25 * self.precision:
            return []
        return [
            f"The standard error of '{self.readings[stds.argmax()].label}' is {stds.max():.2g}, "
            f"not the {self.precision:g} asked for, because its terms are correlated. Add shots."
        ]

    def to_json(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "description": self.description,
            "seed": self.seed,
            "warnings": list(self.warnings),
            "precision": self.precision,
            "readings": [reading.to_json() for reading in self.readings],
            "experiment": self.experiment.to_json(),
            "noise": self.noise,
        } | ({"refit": self.refit.to_json()} if self.refit else {})

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Estimation:
        experiment = Experiment.from_json(content["experiment"])
        readings = [Reading.from_json(each, experiment.width) for each in content["readings"]]
        refit = Refit.from_json(content["refit"]) if "refit" in content else None
        facts = (content["method"], content["description"], content["seed"])
        return cls(
            experiment,
            readings,
            *facts,
            tuple(content["warnings"]),
            content["precision"],
            content.get("noise", "unknown"),
            refit,
        )
