"""Reading the `to_dict` of a result or a plan, whose rows are one circuit's or a whole series'."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pec_denoiser._util.tables import printable
from pec_denoiser.errors import InputError, suggestion

Row = Mapping[str, Any]


def is_series(content: Row) -> bool:
    return bool(content.get("points"))


def is_mitigated(result: Row) -> bool:
    return bool(result["method"] != "none")


def by_observable(content: Row) -> list[list[Row]]:
    """The rows of each observable. An Estimator's circuits need not all have the same ones."""
    curves: dict[tuple[str, int], list[Row]] = defaultdict(list)
    seen: Counter[tuple[int, str]] = Counter()
    for row in content["observables"]:
        place = row.get("circuit", 0), row["label"]
        curves[row["label"], seen[place]].append(row)
        seen[place] += 1
    return list(curves.values())


def by_circuit(content: Row) -> list[list[Row]]:
    """The rows of each circuit of a series."""
    found: list[list[Row]] = [[] for _ in content["points"]["values"]]
    for row in content["observables"]:
        found[row["circuit"]].append(row)
    return found


def point_texts(content: Row) -> tuple[str, list[str]]:
    """The name of what tells a series' circuits apart, and its values, as a table shows them."""
    points = content["points"]
    texts = [printable(v) if isinstance(v, str) else f"{v:.10g}" for v in points["values"]]
    return printable(points["name"]), texts


def as_series(content: Row, places: Sequence[tuple[int, str]]) -> dict[str, Any]:
    """The flat content of an Estimator's run, with each row's circuit and label from `places`."""
    rows = zip(content["observables"], places, strict=True)
    return {
        **content,
        "observables": [row | {"circuit": k, "label": label} for row, (k, label) in rows],
        "points": {"name": "circuit", "values": list(range(places[-1][0] + 1))},
    }


def only(result: Row, wanted: Any) -> dict[str, Any]:
    """The result for some observables, each named by its label or its index."""
    observables, rows = by_observable(result), []
    labels = [each[0]["label"] for each in observables]
    for key in wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]:
        is_index = isinstance(key, int | np.integer) and not isinstance(key, bool)
        if isinstance(key, str) and key in labels:
            rows += observables[labels.index(key)]
        elif is_index and -len(labels) <= key < len(labels):
            rows += observables[key]
        else:
            advice = suggestion(key, labels) if isinstance(key, str) else ""
            raise InputError(
                f"The result has no observable {key!r:.60}. Give one of its labels, or an index "
                f"below {len(labels)}. {advice}".rstrip()
            )
    if not rows:
        raise InputError("The list of observables is empty. Give at least one, or None for all.")
    return {**result, "observables": rows}


def along(result: Row, points: Any, name: str | None) -> Row:
    """A series' result with other points, or another name for them. None keeps what it has."""
    if points is None and name is None:
        return result
    if not is_series(result):
        raise InputError("`x` and `xlabel` are for a list of circuits. Leave them out.")
    stored, count = result["points"], len(result["points"]["values"])
    values = np.array(stored["values"] if points is None else points, object)
    words = all(isinstance(value, str) for value in values.flat)
    numbers = all(isinstance(value, Real) and math.isfinite(value) for value in values.flat)
    if values.shape != (count,) or not (words or numbers):
        raise InputError(
            f"`x` is {points!r:.60}. Give {count:,} finite numbers or words, one for each circuit."
        )
    label = name if name is not None else stored["name"] if points is None else ""
    return {**result, "points": {"name": str(label), "values": values.tolist()}}
