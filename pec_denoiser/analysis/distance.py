"""The distance ε of a noisy or denoised circuit from the ideal one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.analysis.supercircuit import (
    Supercircuit,
    stacks_of,
    wholes,
)
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.engine.dense.distance import Distance, distance, require_distance


def epsilon(
    circuit: QuantumCircuit,
    backend: Any = None,
    *,
    denoiser: Denoiser | None = None,
    stack: int = 1,
    exact: bool | None = None,
    seed: int = 0,
    layout: Sequence[int] | None = None,
) -> Distance:
    """ε = ‖C − D̃C̃‖² / 4^n, the mean squared error of all Paulis, with its standard error.

    Args:
        exact: whether to take the whole trace, or to estimate it from random probes. The default
            is the trace up to 6 qubits. Its cost grows 16-fold with each qubit.
        seed: picks the probes, which are never those of a fit.
    """
    (count,) = stacks_of(stack, many=False)
    wholes(seed, "seed", 0, 2**64, many=False)
    whole = Supercircuit(circuit, backend, denoiser, flips="once", layout=layout)
    require_distance(whole.width, exact)
    rng = np.random.default_rng([seed, 0xA])
    return distance(whole.stacked(count).blocks, whole.width, rng, exact=exact)
