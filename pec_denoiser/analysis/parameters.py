"""The angles and sampling overheads of a sampled denoiser's channels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.sampled.brickwall import ALPHA
from pec_denoiser.errors import InputError


class Distributions(NamedTuple):
    """One entry for each channel, in the order in which they run.

    Attributes:
        alphas: the angle of exp(−iαZZ), between −π/4 and π/4. A further π/2 is a one-qubit gate.
        gammas: |η₀| + |η₁|. Their product is the denoiser's γ.
        half_layers: the channel's half layer, counted on through all segments.
    """

    alphas: np.ndarray
    gammas: np.ndarray
    half_layers: np.ndarray


def distributions(denoiser: Denoiser) -> Distributions:
    """α and γ of every channel of a sampled denoiser."""
    if not isinstance(denoiser, Denoiser) or denoiser.method != "sampled":
        raise InputError('Only a sampled denoiser has channels. Fit one with method="sampled".')
    walls = denoiser.walls
    alphas = np.concatenate([w.parameters[:, ALPHA] * w.ansatz.entangling for w in walls])
    sizes = [len(layer) for wall in walls for layer in wall.layers]
    return Distributions(
        alphas - np.pi / 2 * np.round(alphas / (np.pi / 2)),
        np.concatenate([np.abs(wall.etas).sum(axis=1) for wall in walls]),
        np.repeat(np.arange(len(sizes)), sizes),
    )
