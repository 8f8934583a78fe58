"""The angles and sampling overheads of a sampled denoiser's channels."""

from typing import NamedTuple

import numpy as np

from pec_denoiser.denoisers.base import Denoiser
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
    """The angle α and the sampling overhead γ of every channel of a sampled denoiser.

    Args:
        denoiser: what `fit` returns with `method="sampled"`.

    Returns:
        The arrays `alphas`, `gammas` and `half_layers`, with one entry for each channel.

    Raises:
        InputError: for any other kind of denoiser.

    Examples:
        >>> from pec_denoiser import analysis, depolarizing, fit, trotter_circuit
        >>> circuit = trotter_circuit(2, time=0.3, steps=2)
        >>> denoiser = fit(circuit, depolarizing(0.01), starts=1)
        >>> gammas = analysis.distributions(denoiser).gammas
        >>> bool(abs(gammas.prod() - denoiser.gamma) < 1e-9)
        True
    """
    if not isinstance(denoiser, Denoiser) or denoiser.method != "sampled":
        raise InputError('Only a sampled denoiser has channels. Fit one with method="sampled".')
    walls = denoiser.walls
    alphas = np.concatenate([wall.alphas for wall in walls])
    sizes = [len(layer) for wall in walls for layer in wall.layers]
    return Distributions(
        alphas - np.pi / 2 * np.round(alphas / (np.pi / 2)),
        np.concatenate([np.abs(wall.etas).sum(axis=1) for wall in walls]),
        np.repeat(np.arange(len(sizes)), sizes),
    )
