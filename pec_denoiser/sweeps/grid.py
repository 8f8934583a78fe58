"""The grid of a sweep: which job keys vary, and which point starts from which."""

from __future__ import annotations

import copy
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.io.schema import spelling

TASKS = ("fit", "plan", "run", "analyse")
#: Every point's circuit is built and checked before the first is computed.
MAX_POINTS = 10_000
#: Keys that change no bond of the denoiser, so that a fit can start from its neighbour's
#: parameters (a warm start). The first of these that is swept is used.
_SMOOTH = (
    "circuit.time",
    "backend.depolarizing",
    "circuit.anisotropy",
    "circuit.field",
    "circuit.coupling",
    "circuit.steps",
)
#: A chain of warm starts begins afresh after this many points. That keeps a poor minimum from
#: spreading down the whole axis, and leaves points to run side by side.
CHAIN = 4

#: A point of the grid: for each axis, the position of its value.
GridIndex = tuple[int, ...]


@dataclass(frozen=True)
class SweepGrid:
    """A job's content without its [sweep] table, and what that table and the command line ask."""

    base: dict[str, Any]
    axes: dict[str, list[Any]]
    task: str
    warm: bool
    quantities: list[str] | None

    @classmethod
    def read(cls, content: dict[str, Any], overrides: Mapping[str, Any]) -> SweepGrid:
        """The grid of a job's [sweep] table, with the axes and settings of `overrides` on top."""
        base = dict(content)
        table = base.pop("sweep", {})
        if not isinstance(table, dict):
            raise InputError("'sweep' must be a table: [sweep], then lines like seed = [1, 2].")
        axes = dict(_dotted(table)) | dict(_dotted(overrides))
        task, warm = axes.pop("task", None), axes.pop("warm", True)
        quantities = axes.pop("quantities", None)
        if task is None:
            task = "analyse" if quantities is not None or "stack" in axes else "fit"
        task = "analyse" if task == "analyze" else task
        if task not in TASKS:
            raise InputError(f"A sweep has no task {task!r}. {suggestion(str(task), TASKS)}")
        if not isinstance(warm, bool):
            raise InputError(f"'warm' in [sweep] is {warm!r}. Write true or false.")
        if task != "analyse" and (quantities is not None or "stack" in axes):
            raise InputError(
                "'stack' and 'quantities' belong to the task \"analyse\". To stack a block in a "
                "run, name its table in [denoiser] and sweep circuit.repeat."
            )
        _check(axes)
        return cls(base, axes, task, warm, quantities)

    @property
    def places(self) -> list[GridIndex]:
        """Each point as one index for each axis. The last axis runs fastest."""
        return list(itertools.product(*(range(len(values)) for values in self.axes.values())))

    def values(self, place: GridIndex) -> dict[str, Any]:
        return {key: values[k] for (key, values), k in zip(self.axes.items(), place, strict=True)}

    def content(self, place: GridIndex) -> dict[str, Any]:
        """The job of one point."""
        content = copy.deepcopy(self.base)
        for key, value in self.values(place).items():
            if key == "stack":
                continue
            *tables, name = key.split(".")
            where = content
            for table in tables:
                where = where.setdefault(table, {})
                if not isinstance(where, dict):
                    raise InputError(
                        f"Cannot sweep '{key}': '{table}' is no table. Name a key like "
                        "circuit.time."
                    )
            where[name] = value
        return content

    @property
    def _warm_axis(self) -> int | None:
        varying = [key for key in _SMOOTH if len(self.axes.get(key, ())) > 1]
        return list(self.axes).index(varying[0]) if varying and self.warm else None

    def wave(self, place: GridIndex) -> int:
        """How many warm starts lead up to a point. Points of one wave are independent."""
        return 0 if self._warm_axis is None else place[self._warm_axis] % CHAIN

    def parent(self, place: GridIndex) -> GridIndex | None:
        """The neighbour whose denoiser a point starts from. The grid alone decides it."""
        if not self.wave(place):
            return None
        return tuple(k - (axis == self._warm_axis) for axis, k in enumerate(place))


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Flat keys such as `circuit.time`, which TOML nests, with plain lists of plain values."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{spelling(key)}.")
        elif isinstance(value, list | tuple | range | np.ndarray):
            _require_size(len(value))
            plain = [item.tolist() if isinstance(item, np.generic) else item for item in value]
            yield prefix + spelling(key), plain
        elif value is not None:
            yield prefix + spelling(key), value


def read_axis(text: str) -> tuple[str, list[Any]]:
    """The key and the values in a word such as `circuit.time=0.5,1,2`."""
    key, equals, rest = (part.strip() for part in text.partition("="))
    key = spelling(key)
    if not (key and equals and rest):
        raise InputError(f"Cannot read --set '{text}'. Write it like circuit.time=0.5,1,2.")
    if key in ("task", "warm", "quantities"):
        raise InputError(f"'{key}' cannot be swept. Use --task, --cold or --quantity.")
    words = [word.strip() for word in rest.split(",")]
    values = _literal(f"[{rest}]")
    # A bit string such as 1100 is text, although it reads as a number.
    if key == "circuit.state":
        values = [word.strip("\"'") for word in words]
    elif not isinstance(values, list):
        values = [_literal(word) for word in words]
    if key == "estimate.observables":
        values = [value if isinstance(value, list) else [value] for value in values]
    return key, values


def _literal(text: str) -> Any:
    """A TOML value, a number such as .5, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def _require_size(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"The grid has {count:,} points, over {MAX_POINTS:,}. Split the sweep.")


def _check(axes: dict[str, Any]) -> None:
    if not axes:
        raise InputError(
            "Nothing is swept. Add a [sweep] table with a line like circuit.time = [0.5, 1], or "
            "pass --set circuit.time=0.5,1."
        )
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"'{key}' in [sweep] is {values!r}. Give a list of its values.")
        if key.split(".")[-1] == "cluster":
            raise InputError("The cluster changes no result and cannot be swept. Set it once.")
    _require_size(math.prod(map(len, axes.values())))
    for key, values in axes.items():
        for index, value in enumerate(values):
            if value in values[:index]:
                raise InputError(f"'{key}' takes the value {value!r} twice. List it once.")
