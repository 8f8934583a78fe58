"""Plots of values, errors and costs. Results and plans come as their `to_dict` gives them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from pec_denoiser.report import canvas
from pec_denoiser.report.canvas import BLUE, GREEN, GREY, INK, ORANGE, PALE_BLUE, PINK, literal
from pec_denoiser.result import Result

Row = Mapping[str, Any]
#: With more observables than this in a panel, error bars are too small to read.
_CROWDED = 16
#: How far a mitigated value stands to the right of its place, and the noisy one to the left.
_SHIFT = 0.16
_WHOLE = "whole error, ± 2·√(standard error² + bias²)"
_METHOD_COLOURS = {"none": ORANGE, "folded": BLUE, "sampled": GREEN}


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
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        column[-1].set_xticks(range(0, len(group), step), labels, **style)
        column[-1].set_xlim(-0.6, len(group) - 0.4)
    panels[0, 0].set_ylabel("expectation value")
    if magnified:
        panels[1, 0].set_ylabel("estimate − ideal,\n± whole error" if compared else "error")
    canvas.legend(drawing, 3 if len(rows) > 2 else 2)
    return drawing


def _column(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def _whole_errors(rows: Sequence[Row]) -> np.ndarray:
    """2·√(std² + bias²), which covers the ideal value 19 times in 20 if both errors are normal."""
    return 2 * np.hypot(_column(rows, "std"), _column(rows, "bias"))


def _draw_values(panel: Any, rows: Sequence[Row], mitigated: bool) -> None:
    places, found, biases = np.arange(len(rows)), _column(rows, "value"), _column(rows, "bias")
    crowded = len(rows) > _CROWDED
    shift = _SHIFT * (mitigated and not crowded)
    marks = {"markersize": 2.5 if crowded else 5, "capsize": 0 if crowded else 3, "lw": 1.2}
    panel.use_sticky_edges = False
    panel.margins(y=0.1)
    band = {"color": PALE_BLUE, "label": "± predicted bias"}
    panel.bar(places + shift, 2 * biases, 0.8 if crowded else 0.26, found - biases, **band)
    whole = _whole_errors(rows)
    look = {"color": BLUE if mitigated else ORANGE, "lw": 0.8, "label": _WHOLE}
    panel.vlines(places + shift, found - whole, found + whole, **look)
    noisy = (places - shift, _column(rows, "raw"), _column(rows, "raw_std"))
    panel.errorbar(*noisy, fmt="s", color=ORANGE, label="noisy ± standard error", **marks)
    if mitigated:
        label = "mitigated ± standard error"
        stds = _column(rows, "std")
        panel.errorbar(places + shift, found, stds, fmt="o", color=BLUE, label=label, **marks)
    if "ideal" in rows[0]:
        ideal = _column(rows, "ideal")
        panel.hlines(ideal, places - 0.4, places + 0.4, color=INK, lw=1, label="ideal", zorder=3)


def _draw_differences(panel: Any, rows: Sequence[Row], mitigated: bool) -> None:
    crowded = len(rows) > _CROWDED
    places = np.arange(len(rows)) + _SHIFT * (mitigated and not crowded)
    differences = _column(rows, "value") - _column(rows, "ideal")
    panel.axhline(0, color=INK, lw=1)
    panel.errorbar(
        places,
        differences,
        _whole_errors(rows),
        fmt="o" if mitigated else "s",
        color=BLUE if mitigated else ORANGE,
        markersize=2.5 if crowded else 5,
        lw=0.8,
    )


def _draw_errors(panel: Any, rows: Sequence[Row]) -> None:
    places = np.arange(len(rows))
    panel.bar(places, _column(rows, "bias"), 0.8, color=PALE_BLUE)
    panel.plot(places, _column(rows, "std"), "_", color=BLUE, label="standard error")
    panel.set_ylim(0, 1.15 * max(max(row["std"], row["bias"], 1e-12) for row in rows))


def convergence(results: Sequence[Result], ideal: Sequence[float | None]) -> Figure:
    """A panel for each observable of `results`, which are parts of one run in order of size."""
    final, count = results[-1], len(ideal)
    columns = 2 if count == 4 else count
    drawing = canvas.figure(0.5 + 2.6 * (count // columns), canvas.WIDTH if count > 1 else 7.0)
    panels = drawing.subplots(count // columns, columns, squeeze=False, sharex=True)
    shots = [result.shots for result in results]
    for k, panel in enumerate(map(canvas.styled, panels.flat)):
        found, stds = np.array([(result.values[k], result.stds[k]) for result in results]).T
        panel.fill_between(
            shots,
            found - stds,
            found + stds,
            color=BLUE,
            alpha=0.15,
            lw=0,
            label="± standard error",
        )
        if final.method != "none":
            panel.axhline(final.raw_values[k], color=ORANGE, ls="--", lw=1.2, label="noisy")
        panel.plot(shots, found, "o-", color=BLUE, markersize=3, lw=1.2, label="estimate")
        if ideal[k] is not None:
            panel.axhline(ideal[k], color=INK, lw=1, label="ideal")
        panel.set_xscale("log")
        if shots[-1] < 100 * shots[0]:
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set_title(literal(final.labels[k]), fontsize=10)
    for panel in panels[-1]:
        panel.set_xlabel("shots")
    canvas.legend(drawing)
    return drawing


def history(losses: Sequence[float], objective: str) -> Figure:
    """The objective of a fit, step by step."""
    drawing, panel = canvas.plot(2.7, 7.0)
    marker = "o" if len(losses) < 40 else ""
    panel.plot(range(1, len(losses) + 1), losses, color=BLUE, marker=marker, markersize=3.5)
    if min(losses) > 0 and max(losses) > 10 * min(losses):
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    name = "ε on the fit's probes" if objective == "frobenius" else "relative bias² + variance"
    panel.set(xlabel="recorded step of the fit", ylabel=name)
    return drawing


def forecast(plan: Row) -> Figure:
    """Each method's predicted error against the shots, at its worst observable."""
    planned = max(plan["shots"], 1)
    shots = np.geomspace(max(planned / 1e3, min(planned, 100)), planned * 1e3, 121)
    drawing, panel = _error_against_shots("predicted error, with bias")
    seen: list[str] = []
    for method in (plan, *plan["alternatives"]):
        stds, biases = (_column(method["observables"], key)[:, None] for key in ("std", "bias"))
        errors = np.hypot(biases, stds * np.sqrt(planned / shots)).max(axis=0)
        panel.plot(
            shots,
            np.maximum(errors, 1e-12),
            color=_METHOD_COLOURS.get(method["method"], PINK),
            ls=("-", "--", "-.")[seen.count(method["method"]) % 3],
            lw=2.6 if method is plan else 1.3,
            label=literal(method["description"], 44) + (" (chosen)" if method is plan else ""),
        )
        seen.append(method["method"])
    # One hopeless method must not flatten all the others.
    lowest, highest = panel.get_ylim()
    starts = sorted(line.get_ydata()[0] for line in panel.lines)
    ends = [line.get_ydata()[-1] for line in panel.lines]
    panel.set_ylim(max(lowest, min(ends) / 2), min(highest, 30 * starts[len(starts) // 2 - 1]))
    panel.axvline(planned, color=GREY, ls=":", label=f"planned: {plan['shots']:,} shots")
    canvas.legend(drawing, 3)
    return drawing


def bound(found: Row) -> Figure:
    """Hoeffding's tolerance against the shots, with and without the factor γ."""
    planned = float(found["shots"])
    shots = np.geomspace(max(planned / 1e3, 1), planned * 1e3, 61)
    tolerances = found["tolerance"] * np.sqrt(planned / shots)
    drawing, panel = _error_against_shots(f"tolerance at confidence {found['confidence']:g}")
    panel.plot(shots, tolerances, color=BLUE, lw=2.6, label=f"γ = {found['gamma']:g}")
    panel.plot(shots, tolerances / found["gamma"], color=ORANGE, lw=1.3, label="γ = 1")
    panel.axvline(planned, color=GREY, ls=":", label=f"{planned:,.0f} shots")
    canvas.legend(drawing)
    return drawing


def _error_against_shots(name: str) -> tuple[Figure, Any]:
    drawing, panel = canvas.plot(4.0)
    panel.set(xscale="log", yscale="log", xlabel="shots", ylabel=name)
    panel.xaxis.set_major_locator(LogLocator(numticks=12))
    panel.margins(x=0)
    return drawing, panel


def draw_spectrum(panel: Any, title: str, values: np.ndarray, ideal: np.ndarray | None) -> None:
    """Eigenvalues in the complex plane, with the ideal ones as ticks on the unit circle."""
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panel.plot(circle.real, circle.imag, color="black", lw=0.6)
    if ideal is not None:
        ticks = np.outer([1.06, 1.14], np.unique(np.round(ideal, 6)))
        panel.plot(ticks.real, ticks.imag, color=BLUE, lw=0.5)
    size = 9 if len(values) <= 256 else 2
    panel.scatter(values.real, values.imag, s=size, color=ORANGE, linewidths=0, zorder=3)
    panel.set_aspect("equal", adjustable="datalim")
    panel.set(title=title, xlabel="Re λ", ylabel="Im λ")
