"""Draw the two denoisers for docs/method.md: `python -m docs.tools.schematics`."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, GREEN, GREY, INK, ORANGE

FIGURES = Path(__file__).parents[1] / "figures"
QUBITS = 4
#: Where the noisy circuit ends.
END = 4.6


def _text(panel: Any, x: float, y: float, text: str, **look: Any) -> None:
    style = {"ha": "center", "va": "center", "color": INK, "fontsize": 11, "zorder": 4}
    panel.text(x, y, text, **style | look)


def _box(
    panel: Any, x: float, y: float, colour: str, text: str = "", qubits: int = 1, width: float = 0.7
) -> None:
    """A box centred on x, over the wires from y upwards."""
    corner = (x - width / 2, y - 0.33)
    panel.add_patch(Rectangle(corner, width, qubits - 0.34, color=colour, lw=0, zorder=3))
    _text(panel, x, y + (qubits - 1) / 2, text, color="white")


def _caption(panel: Any, left: float, right: float, text: str, colour: str = INK) -> None:
    panel.plot([left, left, right, right], [-0.55, -0.7, -0.7, -0.55], color=colour, lw=1)
    _text(panel, (left + right) / 2, -0.9, text, color=colour, va="top")


def _noisy_circuit(wires_end: float) -> tuple[Figure, Any]:
    drawing = canvas.figure(3.0, dpi=130)
    panel = drawing.subplots()
    panel.set(xlim=(-0.4, 17.6), ylim=(-1.8, 4.1), aspect="equal")
    panel.set_axis_off()
    panel.hlines(range(QUBITS), 0, wires_end, color=INK, lw=0.8)
    for layer in range(4):
        for qubit in range(layer % 2, QUBITS - 1, 2):
            _box(panel, 0.8 + layer, qubit, BLUE, qubits=2)
    _caption(panel, 0.3, END - 0.3, "noisy circuit $\\tilde C$", BLUE)
    return drawing, panel


def sampled() -> Figure:
    drawing, panel = _noisy_circuit(7.5)
    for x, qubit in ((5.2, 0), (5.2, 2), (6.2, 1)):
        _box(panel, x, qubit, ORANGE, qubits=2)
    for qubit in range(QUBITS):
        _box(panel, 7.5, qubit, GREY)
    _text(panel, 7.5, 3.75, "measure $O$")
    _caption(panel, 4.7, 6.7, "denoiser $\\tilde D$", ORANGE)

    _text(panel, 13.3, 3.75, "In each shot, each channel runs one of two branches")
    _box(panel, 9.6, 1.5, ORANGE, qubits=2)
    _text(panel, 10.7, 2, r"$=\ \eta_0$", fontsize=13)
    panel.hlines([1.5, 2.5], 11.4, 12.8, color=INK, lw=0.8)
    _box(panel, 12.1, 1.5, ORANGE, "$U$", qubits=2)
    _text(panel, 13.5, 2, r"$+\ \eta_1$", fontsize=13)
    for wire in (1.5, 2.5):
        panel.hlines([wire, wire], [14.2, 16.2], [15.0, 17.0], color=INK, lw=0.8)
        panel.hlines([wire - 0.05, wire + 0.05], 15.0, 16.2, color=INK, lw=0.8)
        _box(panel, 14.9, wire, ORANGE, "$M$")
        _box(panel, 16.3, wire, ORANGE, r"$|\psi\rangle$")
    _text(panel, 12.1, 0.9, "unitary,\nsign +", va="top")
    _text(panel, 15.6, 0.9, "measure and prepare,\nsign −", va="top")
    _text(panel, 13.3, -0.8, r"A branch is drawn with probability $\propto|\eta|$. The outcome")
    _text(panel, 13.3, -1.35, r"is weighted by the signs and by $\gamma=\Pi(|\eta_0|+|\eta_1|)$.")
    return drawing


def folded() -> Figure:
    drawing, panel = _noisy_circuit(5.3)
    for qubit in range(QUBITS):
        _box(panel, 5.3, qubit, GREEN, "$b$")
        _text(panel, -0.2, qubit, str(QUBITS - 1 - qubit), color=GREY)
    _text(panel, 7.6, 3.75, "Each shot is measured in one of the bases $b$")
    # From the top wire down. Each string below is read from the basis in the same place.
    for column, basis in enumerate(("ZZZZ", "ZXYZ", "XYXY")):
        for row, letter in enumerate(basis):
            _box(panel, 7.1 + column, QUBITS - 1 - row, GREEN, letter)
    _text(panel, 6.2, 1.5, "$\\in$", fontsize=14)
    _text(panel, 10, 1.5, "…", fontsize=14)
    _caption(panel, 4.8, 10.3, "no further two-qubit gate", GREEN)
    _text(panel, 14.1, 2.7, "In place of $O=Z_1$, measure")
    _text(panel, 14.1, 1.7, r"$c_1 Z_1+c_2 X_1Y_2+c_3 Y_1X_2+\dots$", fontsize=13, color=GREEN)
    fitted = "The strings and the $c$ are fitted, so\nthat this sum after the noisy circuit\n"
    _text(panel, 14.1, 0.8, fitted + "gives $O$ after the ideal one.", va="top", linespacing=1.4)
    return drawing


if __name__ == "__main__":
    for draw in (sampled, folded):
        print(f"Wrote {canvas.save(draw(), FIGURES / f'{draw.__name__}.png')}.")
