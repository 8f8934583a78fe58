"""What the plots of sweeps and of the paper's figures share. No global state is touched."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pec_denoiser.report import canvas

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
MARKERS = "osD^v"


def panels(
    count: int, columns: int, *, size: tuple[float, float] = (3.6, 2.9), **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels of `size` inches, at most `columns` of them abreast."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((size[0] * columns + 1.2, size[1] * rows + 0.3), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False, **options)))
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes[:count]


def legend(figure: Figure) -> None:
    """One legend beside the panels, with each label once."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries.keys(), loc="outside right center", frameon=False, fontsize=9
        )


def draw_spectrum(panel: Any, title: str, values: np.ndarray, ideal: np.ndarray | None) -> None:
    """Eigenvalues in the complex plane, with the ideal ones as ticks on the unit circle."""
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panel.plot(circle.real, circle.imag, color="black", lw=0.6)
    if ideal is not None:
        ticks = np.outer([1.06, 1.14], np.unique(np.round(ideal, 6)))
        panel.plot(ticks.real, ticks.imag, color=COLOURS[0], lw=0.5)
    size = 9 if len(values) <= 256 else 2
    panel.scatter(values.real, values.imag, s=size, color=COLOURS[5], linewidths=0, zorder=3)
    panel.set_aspect("equal", adjustable="datalim")
    panel.set(title=title, xlabel="Re λ", ylabel="Im λ")


def save(figure: Figure, path: Path) -> Path:
    """Write the format that the name asks for, at the lower resolution of many-panel figures."""
    canvas.save(figure, path, dpi=110)
    return path
