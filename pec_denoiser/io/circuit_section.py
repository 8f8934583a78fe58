"""The table [circuit] of a job file: one circuit, or with lists a series of them."""

import math
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Discriminator, Field, StrictBool, Tag, model_validator

from pec_denoiser._util.validation import Frozen
from pec_denoiser.options import Integer


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Name = Annotated[str, Field(min_length=1)]

_T = TypeVar("_T")
#: The value's own form picks the alternative, so that a message speaks of that one alone.
OneOrList = Annotated[
    Annotated[_T, Tag("one")] | Annotated[list[_T], Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list | tuple) else "one"),
]

_CLOCK = ("time", "steps", "time_step")
#: The keys that may be lists. The first whose values differ tells the circuits apart.
_VARYING = (*_CLOCK, "repeat", "field", "anisotropy", "coupling", "file", "state")
#: Typed decimals such as 0.3 / 0.1 miss a whole number by rounding only, far less than this.
_ROUNDING = 1e-9


class CircuitSection(Frozen):
    """Give `file`, or describe a spin chain with `qubits` and two of `time`, `steps`, `time_step`.

    The chain's H has Pauli matrices, not spin-½ operators. `state` applies to a file too. A list
    for `file`, `state` or any number but `qubits` makes a [series](job-files.md#a-series), with a
    circuit for each entry. Several lists go in step, and must be equally long.

    Attributes:
        file: an OpenQASM 2, OpenQASM 3 or QPY file.
        time_step: the time of one Trotter step.
        points: what tells a series' circuits apart in tables and plots, such as
            `{time = [0.5, 1]}`. By default it is the key that varies.
    """

    file: OneOrList[Name] | None = None
    state: OneOrList[Name] | None = None
    model: Name | None = None
    qubits: Integer | None = None
    time: OneOrList[Number] | None = None
    steps: OneOrList[Integer] | None = None
    time_step: OneOrList[Number] | None = None
    periodic: StrictBool | None = None
    coupling: OneOrList[Number] | None = None
    anisotropy: OneOrList[Number] | None = None
    field: OneOrList[Number] | None = None
    repeat: OneOrList[Integer] | None = None
    points: Any = None

    @property
    def lists(self) -> dict[str, list[Any]]:
        """The keys that make this a series, with their values."""
        return {key: value for key in _VARYING if isinstance(value := getattr(self, key), list)}

    def circuits(self) -> list[dict[str, Any]]:
        """For each circuit, its `file` and `state`, or the arguments of `trotter_circuit`."""
        given = self.model_dump(exclude_none=True, exclude={"points"})
        lists = self.lists
        count = max(map(len, lists.values()), default=1)
        return [_timed(given | {key: lists[key][k] for key in lists}) for k in range(count)]

    def axis(self) -> tuple[str, list[Any]]:
        """The name of what tells a series' circuits apart, and its value for each."""
        if self.points is not None:
            return next(iter(self.points.items()))
        circuits = self.circuits()
        for key in _VARYING:
            if len(set(values := [each.get(key) for each in circuits])) > 1:
                return key, values
        if len(circuits) == 1:
            key = next(iter(self.lists))
            return key, self.lists[key]
        return "circuit", list(range(len(circuits)))

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        chain = self.model_dump(exclude_none=True, exclude={"file", "state", "points"})
        if self.file is not None and chain:
            raise ValueError(
                f"'file' stands beside '{next(iter(chain))}', which describes a spin chain. "
                "Keep one of them"
            )
        clock = [key for key in _CLOCK if key not in chain]
        missing = ["qubits"] * ("qubits" not in chain) + clock[:-1]
        if self.file is None and missing:
            raise ValueError(
                f"the spin chain lacks '{missing[0]}'. Give 'qubits', 'time' and 'steps', or "
                "'file' for a circuit of your own"
            )
        if not clock:
            raise ValueError("any two of 'time', 'steps' and 'time_step' fix the third. Keep two")
        return self

    @model_validator(mode="after")
    def _one_series(self) -> Self:
        lengths = {key: len(values) for key, values in self.lists.items()}
        if empty := [key for key, length in lengths.items() if not length]:
            raise ValueError(f"'{empty[0]}' is an empty list. Give a value for each circuit")
        if len(set(lengths.values())) > 1:
            told = " and ".join(f"'{key}' has {length}" for key, length in lengths.items())
            raise ValueError(
                f"lists give one value for each circuit of a series, but {told}. Make them equally "
                "long. For all combinations, use [sweep]"
            )
        if self.points is not None and not lengths:
            raise ValueError("'points' goes with a series. Leave it out, or list the circuits")
        count = len(self.circuits())
        if self.points is not None and not _is_axis(self.points, count):
            raise ValueError(
                f"'points' needs a name with {count} numbers or words, one for each circuit. "
                "Write it as in points = {time = [0.5, 1]}"
            )
        return self


def _timed(keys: dict[str, Any]) -> dict[str, Any]:
    """One circuit's keys, with `time` and `steps` in place of `time_step`."""
    if (step := keys.pop("time_step", None)) is None:
        return keys
    if "steps" in keys:
        # 3 × 0.1 is then 0.3, as it would be typed.
        return keys | {"time": float(f"{keys['steps'] * step:.15g}")}
    steps = keys["time"] / step if step else math.inf
    if not 0 <= steps < math.inf or not math.isclose(steps, round(steps), rel_tol=_ROUNDING):
        raise ValueError(
            f"the time {keys['time']:g} is no whole number of steps of {step:g}. Change it, or "
            "give 'steps' in place of 'time'"
        )
    return keys | {"steps": round(steps)}


def _is_axis(points: Any, count: int) -> bool:
    if not isinstance(points, dict) or len(points) != 1:
        return False
    ((name, values),) = points.items()
    if not isinstance(name, str) or not isinstance(values, list) or len(values) != count:
        return False
    numbers = all(type(value) in (int, float) and abs(value) < 1e300 for value in values)
    return numbers or all(isinstance(value, str) for value in values)
