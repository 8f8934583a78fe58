"""A drawing of one Trotter step and the denoiser that is fitted for it."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.drawing.canvas import BLUE, ORANGE, SKY, panels
from pec_denoiser.paper.data import Case, FigureData
from pec_denoiser.paper.sizes import P, Size


def sketch(data: FigureData, size: Size) -> Figure:
    """The bonds are read from the real circuit and its denoiser."""
    case = Case(size.qubits, 1.0, 1, P, 1)
    gates = [step.qubits for step in read_steps(case.circuit())]
    channels = data.denoisers([case])[case].walls[0].bonds
    figure, (panel,) = panels(1, 1, size=(5.2, 2.9))
    end = _bricks(panel, case.qubits, gates, 0, SKY, "ideal circuit $C$")
    panel.text(end + 0.5, (case.qubits - 1) / 2, "≈", fontsize=22, ha="center", va="center")
    end = _bricks(panel, case.qubits, gates, end + 1, BLUE, r"noisy circuit $\tilde C$")
    end = _bricks(panel, case.qubits, channels, end, ORANGE, r"denoiser $\tilde D$")
    panel.set(xlim=(-0.1, end + 0.1), ylim=(-2, case.qubits - 0.2))
    panel.set_axis_off()
    return figure


def _bricks(
    panel: Any, width: int, bonds: Sequence[Sequence[int]], left: float, colour: str, name: str
) -> float:
    """Draw gates from `left` on, each as early as it can run, and return where they end."""
    depths = [0] * width
    for first, second in bonds:
        depth = max(depths[first], depths[second])
        depths[first] = depths[second] = depth + 1
        low, high = sorted((first, second))
        # The bond that closes the ring leaves at one edge and comes back at the other.
        spans = [(low - 0.3, 1.6)] if high - low == 1 else [(-0.7, 1.0), (high - 0.3, 1.0)]
        for bottom, height in spans:
            panel.add_patch(
                Rectangle((left + depth + 0.2, bottom), 0.6, height, color=colour, zorder=3)
            )
    right = left + max(depths)
    panel.hlines(range(width), left, right, color="black", lw=0.7)
    panel.text((left + right) / 2, -1.6, name, ha="center", va="baseline")
    return right
