"""Figures in one style, made without pyplot or any other global state."""

import io
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser._util.tables import printable
from pec_denoiser.errors import InputError

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
BLUE, GREEN, _, PINK, SKY, ORANGE, _ = COLOURS
PALE_BLUE, GREY, INK = "#c3dff0", "#8a939b", "#222"
MARKERS = "osD^v"
#: For tick labels that are too long to stand side by side.
SLANTED = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
#: In inches; at 96 pixels an inch, the column of the HTML report.
WIDTH = 9.0
#: Without a date in it, the same figure gives the same file.
_NO_DATE: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


class _Showable(Figure):
    """A figure that a notebook or a window can show, although pyplot did not make it."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it as `pyplot.show` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=cast("type[Figure]", lambda **_: self))
        pyplot.show()


def figure(height: float, width: float = WIDTH, dpi: int = 150) -> Figure:
    return _Showable((width, height), dpi=dpi, layout="constrained")


def plot(height: float, width: float = WIDTH) -> tuple[Figure, Any]:
    """A figure with one panel."""
    drawing = figure(height, width)
    return drawing, styled(drawing.subplots())


def panels(
    count: int, columns: int, *, size: tuple[float, float] = (3.6, 2.9), **options: Any
) -> tuple[Figure, list[Any]]:
    """`count` panels of `size` inches, at most `columns` abreast, and room for title and legend."""
    columns = min(columns, count)
    rows = -(-count // columns)
    drawing = figure(size[1] * rows + 0.3, size[0] * columns + 1.2, dpi=110)
    axes = list(np.ravel(drawing.subplots(rows, columns, squeeze=False, **options)))
    for spare in axes[count:]:
        spare.remove()
    return drawing, [styled(panel) for panel in axes[:count]]


def styled(panel: Any) -> Any:
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(GREY)
    panel.tick_params(which="both", labelsize=9, color=GREY)
    panel.grid(axis="y", color="#eceef0")
    panel.set_axisbelow(True)
    return panel


def shades(colours: str, palest: float, low: float, high: float) -> ScalarMappable:
    """Values from `low` to `high` on one of Matplotlib's maps, without its palest part."""
    kept = LinearSegmentedColormap.from_list("", colormaps[colours](np.linspace(palest, 1, 8)))
    return ScalarMappable(Normalize(low, high), kept)


def colour_bar(drawing: Figure, scale: ScalarMappable, name: str, **options: Any) -> None:
    bar = drawing.colorbar(scale, **options)
    bar.set_label(name, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.ax.spines[:].set_visible(False)


def literal(text: str, most: int = 28) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return printable(text, most).replace("$", r"\$")


def legend(drawing: Figure, columns: int = 5) -> None:
    """One legend with each entry once: above the panels, or beside them if it has one column."""
    entries = {
        label: handle
        for panel in drawing.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    place = "outside right center" if columns == 1 else "outside upper center"
    look: dict[str, Any] = {"loc": place, "ncols": columns, "frameon": False, "fontsize": 9}
    if entries:
        drawing.legend(entries.values(), entries.keys(), **look)


def require_image(path: Path) -> None:
    if path.suffix.lower()[1:] not in _NO_DATE:
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    require_writable(path)


def rendered(drawing: Figure, kind: str) -> bytes:
    stream = io.BytesIO()
    drawing.savefig(stream, format=kind, dpi="figure", metadata=_NO_DATE[kind])
    return stream.getvalue()


def save(drawing: Figure, path: Path) -> Path:
    require_image(path)
    write_atomically(path, rendered(drawing, path.suffix.lower()[1:]))
    return path
