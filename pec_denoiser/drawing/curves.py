"""The values of a series along its circuits. A result comes as its `to_dict` gives it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pec_denoiser._util.long_form import Row, by_observable, is_mitigated, is_series
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, INK, ORANGE, SLANTED, literal
from pec_denoiser.drawing.values import column_of, values, whole_errors

#: Four columns and six rows of panels fill a page. More observables are drawn as maps.
MOST_CURVES = 24
#: An observable this many times larger than most would leave the others pale in a map.
_OUTLYING = 2
_WHOLE = "± 2·√(standard error² + bias²)"


def figure_of(result: Row) -> Figure:
    """The values of one circuit side by side, or those of a series as curves or maps."""
    if not is_series(result):
        return values(result)
    rows = by_observable(result)
    return curves(result, rows) if len(rows) <= MOST_CURVES else _maps(result, rows)


def curves(result: Row, observables: Sequence[Sequence[Row]]) -> Figure:
    """A panel for each of `observables`, which are some of `by_observable(result)`."""
    count, places = len(observables), positions(result)
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    height = {1: 3.8, 2: 2.8, 3: 2.3, 4: 1.75}[columns] * math.ceil(count / columns)
    drawing = canvas.figure(height + 0.6, canvas.WIDTH if count > 1 else 7.0)
    for k, rows in enumerate(observables):
        panel = canvas.styled(drawing.add_subplot(math.ceil(count / columns), columns, k + 1))
        _draw_curve(panel, places, rows, is_mitigated(result), small=columns == 4)
        panel.set_title(literal(rows[0]["label"], 100 // columns), fontsize=10)
        panel.yaxis.set_major_locator(MaxNLocator(4 if columns == 4 else 6))
        mark_points(panel, result, 12 // columns + 1, labelled=k + columns >= count)
    drawing.supylabel("expectation value", fontsize=10)
    canvas.legend(drawing, 3)
    return drawing


def positions(result: Row) -> np.ndarray:
    """Where each circuit stands on the axis: at its point, or at its number if points are words."""
    points = result["points"]["values"]
    return np.arange(len(points)) if _has_words(points) else np.array(points, float)


def _has_words(points: Sequence[Any]) -> bool:
    return any(isinstance(point, str) for point in points)


def mark_points(panel: Any, result: Row, most: int, *, labelled: bool = True) -> None:
    """Span the horizontal axis over all circuits, with about `most` ticks."""
    points, places = result["points"]["values"], positions(result)
    margin = 0.06 * np.ptp(places) or 0.5
    panel.set_xlim(places.min() - margin, places.max() + margin)
    if _has_words(points):
        _name_ticks(panel, points, 2 * most)
    else:
        whole = bool(np.all(places % 1 == 0))
        ticks = MaxNLocator(most, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        panel.xaxis.set_major_locator(ticks)
    panel.tick_params(labelbottom=labelled)
    panel.set_xlabel(literal(result["points"]["name"], 60) if labelled else "")


def _name_ticks(panel: Any, points: Sequence[Any], most: int) -> None:
    """Write the points under the circuits' numbers."""
    step = math.ceil(len(points) / most)
    # Paths differ at their ends.
    words = [str(p) if isinstance(p, str) else f"{p:.4g}" for p in points[::step]]
    texts = [literal(word if len(word) <= 18 else "…" + word[-17:]) for word in words]
    slant = SLANTED if max(map(len, texts)) > 4 else {}
    panel.set_xticks(range(0, len(points), step), texts, **slant)


def _draw_curve(
    panel: Any, places: np.ndarray, rows: Sequence[Row], mitigated: bool, *, small: bool
) -> None:
    rows = sorted(rows, key=lambda row: places[row["circuit"]])
    along = places[column_of(rows, "circuit")]
    marks = {"markersize": 2.5 if small or len(rows) > 25 else 4, "lw": 0.9}
    if "ideal" in rows[0]:
        panel.plot(along, column_of(rows, "ideal"), "_-", color=INK, lw=0.8, label="ideal")
    if mitigated:
        look = {"color": ORANGE, "alpha": 0.45, "label": "noisy ± standard error", **marks}
        panel.errorbar(along, column_of(rows, "raw"), column_of(rows, "raw_std"), fmt="s--", **look)
    panel.errorbar(
        along,
        column_of(rows, "value"),
        whole_errors(rows),
        fmt="o" if "ideal" in rows[0] else "o-",
        color=BLUE if mitigated else ORANGE,
        capsize=0 if small or len(rows) > 25 else 2,
        label=f"{'mitigated' if mitigated else 'noisy'} {_WHOLE}",
        zorder=3,
        **marks,
    )


def _maps(result: Row, observables: Sequence[Sequence[Row]]) -> Figure:
    """Values and errors as colours, in a row for each observable and a column for each circuit."""
    points, count = result["points"]["values"], len(observables)
    keys = {"ideal": "ideal"} if "ideal" in observables[0][0] else {}
    keys |= {"noisy": "raw", "mitigated": "value"} if is_mitigated(result) else {"noisy": "value"}
    tables = np.full((len(keys) + 1, count, len(points)), np.nan)
    for k, rows in enumerate(observables):
        columns = [*(column_of(rows, key) for key in keys.values()), whole_errors(rows)]
        tables[:, k, column_of(rows, "circuit")] = columns
    drawing = canvas.figure(min(2.2 + 0.1 * count, 8.0))
    panels = drawing.subplots(1, len(tables), sharey=True)
    # A few large sums among Paulis, such as an energy, pass the end of the scale and do not set it.
    sizes = np.nanmax(np.abs(tables[:-1]), axis=(0, 2))
    usual = sizes <= _OUTLYING * max(np.median(sizes), 1)
    largest = sizes[usual].max() or 1
    signed = canvas.shades("RdBu_r", 0, -largest, largest)
    errors = canvas.shades("Purples", 0, 0, np.nanmax(tables[-1, usual]) or 1)
    for panel, title, table in zip(panels, [*keys, "whole error"], tables, strict=True):
        scale = errors if panel is panels[-1] else signed
        panel.imshow(table, scale.cmap, scale.norm, aspect="auto", interpolation="none")
        _name_ticks(panel, points, 5)
        panel.set_xlabel(literal(result["points"]["name"]))
        panel.set_title(title, fontsize=10)
        panel.tick_params(length=0, labelsize=8)
        panel.spines[:].set_visible(False)
    step = math.ceil(count / 40)
    labels = [literal(rows[0]["label"], 22) for rows in observables[::step]]
    panels[0].set_yticks(range(0, count, step), labels)
    below = {"location": "bottom", "pad": 0.02, "extend": "neither" if usual.all() else "both"}
    wide = 12 * len(keys)
    canvas.colour_bar(drawing, signed, "expectation value", ax=panels[:-1], aspect=wide, **below)
    canvas.colour_bar(drawing, errors, _WHOLE[2:], ax=panels[-1], aspect=12, **below)
    return drawing
