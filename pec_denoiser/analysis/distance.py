"""The distance ε of a noisy or denoised circuit from the ideal one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.analysis.supercircuit import (
    Supercircuit,
    dtype_for,
    stacks_of,
    vector_bytes,
    wholes,
)
from pec_denoiser.denoiser.table import Denoiser
from pec_denoiser.engine import Propagator, require_memory
from pec_denoiser.errors import InputError
from pec_denoiser.model.blocks import Block, ideal_channels, noisy_channels
from pec_denoiser.progress import tracked

EXACT_QUBITS = 6
#: The trace takes 4^n passes over 4^n numbers: minutes at 8 qubits, and weeks at 11.
_MOST_EXACT_QUBITS = 10
_BATCH = 2**20


class Distance(NamedTuple):
    """ε and its standard error, which is 0 for the exact trace."""

    value: float
    error: float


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
    return distance(whole.stacked(count).blocks, whole.width, exact, seed)


def require_distance(width: int, exact: bool | None) -> None:
    if exact and width > _MOST_EXACT_QUBITS:
        raise InputError(
            f"The exact ε of {width} qubits takes 4^{width} simulations, and "
            f"{_MOST_EXACT_QUBITS} qubits are the limit. Leave `exact` out to use random probes."
        )
    require_memory(2 * vector_bytes(width), f"ε of {width} qubits")


def distance(blocks: Sequence[Block], width: int, exact: bool | None, seed: int) -> Distance:
    dtype, size = dtype_for(width), 4**width
    noisy = Propagator(noisy_channels(blocks), width, dtype)
    ideal = Propagator(ideal_channels(blocks), width, dtype)

    def squared_error(vectors: np.ndarray) -> float:
        difference = noisy.apply(vectors)
        difference -= ideal.apply(vectors, overwrite=True)
        difference *= difference
        return float(difference.sum(dtype=np.float64)) / size

    if width <= EXACT_QUBITS if exact is None else exact:
        rows = min(size, max(1, _BATCH // size))
        firsts = tracked(range(0, size, rows), "Tracing", size // rows)
        return Distance(sum(squared_error(np.eye(rows, size, k, dtype)) for k in firsts), 0.0)
    rng = np.random.default_rng([seed, 0xA])
    count = max(4, min(64, 2**21 // size))
    samples = [
        squared_error(_signs(size, rng, dtype)) for _ in tracked(range(count), "Probing", count)
    ]
    return Distance(float(np.mean(samples)), float(np.std(samples, ddof=1) / np.sqrt(count)))


def _signs(size: int, rng: np.random.Generator, dtype: type) -> np.ndarray:
    signs: np.ndarray = rng.integers(0, 2, size, dtype=np.int8).astype(dtype)
    signs *= 2
    signs -= 1
    return signs
