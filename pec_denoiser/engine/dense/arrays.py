"""The arrays that the kernels accept."""

import math

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64


def precision(dtype: DTypeLike) -> np.dtype:
    """`dtype` if it is float32 or float64."""
    chosen = np.dtype(dtype)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"the engine works in float32 or float64, not {chosen}")
    return chosen


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`, but starting on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer = np.empty(size + _CACHE_LINE // dtype.itemsize, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // dtype.itemsize
    return buffer[start : start + size].reshape(shape)


def kernel_input(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`array`, or a copy if that is needed to avoid compiling a kernel for another array type."""
    array = np.asarray(array)
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype, order="C")
