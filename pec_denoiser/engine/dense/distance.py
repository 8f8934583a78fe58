"""ε, the squared Frobenius distance of noisy blocks from ideal ones over 4^n, on dense vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.progress import tracked
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.errors import InputError
from pec_denoiser.operators.blocks import Block, ideal_channels, noisy_channels

#: Wider vectors are held in single precision, which halves their memory and is good to 1e-7.
DOUBLE_QUBITS = 12
#: Up to this width the whole trace is 4^12 numbers, so it is taken by default.
_EXACT_QUBITS = 6
#: The trace takes 4^n passes over 4^n numbers: minutes at 8 qubits, and weeks at 11.
_MOST_EXACT_QUBITS = 10
#: The numbers that are propagated at once: 8 MiB.
_BATCH = 2**20
#: A probe's variance falls with its length, so long ones need only be enough for an error bar.
_FEWEST_PROBES, _MOST_PROBES = 4, 64


class Distance(NamedTuple):
    """ε and its standard error, which is 0 for the exact trace."""

    value: float
    error: float


def dtype_for(width: int) -> type:
    return np.float64 if width <= DOUBLE_QUBITS else np.float32


def vector_bytes(width: int) -> int:
    return 4**width * np.dtype(dtype_for(width)).itemsize


def random_signs(shape: int | tuple[int, ...], rng: np.random.Generator, dtype: type) -> np.ndarray:
    signs: np.ndarray = rng.integers(0, 2, shape, dtype=np.int8).astype(dtype)
    signs *= 2
    signs -= 1
    return signs


def require_distance(width: int, exact: bool | None) -> None:
    if exact and width > _MOST_EXACT_QUBITS:
        raise InputError(
            f"The exact ε of {width} qubits takes 4^{width} simulations, and "
            f"{_MOST_EXACT_QUBITS} qubits are the limit. Leave `exact` out to use random probes."
        )
    require_memory(2 * vector_bytes(width), f"ε of {width} qubits")


def distance(
    blocks: Sequence[Block], width: int, rng: np.random.Generator, *, exact: bool | None = None
) -> Distance:
    """ε from the whole trace or from fresh random probes; by default the trace if it is cheap."""
    exact = width <= _EXACT_QUBITS if exact is None else exact
    require_distance(width, exact)
    dtype, size = dtype_for(width), 4**width
    noisy = Propagator(noisy_channels(blocks), width, dtype)
    ideal = Propagator(ideal_channels(blocks), width, dtype)

    def squared_error(vectors: np.ndarray) -> float:
        difference = noisy.apply(vectors)
        difference -= ideal.apply(vectors, overwrite=True)
        difference *= difference
        return float(difference.sum(dtype=np.float64)) / size

    if exact:
        rows = min(size, max(1, _BATCH // size))
        firsts = tracked(range(0, size, rows), "Tracing", size // rows)
        return Distance(sum(squared_error(np.eye(rows, size, k, dtype)) for k in firsts), 0.0)
    count = max(_FEWEST_PROBES, min(_MOST_PROBES, _BATCH // size))
    probes = (random_signs(size, rng, dtype) for _ in tracked(range(count), "Probing", count))
    samples = [squared_error(probe) for probe in probes]
    return Distance(float(np.mean(samples)), float(np.std(samples, ddof=1) / np.sqrt(count)))
