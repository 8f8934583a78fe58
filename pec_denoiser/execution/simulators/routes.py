"""Choosing how to simulate. All routes agree in distribution."""

from collections.abc import Iterator, Sequence

import numpy as np

from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.aer import literal_counts
from pec_denoiser.execution.simulators.dense import dense_counts
from pec_denoiser.noise.base import Noise

#: The widest circuit that the fast route takes by default: its state has 128 MiB.
FAST_QUBITS = 12


def simulate(
    workload: Workload,
    noise: Noise,
    seed: int,
    *,
    route: str = "auto",
    indices: Sequence[int] | None = None,
) -> Iterator[tuple[int, Histogram]]:
    """The index and the counts of each circuit, or of those in `indices`.

    A circuit's counts depend on `seed` and its index alone, so a resumed run repeats exactly.
    """
    todo = range(len(workload.shots)) if indices is None else indices
    twirled = any(workload.twirls)
    if route == "fast" and twirled:
        raise InputError('Twirled circuits share no part, so there is no fast route. Use "auto".')
    narrow = workload.device.width <= FAST_QUBITS
    fast = route == "fast" or (route == "auto" and narrow and not twirled)
    if streams := {index: np.random.default_rng([seed, 2, index]) for index in todo}:
        yield from (dense_counts if fast else literal_counts)(workload, noise.simulated, streams)
