"""Several circuits on the same qubits as one run, with one submission and one calibration.

Each circuit is planned as if it ran alone. Those with the same layers then share their calibration
circuits, and all settings are shuffled into one list. Each is estimated from its part of that list.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from pec_denoiser._util.hashing import digest
from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.steps import Step
from pec_denoiser.circuits.twirls import Template, TwirledCircuit
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.experiment.settings import Experiment, Setting
from pec_denoiser.planning.plan import Plan
from pec_denoiser.result import Result

#: The fields of a `Result` that have an entry for each observable.
ARRAYS = ("values", "stds", "biases", "gammas", "raw_values", "raw_stds")
#: The number of a circuit, and the index of a setting in its own plan.
Source = tuple[int, int]


@dataclass(frozen=True, eq=False)
class JointEstimation(Estimation):
    """Its `experiment` lists all settings as they run. All else is the first circuit's.

    Attributes:
        parts: each circuit's own estimation.
        indices: for each part, the index in `experiment` of each of its settings.
        identity: a digest of all circuits and their options.
    """

    parts: list[Estimation] = field(default_factory=list)
    indices: list[list[int]] = field(default_factory=list)
    identity: str = ""

    @property
    def version(self) -> int:
        return 2

    def estimate(self, counts: Iterable[tuple[int, Histogram]]) -> Result:
        """All results as one. Each label begins with the number of its circuit."""
        found, pairs = dict(counts), zip(self.parts, self.indices, strict=True)
        results = [
            part.estimate(enumerate(found[index] for index in indices))
            for part, indices in tracked(pairs, "Estimating", len(self.parts))
        ]
        notes = (*self.warnings, *(text for result in results for text in result.warnings))
        arrays: Any = {a: np.concatenate([getattr(r, a) for r in results]) for a in ARRAYS}
        return replace(
            results[0],
            labels=tuple(f"{k}: {label}" for k, r in enumerate(results) for label in r.labels),
            shots=self.experiment.shots,
            circuits=self.experiment.circuits,
            warnings=tuple(dict.fromkeys(notes)),
            **arrays,
        )

    def refitted(self, counts: Iterable[tuple[int, Histogram]]) -> Any:
        raise several_circuits()

    def to_json(self) -> dict[str, Any]:
        parts = [part.to_json() for part in self.parts]
        return {"parts": parts, "indices": self.indices, "identity": self.identity}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> JointEstimation:
        parts = [Estimation.from_json(part) for part in content["parts"]]
        return cls.of(parts, content["indices"], content["identity"])

    @classmethod
    def of(
        cls, parts: list[Estimation], indices: list[list[int]], identity: str
    ) -> JointEstimation:
        groups, strata, settings = list[Any](), list[Any](), dict[int, Setting]()
        for part, own in zip(parts, indices, strict=True):
            for index, setting in zip(own, part.experiment.settings, strict=True):
                settings.setdefault(index, setting._replace(stratum=setting.stratum + len(strata)))
            strata += [s._replace(group=s.group + len(groups)) for s in part.experiment.strata]
            groups += part.experiment.groups
        experiment = replace(
            parts[0].experiment,
            groups=groups,
            strata=strata,
            settings=[settings[index] for index in range(len(settings))],
            twirled=any(part.experiment.twirled for part in parts),
        )
        notes = tuple(dict.fromkeys(text for part in parts for text in part.warnings))
        first: Any = vars(parts[0]) | {"experiment": experiment, "warnings": notes}
        return cls(**first, parts=parts, indices=indices, identity=identity)


def several_circuits() -> InputError:
    return InputError(
        "This run holds several circuits of an Estimator, so it can only be collected, watched "
        "and cancelled. For anything else, run the circuit that you want with `mitigate`."
    )


class JointPlan(Plan):
    """The jobs of several plans on the same qubits. Its forecasts are those of the first."""

    def __init__(self, plans: Sequence[Plan], identity: str) -> None:
        vars(self).update({k: v for k, v in vars(plans[0]).items() if k not in vars(Plan)})
        self._plans, parts = plans, _with_equal_calibrations([plan.estimation for plan in plans])
        parts = [
            part if plan.problem.options.shots else _in_whole_units(part)
            for plan, part in zip(plans, parts, strict=True)
        ]
        lists = _shared_settings(parts)

        def time(source: Source) -> tuple[float, int]:
            return (source[1] + 0.5) / len(parts[source[0]].experiment.settings), source[0]

        order = sorted({source for own in lists for source in own}, key=time)
        index_of = {source: index for index, source in enumerate(order)}
        indices = [sorted(index_of[source] for source in own) for own in lists]
        joined = []
        for part, own, places in zip(parts, lists, indices, strict=True):
            experiment = replace(part.experiment, settings=[own[order[k]] for k in places])
            joined.append(replace(part, experiment=experiment))
        self.estimation = JointEstimation.of(joined, indices, identity)

    @property
    def workload(self) -> Workload:
        joint = self.estimation
        assert isinstance(joint, JointEstimation)
        sources: dict[int, tuple[Workload, int]] = {}
        for plan, part, own in zip(self._plans, joint.parts, joint.indices, strict=True):
            workload = part.workload(plan.candidate.denoised)
            for k, index in enumerate(own):
                sources.setdefault(index, (workload, k))
        templates: dict[Hashable, Template] = {}

        @cache
        def shared(template: Template) -> Template:
            """Circuits that differ in their angles alone are then sent as one template."""
            key = tuple((_spelled(b.steps), b.twirled.tobytes()) for b in template.bodies)
            return templates.setdefault(key, template)

        def circuit(index: int) -> ConcreteCircuit | TwirledCircuit:
            found = sources[index][0].circuit(sources[index][1])
            if isinstance(found, TwirledCircuit):
                return found._replace(template=shared(found.template))
            return found

        settings = joint.experiment.settings
        return Workload(
            self.problem.compiled.device,
            circuit,
            [setting.shots for setting in settings],
            [setting[:2] for setting in settings],
            [setting.twirl for setting in settings],
            joint.experiment.unit,
        )


def _spelled(steps: Iterable[Step]) -> Hashable:
    return tuple((s.name, s.qubits, tuple(s.operation.params), _spelled(s.then)) for s in steps)


def _with_equal_calibrations(parts: list[Estimation]) -> list[Estimation]:
    """Parts with the same layers get one and the same calibration, which still lacks its data."""
    blanks: dict[Hashable, Any] = {}
    found = []
    for part in parts:
        if (refit := part.refit) is not None and not refit.reused:
            prior = refit.calibration.prior
            key = prior.model, digest(prior.means), len(refit.sequences)
            refit = replace(refit, calibration=blanks.setdefault(key, refit.calibration))
        found.append(replace(part, refit=refit))
    return found


def _in_whole_units(part: Estimation) -> Estimation:
    """With the last row filled up. Each circuit's remainder would need a job of its own."""
    unit = part.experiment.unit
    settings = [
        setting._replace(shots=math.ceil(setting.shots / unit) * unit)
        for setting in part.experiment.settings
    ]
    return replace(part, experiment=replace(part.experiment, settings=settings))


def _shared_settings(parts: list[Estimation]) -> list[dict[Source, Setting]]:
    """Each part's settings. A calibration circuit's are those of the part that wants the most."""
    keys = [_calibration_circuits(part) for part in parts]
    richest: dict[Hashable, tuple[float, int, int]] = {}
    for number, (part, own) in enumerate(zip(parts, keys, strict=True)):
        shots = part.experiment.stratum_shots()
        for stratum, key in own.items():
            if shots[stratum] > richest.get(key, (-1,))[0]:
                richest[key] = shots[stratum], number, stratum
    members = [_by_stratum(part.experiment) for part in parts]
    lists = []
    for number, own in enumerate(keys):
        found = {}
        for stratum in range(len(members[number])):
            owner, theirs = richest[own[stratum]][1:] if stratum in own else (number, stratum)
            for index in members[owner][theirs]:
                setting = parts[owner].experiment.settings[index]
                found[owner, index] = setting._replace(stratum=stratum)
        lists.append(found)
    return lists


def _calibration_circuits(part: Estimation) -> dict[int, Hashable]:
    """For each stratum that can be shared, what it runs. A sampled denoiser's probes cannot."""
    refit, experiment = part.refit, part.experiment
    numbers = (experiment.groups[stratum.group].calibrates for stratum in experiment.strata)
    return {
        stratum: (refit.calibration, number)
        for stratum, number in enumerate(numbers)
        if refit is not None and number is not None and number < len(refit.sequences)
    }


def _by_stratum(experiment: Experiment) -> list[list[int]]:
    found: list[list[int]] = [[] for _ in experiment.strata]
    for index, setting in enumerate(experiment.settings):
        found[setting.stratum].append(index)
    return found
