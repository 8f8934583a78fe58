"""The values of one circuit, side by side. A result comes as its `to_dict` gives it."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pec_denoiser._util.long_form import Row
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, INK, ORANGE, PALE_BLUE, SLANTED, literal

#: With more observables than this in a panel, error bars are too small to read.
_CROWDED = 16
#: How far a mitigated value stands to the right of its place, and the noisy one to the left.
_SHIFT = 0.16
_WHOLE = "whole error, ± 2·√(standard error² + bias²)"


def values(result: Row) -> Figure:
    """Noisy and mitigated values, with the standard error, the bias and the whole error.

    A second row of panels magnifies the errors: around the ideal values, if the result has them.
    """
    rows = result["observables"]
    paulis = [row for row in rows if re.fullmatch(r"[IXYZixyz][IXYZixyz\d *_]*", row["label"])]
    sums = [row for row in rows if row not in paulis]
    # Single Paulis share the scale from −1 to 1. A sum has a scale of its own.
    groups = [[row] for row in sums] if len(sums) <= 4 else [sums]
    groups = [[row] for row in rows] if len(rows) <= 4 else [paulis] * bool(paulis) + groups
    crowded = max(map(len, groups)) > _CROWDED
    compared = "ideal" in rows[0]
    magnified = crowded or compared
    drawing = canvas.figure(5.4 if magnified else 3.8, canvas.WIDTH if len(rows) > 2 else 7.0)
    panels = drawing.subplots(
        1 + magnified,
        len(groups),
        squeeze=False,
        sharex="col",
        width_ratios=[min(len(group), 10) + 0.6 for group in groups],
        height_ratios=[2, 1][: 1 + magnified],
    )
    for column, group in zip(panels.T, groups, strict=True):
        _draw_values(canvas.styled(column[0]), group, result["method"] != "none")
        if compared:
            _draw_differences(canvas.styled(column[1]), group, result["method"] != "none")
        elif crowded:
            _draw_errors(canvas.styled(column[1]), group)
        step = math.ceil(len(group) / 20)
        labels = [literal(row["label"], 22) for row in group[::step]]
        slanted = sum(map(len, labels)) > 90 / len(groups) and len(labels) > 1
        style = SLANTED if slanted else {}
        column[-1].set_xticks(range(0, len(group), step), labels, **style)
        column[-1].set_xlim(-0.6, len(group) - 0.4)
    panels[0, 0].set_ylabel("expectation value")
    if magnified:
        panels[1, 0].set_ylabel("estimate − ideal,\n± whole error" if compared else "error")
    canvas.legend(drawing, 3 if len(rows) > 2 else 2)
    return drawing


def column_of(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def whole_errors(rows: Sequence[Row]) -> np.ndarray:
    """2·√(std² + bias²), which covers the ideal value 19 times in 20 if both errors are normal."""
    return 2 * np.hypot(column_of(rows, "std"), column_of(rows, "bias"))


def _draw_values(panel: Any, rows: Sequence[Row], mitigated: bool) -> None:
    places, found, biases = np.arange(len(rows)), column_of(rows, "value"), column_of(rows, "bias")
    crowded = len(rows) > _CROWDED
    shift = _SHIFT * (mitigated and not crowded)
    marks = {"markersize": 2.5 if crowded else 5, "capsize": 0 if crowded else 3, "lw": 1.2}
    panel.use_sticky_edges = False
    panel.margins(y=0.1)
    band = {"color": PALE_BLUE, "label": "± predicted bias"}
    panel.bar(places + shift, 2 * biases, 0.8 if crowded else 0.26, found - biases, **band)
    whole = whole_errors(rows)
    look = {"color": BLUE if mitigated else ORANGE, "lw": 0.8, "label": _WHOLE}
    panel.vlines(places + shift, found - whole, found + whole, **look)
    noisy = (places - shift, column_of(rows, "raw"), column_of(rows, "raw_std"))
    panel.errorbar(*noisy, fmt="s", color=ORANGE, label="noisy ± standard error", **marks)
    if mitigated:
        label = "mitigated ± standard error"
        stds = column_of(rows, "std")
        panel.errorbar(places + shift, found, stds, fmt="o", color=BLUE, label=label, **marks)
    if "ideal" in rows[0]:
        ideal = column_of(rows, "ideal")
        panel.hlines(ideal, places - 0.4, places + 0.4, color=INK, lw=1, label="ideal", zorder=3)


def _draw_differences(panel: Any, rows: Sequence[Row], mitigated: bool) -> None:
    crowded = len(rows) > _CROWDED
    places = np.arange(len(rows)) + _SHIFT * (mitigated and not crowded)
    differences = column_of(rows, "value") - column_of(rows, "ideal")
    panel.axhline(0, color=INK, lw=1)
    panel.errorbar(
        places,
        differences,
        whole_errors(rows),
        fmt="o" if mitigated else "s",
        color=BLUE if mitigated else ORANGE,
        markersize=2.5 if crowded else 5,
        lw=0.8,
    )


def _draw_errors(panel: Any, rows: Sequence[Row]) -> None:
    places = np.arange(len(rows))
    panel.bar(places, column_of(rows, "bias"), 0.8, color=PALE_BLUE)
    panel.plot(places, column_of(rows, "std"), "_", color=BLUE, label="standard error")
    panel.set_ylim(0, 1.15 * max(max(row["std"], row["bias"], 1e-12) for row in rows))
