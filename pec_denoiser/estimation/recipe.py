"""An `Estimation` as JSON, and the way from the versions that earlier releases wrote.

Version 1 has one circuit. Version 2 adds twirls, a calibration and gains, and may join the recipes
of several circuits, each with a calibration of its own. Version 3 is the declared record.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pec_denoiser._util.records import from_record, to_record
from pec_denoiser.estimation.estimation import Counts, Estimation
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.experiment.settings import Group, Setting, Stratum

VERSION = 3

_BIAS_KEYS = {
    "unseen": "lost",
    "own": "on_input",
    "size": "input_value",
    "escape": "lost_error",
    "model": "ambiguity",
    "doubt": "strength_error",
}


def write_recipe(estimation: Estimation) -> dict[str, Any]:
    return {"version": VERSION, **to_record(estimation)}


def read_recipe(content: dict[str, Any]) -> Estimation:
    """Any version. The earlier ones are told by their keys, since manifests did not number them."""
    if "parts" in content:
        parts = list(map(read_recipe, content["parts"]))
        joined = vars(_joined(parts, content["indices"]))
        return JointRun(
            **joined, parts=parts, indices=content["indices"], digest=content["identity"]
        )
    return from_record(Estimation, _upgraded(content) if "method" in content else content)


def _upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """The record for one circuit of version 1 or 2."""
    experiment, refit = old["experiment"], old.get("refit")
    width, channels = len(experiment["scores"]), range(len(experiment["etas"]))
    cones = [[channel in set(cone) for channel in channels] for cone in experiment["cones"]]
    scoring = {"etas": experiment["etas"], "cones": cones, "scores": experiment["scores"]}
    readings = [
        {
            "label": each["label"],
            "wanted": [each["wanted"], width],
            "measured": [
                [terms, width] for terms in (each["measured"], *each.get("amplified", ()))
            ],
            "gamma": each["gamma"],
            "bias": {_BIAS_KEYS.get(key, key): value for key, value in each["bias"].items()},
            "decay": each.get("decay"),
            "precision": old["precision"],
        }
        for each in old["readings"]
    ]
    new: dict[str, Any] = old | {"methods": [old["method"]], "readings": readings}
    new |= {"noise": old.get("noise", "unknown"), "experiment": experiment | {"scoring": [scoring]}}
    if refit is None:
        return new

    calibration, reused = refit["calibration"], bool(refit["calibration"]["values"])
    # The probes of a sampled denoiser were numbered after the calibration's sequences.
    first_probe, groups = 0 if reused else len(calibration["sequences"]), []
    for group in experiment["groups"]:
        if (number := group.get("calibrates")) is not None:
            role = {"sequence": number} if number < first_probe else {"probe": number - first_probe}
            group = group | role
        groups.append(group)
    new["experiment"]["groups"] = groups
    circuit = refit | {"own_terms": refit.get("own", False), "max_strings": refit.get("strings")}
    reuse = {"seconds": refit.get("age", 0.0)} if reused else None
    new["refit"] = {"design": {"calibration": calibration, "reuse": reuse}, "circuits": [circuit]}
    return new


@dataclass(frozen=True, eq=False)
class JointRun(Estimation):
    """Several circuits of version 2. Each is refitted to its own calibration, as it was then.

    Attributes:
        indices: for each of `parts`, the index in the run of each of its settings.
        digest: that of all circuits and their options.
    """

    parts: list[Estimation] = field(default_factory=list)
    indices: list[list[int]] = field(default_factory=list)
    digest: str = ""

    def refitted(self, counts: Counts) -> tuple[Estimation, list[tuple[int, Histogram]]]:
        given, plain, fitted = dict(counts), dict[int, Histogram](), []
        for part, indices in zip(self.parts, self.indices, strict=True):
            estimation, unflipped = part.refitted(enumerate(given[index] for index in indices))
            plain |= {indices[k]: histogram for k, histogram in unflipped}
            fitted.append(estimation)
        found = _joined(fitted, self.indices)
        warnings = tuple(dict.fromkeys((*self.warnings, *found.warnings)))
        return replace(found, warnings=warnings), sorted(plain.items(), key=lambda item: item[0])


def _joined(parts: Sequence[Estimation], indices: Sequence[Sequence[int]]) -> Estimation:
    """One experiment. A calibration circuit that several parts list counts for the first."""
    groups, strata, settings = list[Group](), list[Stratum](), dict[int, Setting]()
    for number, (part, places) in enumerate(zip(parts, indices, strict=True)):
        for index, setting in zip(places, part.experiment.settings, strict=True):
            settings.setdefault(index, setting._replace(stratum=setting.stratum + len(strata)))
        strata += [each._replace(group=each.group + len(groups)) for each in part.experiment.strata]
        groups += [replace(group, circuit=number) for group in part.experiment.groups]
    experiment = replace(
        parts[0].experiment,
        groups=groups,
        strata=strata,
        settings=[settings[index] for index in range(len(settings))],
        scoring=[part.experiment.scoring[0] for part in parts],
        twirled=any(part.experiment.twirled for part in parts),
    )
    return replace(
        parts[0],
        experiment=experiment,
        readings=[replace(r, circuit=k) for k, part in enumerate(parts) for r in part.readings],
        methods=[part.methods[0] for part in parts],
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
        refit=next((part.refit for part in parts if part.refit), None),
    )
