"""The report's tables of a series' circuits, and of the parts of the error."""

from collections import defaultdict
from typing import Any

from pec_denoiser._util.long_form import Row, by_circuit, by_observable, is_series, point_texts
from pec_denoiser._util.tables import Grid, count_text, factor, printable, small
from pec_denoiser.estimation.estimation import Estimation


def with_parts(result: Row) -> dict[str, Any]:
    """A result's dict with the `parts` of its error in each row."""
    budget = result["error_budget"]
    rows = [
        row | {"parts": {name: part[k] for name, part in budget.items()}}
        for k, row in enumerate(result["observables"])
    ]
    return {**result, "observables": rows}


def parts_grid(result: Row) -> Grid:
    """A row for each observable. In a series it is that of the circuit with its largest error."""
    series, lines = is_series(result), []
    axis, points = point_texts(result) if series else ("", [])
    for rows in by_observable(result):
        worst = max(rows, key=lambda row: row["std"] ** 2 + row["bias"] ** 2)
        where = [points[worst["circuit"]]] if series else []
        lines.append([printable(worst["label"]), *where, *map(small, worst["parts"].values())])
    names = [name.replace("_", " ") for name in result["error_budget"]]
    return Grid(["observable", *[axis] * series, *names], lines)


def circuits_grid(result: Row, estimation: Estimation) -> Grid:
    """A row for each circuit of a series, with the shots that it got and its worst figures."""
    experiment, shots = estimation.experiment, defaultdict[int, float](float)
    for group, number in zip(experiment.groups, experiment.group_shots(), strict=True):
        shots[group.circuit] += 0 if group.calibrates else number
    axis, points = point_texts(result)
    named = axis != "circuit"
    lines = [
        [
            str(k),
            *[points[k]] * named,
            estimation.methods[k],
            count_text(shots[k]),
            *(small(max(row[key] for row in rows)) for key in ("std", "bias")),
            factor(max(row["gamma"] for row in rows)),
        ]
        for k, rows in enumerate(by_circuit(result))
    ]
    worst = ["largest std", "largest bias", "largest γ"]
    return Grid(["circuit", *[axis] * named, "method", "shots", *worst], lines)
