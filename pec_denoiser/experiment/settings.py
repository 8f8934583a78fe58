"""Which circuits run, for how many shots, and what each one counts for.

An experiment lists groups of circuits, strata within these, and the settings that were drawn from
them. It knows no gate and no backend.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from pec_denoiser._util.records import Floats, Integers, StoredAs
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
        gain: how many times the noise is amplified.
        circuit: the number of the user's circuit.
        sequence: that of the calibration circuit which runs in its place, if one does.
        probe: the same for a circuit that measures its sampled denoiser's branches.
    """

    basis: Annotated[np.ndarray, StoredAs(dense_label, dense_letters)]
    share: float
    colours: Integers | None
    chances: Floats
    gain: float = 1.0
    circuit: int = 0
    sequence: int | None = None
    probe: int | None = None

    @property
    def calibrates(self) -> bool:
        """Whether it measures noise, and no observable."""
        return self.sequence is not None or self.probe is not None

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
class Scoring:
    """How the recorded bits of one of the user's circuits count.

    Attributes:
        etas: the two weights of each channel of its denoiser; empty if none is sampled.
        cones: for each qubit, whether each channel is in its backward light cone.
        scores: for each qubit, letter and recorded bit, what replaces ±1 to undo readout errors.
    """

    etas: Annotated[np.ndarray, StoredAs(np.ndarray.tolist, lambda rows: np.reshape(rows, (-1, 2)))]
    cones: Annotated[np.ndarray, StoredAs(np.ndarray.tolist, partial(np.array, dtype=bool))]
    scores: Floats


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that runs for a list of the user's circuits on the same qubits, and for its calibration.

    Attributes:
        settings: in the order in which they run.
        scoring: one for each of the user's circuits.
        unit: the shots that one random draw is run for.
        aligned: whether the shots of every setting are a multiple of `unit` too, as far as the
            total allows. A device takes one shot count a job.
        noisy: whether anything is noisy, so that equal outcomes do not prove zero variance.
        twirled: whether every `unit` shots get a Pauli twirl, and so a setting, of their own.
    """

    groups: list[Group]
    strata: list[Stratum]
    settings: list[Setting]
    scoring: list[Scoring]
    unit: int = 1
    aligned: bool = False
    noisy: bool = True
    twirled: bool = False

    @property
    def width(self) -> int:
        return len(self.scoring[0].scores)

    @property
    def shots(self) -> int:
        return sum(setting.shots for setting in self.settings)

    @property
    def distinct_circuits(self) -> int:
        return len({(self.strata[s.stratum].group, s.pattern, s.twirl) for s in self.settings})

    def group_of(self, setting: Setting) -> Group:
        return self.groups[self.strata[setting.stratum].group]

    def gains_of(self, circuit: int) -> list[float]:
        return sorted({1.0, *(group.gain for group in self.groups if group.circuit == circuit)})

    def stratum_shots(self) -> np.ndarray:
        strata = np.array([setting.stratum for setting in self.settings], int)
        return np.bincount(strata, [setting.shots for setting in self.settings], len(self.strata))

    def group_shots(self) -> np.ndarray:
        groups = [stratum.group for stratum in self.strata]
        return np.bincount(groups, self.stratum_shots(), len(self.groups))

    def shots_of(self, circuit: int) -> int:
        """The shots of one of the user's circuits. Those of the calibration count for the first."""
        return int(self.group_shots() @ [group.circuit == circuit for group in self.groups])
