"""An analysis as a table, as JSON, and as a plot."""

from pathlib import Path
from typing import Any

import numpy as np

from pec_denoiser._util.tables import Grid, as_text, printable
from pec_denoiser.analysis import distributions
from pec_denoiser.analysis.comparison import Comparison
from pec_denoiser.analysis.parameters import Distributions
from pec_denoiser.drawing.canvas import BLUE, panels, save
from pec_denoiser.errors import InputError
from pec_denoiser.report.plots import draw_spectrum


def _channels(found: Comparison) -> Distributions | None:
    if found.denoiser is None or found.denoiser.method != "sampled":
        return None
    channels = distributions(found.denoiser)
    return channels if len(channels.alphas) else None


def to_dict(found: Comparison, stack: int) -> dict[str, Any]:
    """Eigenvalues are pairs of a real and an imaginary part; γ is that of one block."""
    content: dict[str, Any] = {"stack": stack, "quantities": [row._asdict() for row in found.rows]}
    if found.denoiser is not None:
        content |= {"method": found.denoiser.method, "gamma": found.denoiser.gamma}
    if (channels := _channels(found)) is not None:
        content["channels"] = {name: array.tolist() for name, array in channels._asdict().items()}
    if found.spectra:
        content["spectra"] = {
            kind: np.column_stack([values.real, values.imag]).tolist()
            for kind, values in found.spectra.items()
        }
    return content | {"warnings": found.warnings}


def to_text(found: Comparison, stack: int) -> str:
    def cell(value: float | None, error: float | None = None) -> str:
        return "" if value is None else f"{value:.6f}" + (f" ± {error:.1g}" if error else "")

    header = ["quantity" if stack == 1 else f"after {stack} blocks", "ideal", "noisy", "denoised"]
    rows = [
        [printable(label), cell(ideal), cell(noisy, noisy_error), cell(denoised, denoised_error)]
        for label, ideal, noisy, denoised, noisy_error, denoised_error in found.rows
    ]
    shown = 3 if found.denoiser is None else 4
    lines: list[str | Grid] = [Grid(header[:shown], [row[:shown] for row in rows])]
    if found.denoiser is not None:
        each = " a block" if stack > 1 else ""
        lines.append(f"Denoiser: {found.denoiser.method}, γ = {found.denoiser.gamma:.4g}{each}.")
    if (channels := _channels(found)) is not None:
        alphas, gammas = channels.alphas, channels.gammas
        lines.append(
            f"{len(alphas)} channels: α from {alphas.min():.3g} to {alphas.max():.3g}, "
            f"γ from {gammas.min():.4g} to {gammas.max():.4g}."
        )
    return as_text(lines)


def write_plot(found: Comparison, path: Path) -> None:
    """Histograms of α and γ, then the spectra."""
    channels = _channels(found)
    histograms = {} if channels is None else {"α": channels.alphas, "γ": channels.gammas}
    spectra = {kind: values for kind, values in found.spectra.items() if kind != "ideal"}
    if not histograms and not spectra:
        raise InputError(
            "There is nothing to plot. Use a sampled denoiser, or add --quantity spectrum."
        )
    figure, axes = panels(len(spectra) + len(histograms), 3)
    for panel, (kind, values) in zip(axes, spectra.items(), strict=False):
        draw_spectrum(panel, kind, values, None if kind == "denoiser" else found.spectra["ideal"])
    for panel, (name, values) in zip(axes[len(spectra) :], histograms.items(), strict=True):
        span = (-np.pi / 4, np.pi / 4) if name == "α" else (1.0, 1.05 * values.max())
        panel.hist(values, bins=41, range=span, color=BLUE)
        panel.set(xlabel=f"{name} of a channel", ylabel="channels")
        panel.locator_params("y", nbins=4, integer=True)
    save(figure, path)
