"""The compiled kernels. They release the interpreter lock and keep no state.

An operation is a row (gate, low, high): the matrix numbered `gate` on the qubits at those shifts,
or, if `gate` is negative, the exchange of the lane qubit at `low` with the qubit at `high`.
"""

import functools

import numpy as np

from pec_denoiser._util.jit import compiled
from pec_denoiser.engine.dense import simd
from pec_denoiser.engine.dense.simd import CONTIGUOUS, LINE
from pec_denoiser.errors import warn

# Entries this far below the largest of their row and column are rounding error in a zero.
_NEGLIGIBLE = 1e-15


@compiled
def pack_blocks(matrices: np.ndarray, members: np.ndarray) -> None:
    """Find the matrices that split into four blocks of four Paulis, at a quarter of the work.

    Their first four rows become the blocks and `members` lists the Paulis of each block.
    For the others `members` starts with -1. Heisenberg and Ising circuits on 8 to 12 qubits took
    1.4 to 3.8 times as long without this.
    """
    work = np.empty((6, 16))
    largest, label = work[4], np.empty(16, np.int64)
    for gate in range(len(matrices)):
        matrix = matrices[gate]
        for i in range(16):
            label[i] = i
            largest[i] = work[5, i] = 0.0
        for i in range(16):
            for j in range(16):
                largest[i] = max(largest[i], abs(matrix[i, j]))
                work[5, j] = max(work[5, j], abs(matrix[i, j]))
        for i in range(16):
            for j in range(16):
                kept, merged = label[i], label[j]
                zero = abs(matrix[i, j]) <= _NEGLIGIBLE * min(largest[i], work[5, j])
                if kept != merged and not zero:
                    for k in range(16):
                        label[k] = kept if label[k] == merged else label[k]
        # Fill each block with the largest sets of coupled Paulis that still fit.
        placed = 0
        for block in range(4):
            for wanted in range(4, 0, -1):
                for name in range(16):
                    if placed + wanted > 4 * block + 4:
                        break
                    count = 0
                    for k in range(16):
                        count += label[k] == name
                    if count == wanted:
                        for k in range(16):
                            if label[k] == name:
                                members[gate, placed] = k
                                label[k] = -1
                                placed += 1
            if placed < 4 * block + 4:
                break
        if placed < 16:
            members[gate, 0] = -1
            continue
        for block in range(4):
            for k in range(16):
                row, column = members[gate, 4 * block + k // 4], members[gate, 4 * block + k % 4]
                work[block, k] = matrix[row, column]
        for block in range(4):
            for k in range(16):
                matrix[block, k] = work[block, k]


@compiled
def sweep(
    source: np.ndarray,
    target: np.ndarray,
    matrices: np.ndarray,
    members: np.ndarray,
    operations: np.ndarray,
    passes: np.ndarray,
    size: int,
    together: int,
    start: int,
    stop: int,
) -> None:
    """Run `passes` on the tiles from `start` to `stop`, `together` tiles at a time.

    A pass is a row (mask, first operation, end of operations). Its tiles are the sets of `size`
    elements whose indices differ in the bits of the mask only. Each is copied to a buffer that
    stays in cache for all the operations. The first pass reads `source`, later ones `target`.
    """
    buffer = np.empty(size + LINE, target.dtype)
    tile = buffer[simd.to_boundary((buffer,)) :]
    mode = simd.flush_denormals((tile,))
    for first in range(start, stop, together):
        for step in range(len(passes)):
            mask, data = passes[step, 0], target if step else source
            for number in range(first, min(first + together, stop)):
                base, bit, rest = 0, 1, number
                while rest:
                    if not mask & bit:
                        base |= bit * (rest & 1)
                        rest >>= 1
                    bit <<= 1
                simd.gather((tile, 0, size, data, base, len(data), mask))
                for k in range(passes[step, 1], passes[step, 2]):
                    gate, low, high = operations[k, 0], operations[k, 1], operations[k, 2]
                    if gate < 0:
                        simd.exchange((tile, 0, size, low, high))
                    elif members[gate, 0] < 0:
                        simd.dense_gate((tile, 0, 0, size, matrices[gate], low, high))
                    else:
                        simd.block_gate((tile, size, matrices[gate], members[gate], low, high))
                simd.scatter((tile, 0, size, target, base, len(target), mask))
    simd.restore_denormals((tile, mode))


@compiled
def forward(
    vectors: np.ndarray,
    out: np.ndarray,
    matrices: np.ndarray,
    operations: np.ndarray,
    tape: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Apply `operations` to the pieces from `start` to `stop`, taping each gate's input.

    `tape` has shape (pieces, gates + 1, size of a piece).
    """
    size = tape.shape[2]
    matrix = np.empty((16, 16), tape.dtype)
    mode = simd.flush_denormals((tape,))
    for piece in range(start, stop):
        here, base = piece * tape.shape[1] * size, piece * size
        simd.gather((tape, here, size, vectors, base, len(vectors), CONTIGUOUS))
        for k in range(len(operations)):
            gate, low, high = operations[k, 0], operations[k, 1], operations[k, 2]
            if gate < 0:
                simd.exchange((tape, here, size, low, high))
                continue
            for i in range(16):
                for j in range(16):
                    matrix[i, j] = matrices[gate, i, j]
            simd.dense_gate((tape, here, here + size, size, matrix, low, high))
            here += size
        simd.scatter((tape, here, size, out, base, len(out), CONTIGUOUS))
    simd.restore_denormals((tape, mode))


@compiled
def backward(
    cotangent: np.ndarray,
    gradients: np.ndarray,
    matrices: np.ndarray,
    operations: np.ndarray,
    tape: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set `gradients[piece]` for each piece from `start` to `stop`, from what `forward` taped.

    The last slot of a piece's tape, whose output is no longer needed, carries the cotangent.
    """
    size = tape.shape[2]
    matrix = np.empty((16, 16), tape.dtype)
    mode = simd.flush_denormals((tape,))
    for piece in range(start, stop):
        last, base = ((piece + 1) * tape.shape[1] - 1) * size, piece * size
        simd.gather((tape, last, size, cotangent, base, len(cotangent), CONTIGUOUS))
        here = last
        for k in range(len(operations) - 1, -1, -1):
            gate, low, high = operations[k, 0], operations[k, 1], operations[k, 2]
            if gate < 0:
                simd.exchange((tape, last, size, low, high))
                continue
            here -= size
            simd.environment((tape, last, here, size, matrix, low, high))
            for i in range(16):
                for j in range(16):
                    gradients[piece, gate, i, j] = matrix[i, j]
            if here + (tape.shape[1] - 1) * size == last:
                break
            for i in range(16):
                for j in range(16):
                    matrix[i, j] = matrices[gate, j, i]
            simd.dense_gate((tape, last, last, size, matrix, low, high))
    simd.restore_denormals((tape, mode))


@functools.cache
def available(dtype: np.dtype, *, gradients: bool = False) -> bool:
    """Whether `sweep`, or `forward` and `backward`, compile here. If not, use `reference`."""
    reals, gates, rows = np.empty(0, dtype), np.empty((0, 16, 16)), np.empty((0, 3), np.int64)
    try:
        if gradients:
            forward(reals, reals, gates, rows, reals.reshape(0, 0, 0), 0, 0)
            backward(reals, gates[None], gates, rows, reals.reshape(0, 0, 0), 0, 0)
        else:
            sweep(reals, reals, gates.astype(dtype), rows, rows, rows, LINE, 1, 0, 0)
    except Exception as error:  # Numba and LLVM fail with errors of many kinds.
        message = (
            f"The fast kernels cannot be compiled here ({type(error).__name__}), so plain NumPy "
            "takes their place. It gives the same values, but needs far more time and memory. "
            "Try another version of Numba."
        )
        warn([message])
        return False
    return True
