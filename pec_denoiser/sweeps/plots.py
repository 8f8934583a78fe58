"""A sweep's results against one of its axes, with a curve for each value of the others."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pec_denoiser._util.tables import text_of
from pec_denoiser.drawing.canvas import COLOURS, MARKERS, legend, literal, panels, save
from pec_denoiser.sweeps.points import Row

#: The line styles of the columns that are drawn for comparison.
_BESIDE = ("x:", "+--")
# What stays legible in one picture; the CSV file has the rest.
_MOST_PANELS = 12
_MOST_NAMED_CURVES = 14


class _Plot(NamedTuple):
    """A column, its error bars, and the columns that it is drawn beside with their names."""

    column: str
    title: str
    error: str | None = None
    beside: tuple[tuple[str, str], ...] = ()
    positive: bool = True


_GAMMA = _Plot("gamma", "γ")
_PLOTS = {
    "fit": [_Plot("epsilon", "ε", "epsilon_error", (("epsilon_before", "no denoiser"),)), _GAMMA],
    "plan": [
        _Plot("bias", "predicted bias"),
        _Plot("std", "predicted standard error"),
        _Plot("shots", "shots"),
        _GAMMA,
    ],
    "run": [
        _Plot("value", "value ± standard error", "std", (("raw", "raw"),), False),
        _Plot("bias", "predicted bias"),
        _GAMMA,
    ],
    "analyse": [_Plot("denoised", "value", None, (("noisy", "noisy"), ("ideal", "ideal")), False)],
}


def write_plots(
    folder: Path, task: str, axes: Mapping[str, Sequence[Any]], rows: Sequence[Row]
) -> list[Path]:
    """Draw the task's plots, and remove those that an earlier sweep left in `folder`."""
    across = max(axes, key=lambda key: (_numbers(axes[key]) and len(axes[key]) > 1, len(axes[key])))
    written = []
    for plot in _PLOTS[task]:
        filled = [row for row in rows if plot.column in row]
        if filled:
            written.append(save(_draw(plot, across, axes, filled), folder / f"{plot.column}.png"))
    for stale in {folder / f"{p.column}.png" for some in _PLOTS.values() for p in some}:
        if stale not in written:
            stale.unlink(missing_ok=True)
    return written


def _draw(
    plot: _Plot, across: str, axes: Mapping[str, Sequence[Any]], rows: Sequence[Row]
) -> Figure:
    others = [key for key in axes if key != across and len(axes[key]) > 1]
    labels = list(dict.fromkeys(row.get("label", "") for row in rows))
    size = (4.0, 3.0) if len(labels) > 1 else (6.0, 3.8)
    figure, drawn = panels(min(len(labels), _MOST_PANELS), 3, size=size)
    if len(labels) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(labels)}; sweep.csv has all")

    def name(row: Row) -> str:
        return ", ".join(f"{key.split('.')[-1]} = {text_of(row[key]):.30}" for key in others)

    values, names = axes[across], list(dict.fromkeys(map(name, rows)))
    numeric = _numbers(values)

    def position(row: Row) -> float:
        return row[across] if numeric else values.index(row[across])

    for panel, label in zip(drawn, labels, strict=False):
        shown = sorted((row for row in rows if row.get("label", "") == label), key=position)
        for index, curve in enumerate(names):
            style = {"color": COLOURS[index % len(COLOURS)], "lw": 1.2}
            for order, (column, _) in enumerate(plot.beside):
                known = [row for row in shown if name(row) == curve]
                # What is the same for all curves, such as the ideal value, belongs to none.
                common = len({(position(row), row[column]) for row in shown}) <= len(known)
                xs, ys = [position(row) for row in known], [row[column] for row in known]
                panel.plot(xs, ys, _BESIDE[order], **style | ({"color": "grey"} if common else {}))
            known = [row for row in shown if name(row) == curve and row[plot.column] is not None]
            title = literal(curve or "with the denoiser", 200)
            panel.errorbar(
                [position(row) for row in known],
                [row[plot.column] for row in known],
                [row[plot.error] for row in known] if plot.error else None,
                marker=MARKERS[index // len(COLOURS) % len(MARKERS)],
                ms=4,
                ls="-" if numeric else "",
                label=title if index < _MOST_NAMED_CURVES else None,
                **style,
            )
        for order, (_, title) in enumerate(plot.beside):
            panel.plot([], [], _BESIDE[order], color="grey", lw=1.2, label=title)
        panel.set(xlabel=literal(across, 40), ylabel=plot.title, title=literal(label, 40))
        columns = (plot.column, *(column for column, _ in plot.beside))
        if plot.positive and _spans_decades([row[c] for row in shown for c in columns]):
            panel.set_yscale("log")
        if numeric and _spans_decades(values) and _geometric(values):
            panel.set_xscale("log")
        if not numeric:
            panel.set_xticks(range(len(values)), [literal(text_of(v), 20) for v in values])
        elif len(values) <= 6:
            panel.set_xticks(values, [f"{value:g}" for value in values])
            panel.xaxis.set_minor_locator(NullLocator())
    legend(figure, columns=1)
    return figure


def _numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _spans_decades(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= 10 * min(values)


def _geometric(values: Sequence[float]) -> bool:
    """Whether the middle value is nearer the geometric than the arithmetic mean of the ends."""
    low, middle, high = min(values), sorted(values)[len(values) // 2], max(values)
    return abs(middle - (low * high) ** 0.5) < abs(middle - (low + high) / 2)
