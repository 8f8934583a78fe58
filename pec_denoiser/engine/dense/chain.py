"""Gates in fixed positions whose matrices change with each call, and their gradients."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from pec_denoiser._util.memory import require_memory
from pec_denoiser._util.threads import share
from pec_denoiser.engine.dense import kernels, reference
from pec_denoiser.engine.dense.arrays import aligned_empty, kernel_input, precision
from pec_denoiser.engine.dense.tiling import MIN_WIDTH, schedule
from pec_denoiser.operators.channels import Channel

# Narrow vectors are handled several at a time, in pieces of about this many elements: 32 KiB in
# float64, the size of a first-level cache.
_PIECE = 4096


class Chain:
    """Two-qubit gates on `bonds`, in order, with reverse-mode derivatives.

    An instance remembers its last `forward`, so each thread needs its own.
    """

    def __init__(
        self, bonds: Sequence[tuple[int, ...]], width: int, dtype: DTypeLike = np.float64
    ) -> None:
        self.bonds = tuple(tuple(bond) for bond in bonds)
        self.width = width
        self.dtype = precision(dtype)
        self._operations = schedule(self.bonds, width, max(width, MIN_WIDTH)).operations
        self._matrices = np.empty((len(self.bonds), 16, 16))
        self._shape: tuple[int, ...] | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy starts without the tape, which is large."""
        return Chain, (self.bonds, self.width, self.dtype)

    @property
    def _compiled(self) -> bool:
        """The kernels take whole lines of two qubits."""
        return self.width >= 2 and kernels.available(self.dtype, gradients=True)

    def _allocate(self, shape: tuple[int, ...]) -> None:
        length = 4**self.width
        if len(shape) not in (1, 2) or shape[-1] != length:
            raise ValueError(f"shape {shape} does not hold vectors on {self.width} qubits")
        total = length * (shape[0] if len(shape) == 2 else 1)
        unit = max(length, 4**MIN_WIDTH)
        size = unit * max(1, -(-min(total, _PIECE) // unit))
        pieces, gates = -(-total // size), len(self.bonds)
        require_memory(
            pieces * (gates + 2) * size * self.dtype.itemsize,
            f"differentiating {gates} gates on {self.width} qubits",
            "Lower `depth`, or use fewer qubits",
        )
        self._tape = aligned_empty((pieces, gates + 1, size), self.dtype)
        self._work = 16 * pieces * size * gates
        self._shape = shape

    def forward(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The images of `vectors` (batch, 4^n) under `matrices` (gates, 16, 16)."""
        vectors = kernel_input(vectors, self.dtype)
        if vectors.shape != self._shape:
            self._allocate(vectors.shape)
        self._matrices[...] = matrices
        if not self._compiled:
            self._plain = vectors.copy(), list(map(Channel, self.bonds, self._matrices)), self.width
            return reference.evolve(*self._plain).astype(self.dtype)
        out = np.empty(vectors.shape, self.dtype)
        arguments = (vectors.ravel(), out.ravel(), self._matrices, self._operations, self._tape)
        share(kernels.forward, arguments, len(self._tape), self._work)
        return out

    def backward(self, cotangent: np.ndarray) -> np.ndarray:
        """The float64 gradient of sum(cotangent * out) in the matrices of the last `forward`."""
        cotangent = kernel_input(cotangent, self.dtype)
        if cotangent.shape != self._shape:
            raise ValueError("backward needs a cotangent shaped like the output of forward")
        if not self._compiled:
            return reference.gradients(*self._plain, cotangent)
        pieces = len(self._tape)
        gradients = np.empty((pieces, len(self.bonds), 16, 16))
        arguments = (cotangent.ravel(), gradients, self._matrices, self._operations, self._tape)
        share(kernels.backward, arguments, pieces, 2 * self._work)
        return gradients[0] if pieces == 1 else gradients.sum(axis=0)
