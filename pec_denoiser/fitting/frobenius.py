"""The objective of arXiv:2302.05457: ε = ‖C − D̃C̃‖² / 4^n, from random probe vectors.

A probe goes through the deep circuit once. Each iteration then touches the denoiser only.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pec_denoiser.denoiser.ansatz import Bond
from pec_denoiser.engine import Chain, Propagator, require_memory
from pec_denoiser.model.blocks import Block, ideal_channels, noisy_channels

#: The widest circuit whose ε is computed on dense vectors.
DENSE_QUBITS = 12
_EXACT_QUBITS = 5


def _probes(width: int, count: int, rng: np.random.Generator, dtype: type) -> np.ndarray:
    """`count` random ±1 vectors, scaled so that their squared errors add up to ε."""
    signs = 2 * rng.integers(0, 2, (count, 4**width), dtype=np.int8) - 1
    return signs.astype(dtype) / dtype(np.sqrt(count * 4**width))


def distance(blocks: Sequence[Block], width: int, rng: np.random.Generator) -> tuple[float, float]:
    """ε and its standard error: exact for a few qubits, otherwise from fresh probes."""
    require_memory(40 * 4**width, f"ε of {width} qubits")
    noisy = Propagator(noisy_channels(blocks), width)
    ideal = Propagator(ideal_channels(blocks), width)
    if width <= _EXACT_QUBITS:
        basis = np.eye(4**width)
        return float(np.sum((noisy.apply(basis) - ideal.apply(basis)) ** 2) / 4**width), 0.0
    samples = []
    for _ in range(max(4, min(64, 2**20 // 4**width))):
        probe = _probes(width, 1, rng, np.float64)
        samples.append(np.sum((noisy.apply(probe) - ideal.apply(probe)) ** 2))
    return float(np.mean(samples)), float(np.std(samples, ddof=1) / np.sqrt(len(samples)))


class Frobenius:
    """ε on fixed probes, times a small power of γ.

    ε alone has flat directions along which γ drifts by orders of magnitude. The factor picks the
    cheap end of those and costs well under 1% in ε.
    """

    GAMMA_POWER = 0.01

    def __init__(
        self, blocks: Sequence[Block], bonds: Sequence[Bond], width: int, rng: np.random.Generator
    ) -> None:
        # Single precision is off by about 1e-7 a component, far below any ε worth a fit this wide.
        self._dtype = np.float64 if width <= 4 else np.float32
        require_memory(4 * 4**width * (len(bonds) + 8), f"A Frobenius fit on {width} qubits")
        if width <= 4:
            probes = np.eye(4**width) / 2**width
        else:
            probes = _probes(width, max(1, 4 ** (8 - width)) if width < 8 else 1, rng, self._dtype)
        self._noisy = Propagator(noisy_channels(blocks), width, self._dtype).apply(probes)
        self._ideal = Propagator(ideal_channels(blocks), width, self._dtype).apply(probes)
        self._layout = (list(bonds), width, self._dtype)
        self._chain: Chain | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None}

    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if self._chain is None:
            self._chain = Chain(*self._layout)
        residual = self._chain.forward(matrices, self._noisy) - self._ideal
        factor = np.exp(self.GAMMA_POWER * log_gammas.sum())
        loss = factor * float(np.square(residual).sum(dtype=np.float64))
        by_log = np.full(len(log_gammas), self.GAMMA_POWER * loss)
        return loss, 2 * factor * self._chain.backward(residual), by_log
