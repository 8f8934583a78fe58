"""Which circuits run, for how many shots, and what each one counts for.

An experiment holds all that is needed to turn counts into values; it knows no circuit or backend.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pec_denoiser.operators.paulis import dense_label, dense_letters


@dataclass(frozen=True, eq=False)
class Group:
    """Circuits that are measured in one basis and draw their branches in one way.

    Attributes:
        basis: a letter for each qubit.
        share: the group's weight where several groups measure the same term.
        colours: for each channel, which digit of a pattern picks its branch; −1 if it always runs
            the unitary one. None for the circuit without a denoiser.
        chances: for each digit, the probability of the measuring branch.
        calibrates: the number of the calibration circuit that runs in place of the user's, if any.
        gain: how many times the noise is amplified.
    """

    basis: np.ndarray
    share: float
    colours: np.ndarray | None
    chances: np.ndarray
    calibrates: int | None = None
    gain: float = 1.0

    def branches(self, pattern: str) -> np.ndarray | None:
        """The branch of every channel under `pattern`; None without a denoiser."""
        return None if self.colours is None else np.append(digits(pattern), 0)[self.colours]


class Stratum(NamedTuple):
    """Patterns of a group whose mean is estimated on its own.

    Attributes:
        mass: their total probability under the group's chances.
        pattern: the only pattern; or None for random draws from all that have no stratum to
            themselves.
        share: the part of all shots that it gets.
    """

    group: int
    mass: float
    pattern: str | None
    share: float = 0.0


class Setting(NamedTuple):
    """One concrete circuit and its shots. Equal draws are merged into one setting.

    Attributes:
        twirl: the seed of the circuit's random Pauli twirl; 0 if it has none.
    """

    stratum: int
    pattern: str
    shots: int
    twirl: int = 0


def digits(pattern: str) -> np.ndarray:
    return np.frombuffer(pattern.encode(), np.uint8) - ord("0")


@dataclass(frozen=True, eq=False)
class Experiment:
    """The circuits of a run.

    Attributes:
        etas: the two weights of each channel of the denoiser; empty if none is sampled.
        cones: for each qubit, the channels in its backward light cone.
        scores: for each qubit, letter and recorded bit, what replaces ±1 to undo readout errors.
        unit: the shots that one random draw is run for.
        aligned: whether the shots of every setting are a multiple of `unit` too, as far as the
            total allows. A device takes one shot count a job.
        noisy: whether anything is noisy, so that equal outcomes do not prove zero variance.
        twirled: whether every `unit` shots get a Pauli twirl, and so a setting, of their own.
    """

    groups: list[Group]
    strata: list[Stratum]
    settings: list[Setting]
    etas: np.ndarray
    cones: np.ndarray
    scores: np.ndarray
    unit: int = 1
    aligned: bool = False
    noisy: bool = True
    twirled: bool = False

    @property
    def width(self) -> int:
        return len(self.scores)

    @property
    def shots(self) -> int:
        return sum(setting.shots for setting in self.settings)

    @property
    def circuits(self) -> int:
        """How many distinct circuits there are."""
        return len({(self.strata[s.stratum].group, s.pattern, s.twirl) for s in self.settings})

    @property
    def gains(self) -> list[float]:
        return sorted({1.0, *(group.gain for group in self.groups)})

    def group_of(self, setting: Setting) -> Group:
        return self.groups[self.strata[setting.stratum].group]

    def stratum_shots(self) -> np.ndarray:
        strata = np.array([setting.stratum for setting in self.settings], int)
        return np.bincount(strata, [setting.shots for setting in self.settings], len(self.strata))

    def shares(self) -> np.ndarray:
        """Each group's share of the shots that have been drawn."""
        groups = [stratum.group for stratum in self.strata]
        return np.bincount(groups, self.stratum_shots(), len(self.groups)) / max(self.shots, 1)

    def to_json(self) -> dict[str, Any]:
        """Plain lists and numbers. A basis is a Qiskit label, with qubit 0 on the right."""
        return {
            "groups": [
                {
                    "basis": dense_label(group.basis),
                    "share": group.share,
                    "colours": None if group.colours is None else group.colours.tolist(),
                    "chances": group.chances.tolist(),
                }
                | ({} if group.calibrates is None else {"calibrates": group.calibrates})
                | ({} if group.gain == 1 else {"gain": group.gain})
                for group in self.groups
            ],
            "strata": [stratum._asdict() for stratum in self.strata],
            "settings": [list(setting) for setting in self.settings],
            "etas": self.etas.tolist(),
            "cones": [np.flatnonzero(cone).tolist() for cone in self.cones],
            "scores": self.scores.tolist(),
            "unit": self.unit,
            "aligned": self.aligned,
            "noisy": self.noisy,
            "twirled": self.twirled,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Experiment:
        etas = np.reshape(content["etas"], (-1, 2))
        cones = np.zeros((len(content["cones"]), len(etas)), bool)
        for row, channels in zip(cones, content["cones"], strict=True):
            row[channels] = True
        groups = [
            Group(
                dense_letters(group["basis"]),
                group["share"],
                None if group["colours"] is None else np.array(group["colours"], int),
                np.array(group["chances"], float),
                group.get("calibrates"),
                group.get("gain", 1.0),
            )
            for group in content["groups"]
        ]
        return cls(
            groups,
            [Stratum(**stratum) for stratum in content["strata"]],
            [Setting(*setting) for setting in content["settings"]],
            etas,
            cones,
            np.array(content["scores"], float),
            content["unit"],
            content["aligned"],
            content["noisy"],
            content["twirled"],
        )
