"""Figures in one style, made without pyplot or any other global state."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser._util.tables import printable
from pec_denoiser.errors import InputError

BLUE, ORANGE, GREEN, PINK, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8a939b", "#222"
PALE_BLUE = "#c3dff0"
WIDTH = 9.0
_NO_DATE: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


def figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def styled(panel: Any) -> Any:
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(GREY)
    panel.tick_params(which="both", labelsize=9, color=GREY)
    panel.grid(axis="y", color="#eceef0")
    panel.set_axisbelow(True)
    return panel


def literal(text: str, most: int = 28) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return printable(text, most).replace("$", r"\$")


def legend(drawing: Figure, columns: int = 5) -> None:
    """One legend above the panels, with each entry once."""
    entries = {
        label: handle
        for panel in drawing.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    drawing.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )


def require_image(path: Path) -> None:
    if path.suffix.lower()[1:] not in _NO_DATE:
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    require_writable(path)


def rendered(drawing: Figure, kind: str, dpi: int = 150) -> bytes:
    stream = io.BytesIO()
    drawing.savefig(stream, format=kind, dpi=dpi, metadata=_NO_DATE[kind])
    return stream.getvalue()


def save(drawing: Figure, path: Path, dpi: int = 150) -> None:
    require_image(path)
    write_atomically(path, rendered(drawing, path.suffix.lower()[1:], dpi))
