"""The way from counts to a result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest, json_digest
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.twirls import TwirledCircuit, flipped_bits
from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.estimation.reading import Reading
from pec_denoiser.estimation.refit import Refit
from pec_denoiser.estimation.tally import Tally
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.weights import Weights
from pec_denoiser.operators.paulis import PauliSum
from pec_denoiser.result import NoiseKind, Result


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
        """The version of a file that holds it. A reader of version 1 would miss the flips."""
        return 1 if self.refit is None else 2

    def workload(self, denoised: DenoisedCircuit) -> Workload:
        """The circuit of every setting."""
        experiment, refit = self.experiment, self.refit
        settings, twirls = experiment.settings, Twirls(denoised)

        def circuit(index: int) -> ConcreteCircuit | TwirledCircuit:
            setting, group = settings[index], experiment.group_of(settings[index])
            if refit is not None and group.calibrates is not None:
                return refit.circuit(twirls, group.calibrates, setting.twirl)
            chosen = group.branches(setting.pattern), group.basis.tolist()
            return (
                twirls.circuit(*chosen, setting.twirl)
                if setting.twirl
                else denoised.concrete(*chosen)
            )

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
        readings = self.readings
        mitigated = Tally(Weights(self.experiment, [r.measured for r in readings], raw=False))
        raw = Tally(Weights(self.experiment, [r.wanted for r in readings], raw=True))
        shots = 0
        for index, histogram in counts:
            mitigated.add(index, histogram)
            raw.add(index, histogram)
            shots += histogram.shots
        values, stds = mitigated.result()
        stds = np.hypot(stds, [reading.spread for reading in readings])
        raw_values, raw_stds = raw.result()
        rows = zip(readings, values, stds, strict=True)
        return Result(
            labels=tuple(reading.label for reading in readings),
            values=values,
            stds=stds,
            biases=np.array([_bias_given(reading, value, std) for reading, value, std in rows]),
            raw_values=raw_values,
            raw_stds=raw_stds,
            gammas=np.array([reading.gamma for reading in readings]),
            shots=shots,
            circuits=self.experiment.circuits,
            method=self.method,
            description=self.description,
            seed=self.seed,
            noise=self.noise,
            calibration=self.calibration,
            warnings=(*self.warnings, *_doubts(readings, values, stds), *self._shortfall(stds)),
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
            "readings": [
                {
                    "label": reading.label,
                    "wanted": reading.wanted.to_dict(),
                    "measured": reading.measured.to_dict(),
                    "gamma": reading.gamma,
                    "bias": reading.bias._asdict(),
                }
                for reading in self.readings
            ],
            "experiment": self.experiment.to_json(),
            "noise": self.noise,
        } | ({"refit": self.refit.to_json()} if self.refit else {})

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Estimation:
        experiment = Experiment.from_json(content["experiment"])
        readings = [
            Reading(
                reading["label"],
                PauliSum.from_dict(reading["wanted"], experiment.width),
                PauliSum.from_dict(reading["measured"], experiment.width),
                reading["gamma"],
                Bias(**reading["bias"]),
            )
            for reading in content["readings"]
        ]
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


def _is_typical(reading: Reading, value: float, std: float) -> bool:
    """Whether a random product input could have given a value of this size."""
    size = abs(value - reading.wanted.constant)
    return bool(size <= 3 * np.hypot(reading.bias.signal, std))


def _doubts(readings: list[Reading], values: np.ndarray, stds: np.ndarray) -> list[str]:
    """Random inputs hide what a window cuts off. An input that is special may not."""
    doubtful = [
        reading
        for reading, value, std in zip(readings, values, stds, strict=True)
        if reading.bias.unseen > 0.1 and not _is_typical(reading, value, std)
    ]
    if not doubtful:
        return []
    more = f" (and {len(doubtful) - 1} more)" if len(doubtful) > 1 else ""
    return [
        f"{doubtful[0].bias.unseen:.0%} of '{doubtful[0].label}'{more} spreads beyond the fitted "
        "window, and its value is far larger than on a random input. The predicted bias may be too "
        "small: raise `window` and see whether the value moves."
    ]


def _bias_given(reading: Reading, value: float, std: float) -> float:
    """The predicted bias, raised where the measured value is larger than the model expects.

    The counts may come from another input than the one that was planned. A GHZ parity is next to
    zero on most inputs; on the right one it is 1, and feels the whole error in scale.
    """
    bias = reading.bias
    size = abs(value - reading.wanted.constant)
    if size <= 3 * np.hypot(max(bias.signal, bias.size), std):
        return bias.stated(size)
    return max(bias.stated(size), size * abs(bias.scale_error) / max(1 + bias.scale_error, 0.1))
