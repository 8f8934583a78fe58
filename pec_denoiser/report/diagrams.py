"""Drawings of a denoiser on its qubits, and of a circuit that ran."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import ScalarFormatter
from qiskit import QuantumCircuit

from pec_denoiser.denoisers.table import WallRecord
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.canvas import BLUE, GREY, INK, ORANGE, PALE_BLUE, literal
from pec_denoiser.operators.paulis import PauliSum

# What stays legible at the page's width: half layers, wires, and columns of gates.
MOST_LAYERS = 16
MOST_WIRES = 12
_MOST_COLUMNS = 44


def _on_qubits(qubits: Sequence[int], height: float, scale: Any, name: str) -> tuple[Figure, Any]:
    """A panel with the qubits along it, and the colour bar of `scale` beside it."""
    drawing = canvas.figure(height, canvas.WIDTH if len(qubits) > 4 else 6.0)
    panel, step = drawing.subplots(), math.ceil(len(qubits) / 25)
    panel.set_xticks(range(0, len(qubits), step), map(str, qubits[::step]))
    panel.set_xlabel("qubit")
    panel.set_xlim(-0.5, len(qubits) - 0.5)
    panel.tick_params(length=0, labelsize=9)
    panel.spines[:].set_visible(False)
    look = {"pad": 0.02, "aspect": 4 * height + 4, "format": ScalarFormatter(useOffset=False)}
    canvas.colour_bar(drawing, scale, name, ax=panel, **look)
    return drawing, panel


def wall(stored: WallRecord, qubits: Sequence[int]) -> Figure:
    """A sampled denoiser: a row for each half layer, and a link for each channel, by its γ."""
    layers, width = stored.half_layers[:MOST_LAYERS], len(qubits)
    gammas = [[sum(map(abs, channel.eta)) for channel in layer] for layer in layers]
    scale = canvas.shades("Blues", 0.3, 1, max(1.001, *map(max, gammas)))
    drawing, panel = _on_qubits(qubits, 0.9 + 0.75 * len(layers), scale, "γ of the channel")
    thick, along = float(np.clip(260 / width, 2.5, 13)), np.linspace(0, 1, 40)
    panel.vlines(range(width), -0.7, len(layers) - 0.5, color="#dfe3e6", lw=0.8, zorder=0)
    for row, layer in enumerate(layers):
        for channel, gamma in zip(layer, gammas[row], strict=True):
            low, high = sorted(channel.qubits)
            # A link between distant qubits arches over those in between.
            rise = (high - low > 1) * (0.3 + 0.25 * (high - low) / width)
            path = (low + (high - low) * along, row - rise * np.sin(np.pi * along) ** 0.4)
            colour = scale.to_rgba(np.array(gamma))
            line = thick / 3 if rise else thick
            panel.plot(*path, color=colour, lw=line, solid_capstyle="round")
            panel.plot([low, high], [row, row], "o", color=colour, ms=thick, mew=0)
            panel.plot([low, high], [row, row], "o", color="white", ms=thick / 2.6, mew=0)
            if width <= 16:
                spot = (low + 0.5 * (not rise), row + 0.3)
                panel.text(*spot, f"{gamma:.3f}", ha="center", va="center", fontsize=8, color=INK)
    panel.set_yticks(range(len(layers)), [str(row + 1) for row in range(len(layers))])
    panel.set(ylim=(len(layers) - 0.5, -0.7), ylabel="half layer")
    return drawing


def windows(operators: Sequence[tuple[str, PauliSum, PauliSum]], qubits: Sequence[int]) -> Figure:
    """A folded denoiser: how much of each observable's correction acts on each qubit.

    Args:
        operators: each observable's label, its operator, and the one that is measured in its place.
    """
    width, count = len(qubits), len(operators)
    sizes, dots = np.zeros((count, width)), []
    for row, (_, wanted, measured) in enumerate(operators):
        change = PauliSum.total([measured, wanted.scaled(-1)], width)
        sizes[row] = np.sqrt(change.coefficients**2 @ (change.letters > 0)) / (wanted.norm or 1)
        dots += [(qubit, row) for qubit in wanted.support]
    scale = canvas.shades("Blues", 0.3, 0, sizes.max() or 1)
    height = max(min(1.2 + 0.36 * count, 6.5), 2.0)
    drawing, panel = _on_qubits(qubits, height, scale, "relative correction")
    edges, fine = (np.arange(width + 1) - 0.5, np.arange(count + 1) - 0.5), max(sizes.shape) > 30
    look = {"cmap": scale.cmap, "norm": scale.norm, "edgecolors": "none" if fine else "white"}
    panel.pcolormesh(*edges, np.ma.masked_equal(sizes, 0), rasterized=fine, **look)
    dot, step = float(np.clip(150 / max(sizes.shape), 1.5, 6)), math.ceil(count / 25)
    panel.plot(*np.reshape(dots, (-1, 2)).T, "o", color="white", mec=INK, mew=dot / 8, ms=dot)
    panel.set_yticks(range(0, count, step), [literal(label) for label, *_ in operators[::step]])
    panel.set_ylim(count - 0.5, -0.5)
    return drawing


class _Box(NamedTuple):
    column: int
    name: str
    qubits: tuple[int, ...]


def wires_of(example: QuantumCircuit) -> range:
    """The qubits to draw: all, or those around the first measurement inside the denoiser."""
    width = example.num_qubits
    inner = [item for item in example.data if item.name.startswith("measure")][:-width]
    centre = example.find_bit(inner[0].qubits[0]).index if inner else 0
    first = max(min(centre - MOST_WIRES // 2, width - MOST_WIRES), 0)
    return range(first, min(first + MOST_WIRES, width))


def _stretches(example: QuantumCircuit, wires: range) -> list[list[_Box]]:
    """The gates on `wires` between one barrier and the next, each in the first free column."""
    stretches: list[list[_Box]] = [[]]
    free = dict.fromkeys(wires, 0)
    for item in example.data:
        qubits = tuple(example.find_bit(qubit).index for qubit in item.qubits)
        crossed = [wire for wire in wires if min(qubits) <= wire <= max(qubits)]
        if item.name == "barrier":
            stretches.append([])
            free = dict.fromkeys(wires, 0)
        elif item.name != "delay" and any(qubit in wires for qubit in qubits):
            column = max(free[wire] for wire in crossed)
            free.update(dict.fromkeys(crossed, column + 1))
            stretches[-1].append(_Box(column, item.name, qubits))
    return [stretches[0], *(stretch for stretch in stretches[1:] if stretch)]


def circuit(example: QuantumCircuit, qubits: Sequence[int], *, twirled: bool = False) -> Figure:
    """The user's circuit as one block, and after it gate by gate what was added.

    Twirls lie within the user's circuit, so a `twirled` one is drawn from its first gate.
    """
    wires = wires_of(example)
    first, *added = _stretches(example, wires)
    added = [first, *added] if twirled and first else added
    start = 0.8 if twirled else 4.2
    lengths = [1 + max(box.column for box in stretch) for stretch in added]
    left_out = False
    while sum(lengths) > _MOST_COLUMNS and len(added) > 2:
        del added[-2], lengths[-2]
        left_out = True
    span = start + sum(lengths) + 0.4 * len(added) + 3.4 * left_out
    cell = min(0.36, 12.5 / span)
    drawing = canvas.figure(cell * len(wires) + 0.2, cell * span + 0.6)
    panel = drawing.subplots()
    panel.hlines(wires, 0, span - 1, color=GREY, lw=0.8, zorder=0)
    if not twirled:
        _block(panel, 0.4, wires, "circuit", cell)
    for index, (stretch, length) in enumerate(zip(added, lengths, strict=True)):
        if left_out and index == len(added) - 1:
            _block(panel, start - 0.3, wires, "…", cell)
            start += 3.4
        panel.vlines(start - 0.7, wires[0] - 0.5, wires[-1] + 0.5, color=GREY, lw=0.6, ls=":")
        for box in stretch:
            _gate(panel, start + box.column, box, wires, cell)
        start += length + 0.4
    panel.set_yticks(wires, [str(qubits[wire]) for wire in wires])
    panel.set(xticks=[], xlim=(0, span - 0.6), ylim=(wires[-1] + 0.6, wires[0] - 0.6))
    panel.tick_params(length=0, labelsize=25 * cell)
    panel.spines[:].set_visible(False)
    return drawing


def _block(panel: Any, left: float, wires: range, text: str, cell: float) -> None:
    panel.add_patch(Rectangle((left, wires[0] - 0.4), 2.7, len(wires) - 0.2, fc="#e6e9ec", ec=GREY))
    middle = (wires[0] + wires[-1]) / 2
    panel.text(left + 1.35, middle, text, ha="center", va="center", fontsize=28 * cell, color=INK)


def _gate(panel: Any, x: float, box: _Box, wires: range, cell: float) -> None:
    name = box.name.removesuffix("_2")
    text = {"measure": "M", "reset": "|0>", "if_else": "if", "unitary": "U"}.get(name, name)
    pair, classical = len(box.qubits) == 2, name in ("measure", "reset", "if_else")
    face, ink = (BLUE, "white") if pair else (ORANGE, "white") if classical else (PALE_BLUE, INK)
    if pair:
        ends = np.clip(box.qubits, wires[0] - 0.6, wires[-1] + 0.6)
        panel.plot([x, x], ends, color=BLUE, lw=1.4, zorder=1)
    for qubit in (qubit for qubit in box.qubits if qubit in wires):
        panel.add_patch(Rectangle((x - 0.42, qubit - 0.36), 0.84, 0.72, fc=face, lw=0, zorder=2))
        panel.text(x, qubit, text[:3], ha="center", va="center", fontsize=23 * cell, color=ink)
