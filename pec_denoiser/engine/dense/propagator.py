"""Push vectors through a fixed list of channels."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.threads import share, thread_count
from pec_denoiser.engine.dense import kernels, reference
from pec_denoiser.engine.dense.arrays import aligned_empty, precision
from pec_denoiser.engine.dense.tiling import MIN_WIDTH, schedule
from pec_denoiser.operators.channels import Channel, fuse, side_by_side

# A tile of this many qubits, 256 KiB in float32, stays in a core's second-level cache.
_TILE_WIDTH = 8
# Below this many elements a result is not worth the time that aligning it takes.
_ALIGN_FROM = 4**9
# With this many whole vectors for each thread, the threads finish at about the same time.
_VECTORS_PER_THREAD = 4


class Propagator:
    """Channels on `width` qubits, fused and scheduled once. Threads may share an instance."""

    def __init__(
        self, channels: Iterable[Channel], width: int, dtype: DTypeLike = np.float64
    ) -> None:
        self.width = width
        self.dtype = precision(dtype)
        self._fused = fused = fuse(channels)
        if width < 2:
            if any(qubits != (0,) or width < 1 for qubits, _ in fused):
                raise ValueError(f"a channel acts outside the {width} qubits of the vectors")
            return
        gates = [_on_a_pair(channel) for channel in fused]
        self._tile_width = min(max(width, MIN_WIDTH), _TILE_WIDTH)
        self._schedule = schedule(tuple(gate.qubits for gate in gates), width, self._tile_width)
        matrices = np.array([gate.matrix for gate in gates], np.float64, order="C")
        matrices = matrices.reshape(len(gates), 16, 16)
        self._members = np.empty((len(gates), 16), np.int64)
        kernels.pack_blocks(matrices, self._members)
        self._matrices = matrices.astype(self.dtype, copy=False)

    def apply(self, vectors: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """The images of `vectors`, of shape (4^n,) or (batch, 4^n), in this propagator's dtype.

        With `overwrite`, the result may take the memory of `vectors`.
        """
        vectors = np.asarray(vectors)
        if vectors.shape[-1:] != (4**self.width,):
            raise ValueError(f"shape {vectors.shape} does not hold vectors on {self.width} qubits")
        if self.width < 2 or not kernels.available(self.dtype):
            return reference.evolve(vectors, self._fused, self.width).astype(self.dtype)
        usable = vectors.dtype == self.dtype and vectors.flags.carray
        if usable and overwrite:
            out = vectors
        else:
            require_memory(vectors.size * self.dtype.itemsize, f"simulating {self.width} qubits")
            allocate = aligned_empty if vectors.size >= _ALIGN_FROM else np.empty
            out = allocate(vectors.shape, self.dtype)
            if not usable:
                np.copyto(out, vectors)
                vectors = out
        self._sweep(vectors.reshape(-1), out.reshape(-1))
        return out

    def _sweep(self, source: np.ndarray, target: np.ndarray) -> None:
        operations, passes = self._schedule
        size = 4**self._tile_width
        tiles = -(-target.size // size)
        per_vector = max(1, 4**self.width // size)
        batch = tiles // per_vector
        work = 4 * target.size * (len(operations) + len(passes))
        program = (self._matrices, self._members, operations)
        if len(passes) > 1 and batch >= _VECTORS_PER_THREAD * thread_count():
            # Whole vectors per thread stay in cache between passes, and nobody waits.
            arguments = (source, target, *program, passes, size, per_vector)
            share(kernels.sweep, arguments, batch, work, per_vector)
        else:
            for step in range(len(passes)):
                arguments = (source, target, *program, passes[step : step + 1], size, 1)
                share(kernels.sweep, arguments, tiles, work // len(passes))
                source = target


def _on_a_pair(channel: Channel) -> Channel:
    if len(channel.qubits) == 2:
        return channel
    (qubit,) = channel.qubits
    return Channel((qubit, qubit - 1 if qubit else 1), side_by_side(channel.matrix, np.eye(4)))


def evolve(vectors: np.ndarray, channels: Iterable[Channel], width: int) -> np.ndarray:
    """Apply `channels` once: in float32 if `vectors` are, and otherwise in float64."""
    dtype = np.float32 if np.asarray(vectors).dtype == np.float32 else np.float64
    return Propagator(channels, width, dtype).apply(vectors)
