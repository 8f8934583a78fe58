"""A calibration in pictures: published against learned errors on the chip, and the check."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.sparse.csgraph import shortest_path

from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, GREY, INK

#: Steps of stress majorisation. A heavy-hex lattice has unfolded after about a hundred.
_LAYOUT_STEPS = 200


def _positions(width: int, couplers: np.ndarray) -> np.ndarray:
    """Points whose distances are close to the numbers of couplers between their qubits."""
    linked = np.zeros((width, width))
    linked[couplers[:, 0], couplers[:, 1]] = 1
    steps = shortest_path(linked, directed=False)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() + 1
    # Classical scaling gives the start. The jitter parts branches that it puts on one another.
    centring = np.eye(width) - 1 / width
    sizes, axes = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    points = np.random.default_rng(0).normal(0, 0.01, (width, 2))
    points[:, :width] += (axes * np.sqrt(sizes.clip(0)))[:, ::-1][:, :2]
    weights = (steps > 0) / np.maximum(steps, 1) ** 2
    for _ in range(_LAYOUT_STEPS if width > 1 else 0):
        apart = points[:, None] - points
        stretch = steps / np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
        wanted = np.einsum("ij,ijk->ik", weights, points + stretch[..., None] * apart)
        points = (points + wanted / weights.sum(axis=1, keepdims=True)) / 2
    return points * (1 if points[0, 0] <= points[-1, 0] else -1)


def chip(calibration: Calibration, coupled: Sequence[Sequence[int]]) -> Figure:
    """The qubits and their couplers twice, shaded by the published and by the learned errors."""
    qubits, found = calibration.qubits, calibration.gate_errors
    couplers = np.array(coupled, int).reshape(-1, 2)
    pairs = np.array([[qubits.index(q) for q in pair] for pair in found], int).reshape(-1, 2)
    gates = np.reshape(list(found.values()), (-1, 2))
    readouts = np.array(list(calibration.readout_errors.values()))
    points = _positions(len(qubits), couplers)
    low, high = points.min(axis=0) - 0.5, points.max(axis=0) + 0.5
    # Long chips stand above one another, and others side by side.
    across, up = high - low
    rows = 2 if across > 2.5 * up else 1
    inches = min(0.8, canvas.WIDTH * 0.48 * rows / across, 6 / up)
    drawing = canvas.figure(rows * (inches * up + 0.4) + 0.8)
    panels = drawing.subplots(rows, 3 - rows)
    links = canvas.shades("Blues", 0.15, 0, gates.max(initial=1e-3))
    discs = canvas.shades("Oranges", 0.15, 0, readouts.max(initial=1e-3))
    size = min(40 * inches, 24)
    for column, (panel, title) in enumerate(zip(panels, ("published", "learned"), strict=True)):
        panel.add_collection(LineCollection(list(points[couplers]), colors=GREY, linewidths=0.6))
        shades = links.to_rgba(gates[:, column])
        panel.add_collection(LineCollection(list(points[pairs]), colors=shades, lw=size / 2.5))
        panel.scatter(*points.T, size**2, discs.to_rgba(readouts[:, column]), zorder=3, lw=0)
        for qubit, (x, y), shade in zip(qubits, points, readouts[:, column], strict=True):
            ink = "white" if shade > 0.55 * readouts.max(initial=1e-3) else INK
            panel.text(x, y, qubit, ha="center", va="center", fontsize=size * 0.42, color=ink)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    bars = [(links, "gate error")] * bool(found) + [(discs, "preparation and readout error")]
    height = drawing.get_figheight()
    drawing.set_layout_engine("constrained", rect=(0, 0.7 / height, 1, 1 - 0.7 / height))
    for place, (scale, name) in enumerate(bars):
        left = 0.58 - 0.25 * len(bars) + 0.5 * place
        axes = drawing.add_axes((left, 0.5 / height, 0.34, 0.12 / height))
        ticks = {"ticks": MaxNLocator(5), "format": PercentFormatter(1)}
        canvas.colour_bar(drawing, scale, name, cax=axes, orientation="horizontal", **ticks)
    return drawing


def check(calibration: Calibration) -> Figure:
    """Measured against predicted values of the circuits that were kept out of the fit."""
    predicted, measured, errors = calibration.check
    (drawing, panel), crowded = canvas.plot(3.6, 5.0), len(predicted) > 60
    look = {"markersize": 2 if crowded else 4, "lw": 0.3 if crowded else 1, "color": BLUE}
    panel.errorbar(predicted, measured, errors, fmt="o", **look)
    panel.axline((predicted[0], predicted[0]), slope=1, color=INK, lw=1)
    panel.set(xlabel="predicted by the learned model", ylabel="measured ± standard error")
    return drawing
