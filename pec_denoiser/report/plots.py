"""Plots of errors, fits and costs. A plan comes as its `to_dict` gives it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from pec_denoiser._util.long_form import Row
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, GREEN, GREY, INK, ORANGE, PINK, literal
from pec_denoiser.drawing.values import column_of
from pec_denoiser.result import Result

_METHOD_COLOURS = {"none": ORANGE, "folded": BLUE, "sampled": GREEN}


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
        stds, biases = (column_of(method["observables"], key)[:, None] for key in ("std", "bias"))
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
