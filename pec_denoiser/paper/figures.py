"""The figures of arXiv:2302.05457 and its supplement, drawn from our own numbers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from pec_denoiser import analysis
from pec_denoiser._util.files import require_writable, write_atomically
from pec_denoiser._util.tables import csv_text
from pec_denoiser.analysis.limits import require_room
from pec_denoiser.drawing.canvas import BLUE, COLOURS, MARKERS, ORANGE, legend, panels, save
from pec_denoiser.errors import InputError, suggestion
from pec_denoiser.paper.data import Case, FigureData
from pec_denoiser.paper.sizes import P, Size
from pec_denoiser.paper.sketch import sketch
from pec_denoiser.report.plots import draw_spectrum

_CZZ = "$C^{zz}$"
_DEPTHS = (1, 2, 4, 6, 8)
Numbers = Mapping[Case, Any]


def _style(case: Case) -> dict[str, Any]:
    """A depth looks the same in every figure."""
    if not case.p:
        return {"label": "ideal", "color": "black", "ls": "--", "lw": 1.2, "zorder": 5}
    if not case.depth:
        return {"label": "no denoiser", "color": ORANGE, "marker": "x", "ms": 4, "lw": 1.1}
    index = _DEPTHS.index(case.depth) if case.depth in _DEPTHS else case.depth % 5
    look = {"color": COLOURS[index], "marker": MARKERS[index], "ms": 3.5, "lw": 1.1}
    return {"label": f"depth {case.depth}"} | look


def _family(case: Case, depths: Sequence[int], *, ideal: bool = True) -> list[Case]:
    denoised = [case._replace(depth=depth) for depth in depths]
    return [*([case.ideal] if ideal else []), case.noisy, *denoised]


def _grid(size: Size, *, ideal: bool = True) -> list[Case]:
    cases = (Case(size.qubits, time, steps, P, 0) for steps in size.steps for time in size.times)
    return [member for case in cases for member in _family(case, size.depths, ideal=ideal)]


def _curves(panel: Any, numbers: Numbers, cases: Sequence[Case], across: str) -> None:
    """One curve for each depth among `cases`, against their field `across`."""
    for key in dict.fromkeys((case.depth, bool(case.p)) for case in cases):
        curve = [case for case in cases if (case.depth, bool(case.p)) == key]
        values = [np.ravel(numbers[case])[0] for case in curve]
        panel.plot([getattr(case, across) for case in curve], values, **_style(curve[0]))


def _over_time(
    axes: Sequence[Any], size: Size, numbers: Numbers, cases: Sequence[Case], **labels: str
) -> None:
    for panel, steps in zip(axes, size.steps, strict=True):
        _curves(panel, numbers, [case for case in cases if case.steps == steps], "time")
        panel.set(title=f"{steps} steps", xlabel="t", **labels)
        panel.label_outer()


def _finished(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, fontsize=11)
    legend(figure, columns=1)
    return figure


def _rings(size: Size) -> str:
    moved = f", denoisers fitted on {size.qubits}" if size.wide != size.qubits else ""
    return f"{size.wide} qubits{moved}"


def _both(size: Size) -> str:
    if size.wide == size.qubits:
        return f"{size.qubits} qubits"
    return f"ε on {size.qubits} qubits and {_CZZ} on {size.wide}"


def _gammas(data: FigureData, cases: Sequence[Case]) -> dict[Case, float]:
    gammas = {case: fitted.gamma for case, fitted in data.denoisers(cases).items()}
    for case in cases:
        data.note("gamma", case, [gammas[case]])
    return gammas


def _gatewise(case: Case) -> float:
    """γ of inverting each gate's noise by itself: (15/f − 7)/8 a gate, at Pauli fidelity f."""
    fidelity = 1 - 16 * case.p / 15
    return ((15 / fidelity - 7) / 8) ** case.circuit().num_nonlocal_gates()


def distance(data: FigureData, size: Size) -> Figure:
    count = len(size.steps)
    figure, axes = panels(2 * count, count, size=(2.6, 2.5), sharex=True, sharey="row")
    noisy, every = _grid(size, ideal=False), _grid(size)
    _over_time(axes[:count], size, data.values("epsilon", noisy), noisy, ylabel="ε", yscale="log")
    _over_time(axes[count:], size, data.values("czz", every, size.wide), every, ylabel=_CZZ)
    for panel in axes[count:]:
        panel.set_title("")
    return _finished(figure, f"{_both(size)}, p = {P}")


def depth(data: FigureData, size: Size) -> Figure:
    figure, (left, right) = panels(2, 2)
    bare, *cases = _family(Case(size.qubits, 1.0, size.focus, P, 0), size.deep, ideal=False)
    epsilons, gammas = data.values("epsilon", [bare, *cases]), _gammas(data, cases)
    look = {"color": BLUE, "marker": "o", "label": "denoised"}
    for panel, numbers, name in ((left, epsilons, "ε"), (right, gammas, "γ")):
        values = [float(np.ravel(numbers[case])[0]) for case in cases]
        panel.plot(size.deep, values, **look)
        for place in zip(size.deep, values, strict=True):
            text = f"{place[1]:.3g}" if place[1] < 1000 else f"{place[1]:,.0f}"
            shift = (4, 5) if panel is left else (7, -3)
            panel.annotate(text, place, shift, textcoords="offset points", fontsize=8)
        panel.set(xlabel="depth", ylabel=name, yscale="log", xticks=size.deep)
        panel.margins(0.16, 0.12)
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")
    left.axhline(epsilons[bare][0], color=ORANGE, label="no denoiser")
    right.axhline(_gatewise(bare), color="grey", ls=":", label="gate-wise PEC")
    return _finished(figure, f"{size.qubits} qubits, {size.focus} steps, t = 1, p = {P}")


def _fronts(maps: Sequence[np.ndarray], times: Sequence[float], title: str) -> Figure:
    """The ideal, noisy and denoised OTOC, with one row of cells for each time."""
    figure, axes = panels(3, 3, size=(2.9, 2.9), sharey=True)
    low = min(0.0, *(values.min() for values in maps))
    high = max(values.max() for values in maps)
    for panel, values, name in zip(axes, maps, ("ideal", "no denoiser", "denoised"), strict=True):
        image = panel.imshow(
            values, origin="lower", aspect="auto", vmin=low, vmax=high, cmap="magma"
        )
        panel.set(title=name, xlabel="qubit")
        panel.grid(False)
        panel.set_yticks(range(len(times)), [f"{time:g}" for time in times])
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel("t")
    figure.colorbar(image, ax=axes, label="OTOC")
    return _finished(figure, title)


def otoc(data: FigureData, size: Size) -> Figure:
    families = [_family(Case(size.qubits, time, size.focus, P, 0), [2]) for time in size.times]
    found = data.values("otoc", [case for family in families for case in family], size.wide)
    maps = [np.array([found[case][0] for case in kind]) for kind in zip(*families, strict=True)]
    return _fronts(maps, size.times, f"{_rings(size)}, {size.focus} steps, depth 2, p = {P}")


def stacking_otoc(data: FigureData, size: Size) -> Figure:
    cases, count = _family(Case(size.qubits, 2.0, size.focus, P, 0), [2]), size.stack // 2
    found = data.values("otoc", cases, size.wide, count)
    title = f"Stacked blocks of t = 2: {_rings(size)}, {size.focus} steps, depth 2, p = {P}"
    return _fronts([found[case] for case in cases], [2 * n + 2 for n in range(count)], title)


def stacking(data: FigureData, size: Size) -> Figure:
    """Rows for the paper's fits, for fits with conserved quantities, and for the errors of both."""
    count = len(size.steps)
    figure, axes = panels(3 * count, count, size=(2.6, 2.3), sharey="row")
    times = np.arange(1, size.stack + 1)
    for column, steps in enumerate(size.steps):
        *rows, below = axes[column::count]
        ideal, bare, *plain = _family(Case(size.qubits, 1.0, steps, P, 0), size.deep)
        kept = [case._replace(conserved=True) for case in plain]
        found = data.values("czz", [ideal, bare, *plain, *kept], size.wide, size.stack)
        errors = {case: np.sqrt(np.mean((found[case] - found[ideal]) ** 2)) for case in found}
        # A stack can run away. The lowest panel shows how far.
        limits = min(found[ideal].min(), 0) - 0.02, 1.4 * found[ideal].max()
        kinds = ((plain, "ε alone", ":", "none"), (kept, "with conserved", "-", "grey"))
        for panel, (cases, name, line, fill) in zip(rows, kinds, strict=True):
            for case in (ideal, bare, *cases):
                panel.plot(times, found[case], **_style(case) | {"ms": 2.5})
            panel.set(xlabel="t", ylabel="" if column else f"{_CZZ}, {name}", ylim=limits)
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5]))
            look = {"color": "grey", "ls": line, "marker": "o", "ms": 4, "mfc": fill, "label": name}
            below.plot(size.deep, [errors[case] for case in cases], **look)
        rows[0].set_title(f"{steps} steps a block")
        below.axhline(errors[bare], color=ORANGE, lw=1.1)
        below.set(xlabel="depth", ylabel="" if column else "rms error", xticks=size.deep)
        below.set_yscale("log")
    return _finished(figure, f"Stacked blocks of t = 1: {_rings(size)}, p = {P}")


def noise(data: FigureData, size: Size) -> Figure:
    counts = sorted({max(size.noise_steps // 2, 1), size.noise_steps})
    figure, axes = panels(2 * len(counts), 2, size=(3.6, 2.6), sharex=True)
    for left, right, steps in zip(axes[::2], axes[1::2], counts, strict=True):
        bare = [Case(size.qubits, 1.0, steps, p, 0) for p in size.noise_levels]
        cases = [member for case in bare for member in _family(case, size.depths, ideal=False)]
        epsilons = data.values("epsilon", cases)
        correlators = data.values("czz", [bare[0].ideal, *cases], size.wide)
        right.axhline(correlators[bare[0].ideal][0], **_style(bare[0].ideal))
        _curves(left, epsilons, cases, "p")
        _curves(right, correlators, cases, "p")
        levels = np.array(size.noise_levels)
        lowest = epsilons[bare[0]._replace(depth=max(size.depths))][0]
        left.plot(levels, lowest / 3 * (levels / levels[0]) ** 2, ":", color="grey", label="∝ p²")
        left.set(title=f"{steps} steps", ylabel="ε", xscale="log", yscale="log")
        right.set(title=f"{steps} steps", ylabel=_CZZ, xscale="log")
    for panel in axes[-2:]:
        panel.set_xlabel("p")
    return _finished(figure, f"{_both(size)}, t = 1")


def spectra(data: FigureData, size: Size, p: float) -> Figure:
    figure, axes = panels(3, 3, size=(2.9, 3.1))
    case = Case(size.small, 1.0, size.noise_steps, p, size.small_depth)
    found = data.values("spectrum", [case.ideal, case.noisy, case])
    alone = data.values("denoiser-spectrum", [case])[case]
    ideal, noisy, denoised = (found[kind] @ [1, 1j] for kind in (case.ideal, case.noisy, case))
    draw_spectrum(axes[0], "no denoiser", noisy, ideal)
    draw_spectrum(axes[1], "the denoiser", alone @ [1, 1j], None)
    draw_spectrum(axes[2], "denoised", denoised, ideal)
    title = f"{size.small} qubits, {case.steps} steps, t = 1, depth {case.depth}, p = {p}"
    return _finished(figure, f"{title}; blue ticks are the ideal eigenvalues")


def entropy(data: FigureData, size: Size) -> Figure:
    figure, (panel,) = panels(1, 1, size=(5.2, 3.0))
    cases = [
        Case(size.small, 2.0, size.noise_steps, p, size.small_depth) for p in size.noise_levels
    ]
    both = [*(case.noisy for case in cases), *cases]
    found = data.values("entropy", [cases[0].ideal, *both])
    alone = data.values("denoiser-entropy", cases)
    panel.axhline(found[cases[0].ideal][0], **_style(cases[0].ideal))
    _curves(panel, found, both, "p")
    values = [alone[case][0] for case in cases]
    panel.plot(size.noise_levels, values, "v-", color=BLUE, ms=3.5, lw=1.1, label="the denoiser")
    panel.set(xlabel="p", ylabel="half-chain entropy", xscale="log")
    return _finished(figure, f"{size.small} qubits, {size.noise_steps} steps, t = 2")


def alphas(data: FigureData, size: Size) -> Figure:
    count = len(size.steps)
    figure, axes = panels(2 * count, count, size=(2.6, 2.3), sharex=True, sharey="row")
    shades = dict(
        zip(size.times, colormaps["viridis_r"](np.linspace(0.05, 1, len(size.times))), strict=True)
    )
    deepest, edges = max(size.deep), np.linspace(-np.pi / 4, np.pi / 4, 42)
    for index, panel in enumerate(axes):
        layers, steps = (2, deepest)[index // count], size.steps[index % count]
        times = size.times if layers in size.depths else (1.0,)
        cases = [Case(size.qubits, time, steps, P, layers) for time in times]
        fitted = data.denoisers(cases)
        angles = [analysis.distributions(fitted[case]).alphas for case in cases]
        for case, values in zip(cases, angles, strict=True):
            data.note("alpha", case, values)
        names = [f"t = {time:g}" for time in times]
        panel.hist(angles, edges, stacked=True, color=[shades[t] for t in times], label=names)
        panel.set(title=f"{steps} steps, depth {layers}", xlabel="α", ylabel="channels")
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.set_xticks(np.pi / 8 * np.arange(-2, 3), ["−π/4", "−π/8", "0", "π/8", "π/4"])
        panel.label_outer()
    return _finished(figure, f"The angles of exp(−iαZZ): {size.qubits} qubits, p = {P}")


def gamma(data: FigureData, size: Size) -> Figure:
    figure, axes = panels(len(size.steps), 5, size=(2.6, 2.7), sharey=True)
    cases = [case for case in _grid(size) if case.depth]
    _over_time(axes, size, _gammas(data, cases), cases, ylabel="γ", yscale="log")
    for panel, steps in zip(axes, size.steps, strict=True):
        bound = _gatewise(Case(size.qubits, 1.0, steps, P, 0))
        panel.axhline(bound, color="grey", ls=":", label="gate-wise PEC")
    return _finished(figure, f"Sampling overhead: {size.qubits} qubits, p = {P}")


def domain_wall(data: FigureData, size: Size) -> Figure:
    figure, axes = panels(len(size.steps), 5, size=(2.6, 2.7), sharey=True)
    cases = _grid(size)
    _over_time(axes, size, data.values("domain-wall", cases, size.wide), cases, ylabel="$Z^{dw}$")
    return _finished(figure, f"Domain-wall magnetisation: {_rings(size)}, p = {P}")


#: In the paper's order. `depth` is our own.
FIGURES: dict[str, Callable[[FigureData, Size], Figure]] = {
    "circuit": sketch,
    "distance": distance,
    "otoc": otoc,
    "spectra": partial(spectra, p=0.0046),
    "noise": noise,
    "spectra-strong": partial(spectra, p=0.036),
    "entropy": entropy,
    "stacking-otoc": stacking_otoc,
    "stacking": stacking,
    "alphas": alphas,
    "gamma": gamma,
    "domain-wall": domain_wall,
    "depth": depth,
}
_WIDE = {"distance", "otoc", "noise", "stacking-otoc", "stacking", "domain-wall"}


def draw(folder: Path, size: Size, only: Sequence[str] = ()) -> Iterator[Path]:
    """Write each figure with a CSV file of its numbers, and yield the picture's path."""
    for name in only:
        if name not in FIGURES:
            raise InputError(f"There is no figure '{name}'. {suggestion(name, FIGURES)}")
    names, remedy = list(dict.fromkeys(only or FIGURES)), "Use --size quick"
    if _WIDE.intersection(names):
        require_room("otoc", size.wide, remedy)
    if {"spectra", "spectra-strong", "entropy"}.intersection(names):
        require_room("spectrum", size.small, remedy)
    require_writable(folder / f"{names[0]}.png")
    data = FigureData(folder / "cache", size.starts)
    for name in names:
        data.rows.clear()
        figure = FIGURES[name](data, size)
        if data.rows:
            write_atomically(folder / f"{name}.csv", csv_text(data.rows))
        yield save(figure, folder / f"{name}.png")
