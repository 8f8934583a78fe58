"""The objective of arXiv:2302.05457: ε = ‖C − D̃C̃‖² / 4^n, from random probe vectors.

A probe goes through the deep circuit once. Each iteration then touches the denoiser only.
"""

from collections.abc import Sequence

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser.denoisers.walls.brickwall import Bond
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.engine.dense.distance import random_signs
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.operators.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.operators.wires import to_wires

#: Up to this width all 4^n basis vectors are the probes, and ε is exact.
_EXACT_QUBITS = 4
#: Random probes hold at least 4^8 numbers in all, as the exact ones of 4 qubits do.
_PROBE_QUBITS = 8
#: Halving γ counts as much as lowering ε by 0.7%.
_GAMMA_POWER = 0.01


def with_gamma(epsilon: float, log_gammas: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The loss ε·γ^0.01, and its derivatives in ε and in each channel's log γ.

    ε alone has flat directions along which γ drifts by orders of magnitude. The factor picks the
    smallest γ along them, and costs well under 1% in ε. From ε = ½ to 1 its power fades to 0.
    Otherwise strong noise would make the wall that erases everything, at ε = γ = 1, the best.
    """
    power, total = _GAMMA_POWER * min(max(2 - 2 * epsilon, 0), 1), float(log_gammas.sum())
    factor = float(np.exp(power * total))
    fading = 2 * _GAMMA_POWER * total * epsilon if 0.5 < epsilon < 1 else 0
    loss = factor * epsilon
    return loss, factor * (1 - fading), np.full(len(log_gammas), power * loss)


class Frobenius:
    """The loss of `with_gamma`, with ε from a fixed set of probes."""

    def __init__(
        self, blocks: Sequence[Block], bonds: Sequence[Bond], width: int, rng: np.random.Generator
    ) -> None:
        measured = width
        # Probes go in on every wire, and those that a reset leaves behind are traced out.
        blocks, width, _ = to_wires(blocks, measured)
        # Single precision errs by about 1e-7, far less than the scatter of random probes.
        dtype = np.float64 if width <= _EXACT_QUBITS else np.float32
        what, remedy = f"A Frobenius fit on {width} qubits", "Lower `depth`, or use fewer qubits"
        require_memory(4 * 4**width * (len(bonds) + 8), what, remedy)
        if width <= _EXACT_QUBITS:
            probes = np.eye(4**width) / 2**width
        else:
            # Scaled so that the squares of the residual add up to ε.
            probes = random_signs((4 ** max(_PROBE_QUBITS - width, 0), 4**width), rng, dtype)
            probes /= dtype(np.sqrt(probes.size))
        self._noisy, self._ideal = (
            Propagator(channels(blocks), width, dtype).apply(probes)[:, : 4**measured].copy()
            for channels in (noisy_channels, ideal_channels)
        )
        self._chain = Chain(bonds, measured, dtype)

    def __call__(
        self, matrices: np.ndarray, log_gammas: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        residual = self._chain.forward(matrices, self._noisy) - self._ideal
        epsilon = float(np.square(residual).sum(dtype=np.float64))
        loss, slope, by_log = with_gamma(epsilon, log_gammas)
        return loss, 2 * slope * self._chain.backward(residual), by_log
