"""Aligned storage for packed fields, and the fused update of many at once."""

import math

import numpy as np
from numpy.typing import DTypeLike

from petsc_overlap.runtime.errors import InputError, require_choice
from petsc_overlap.runtime.events import log_flops
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _loops

ALIGNMENT = 64
ROW_BYTES = 512  # what the compiled `combine` takes from each row at a time
SIMD_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}


def simd_paths() -> list[str]:
    """The instruction sets that this CPU can run, widest first."""
    return [name for name, width in SIMD_BYTES.items() if width <= _loops.vector_bytes()]


def vector_bytes(simd: str) -> int:
    require_choice("the SIMD path", simd, ["auto", *SIMD_BYTES])
    if simd != "auto" and simd not in simd_paths():
        raise InputError(f"this CPU cannot run {simd}; it offers {', '.join(simd_paths())}")
    return SIMD_BYTES[simd_paths()[0] if simd == "auto" else simd]


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)  # NumPy asks for huge pages here, not in zeros
    raw.fill(0)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(array: Array, dtype: DTypeLike) -> Array:
    result = aligned_zeros(array.shape, dtype)
    result[:] = array
    return result


class Workspace:
    """`count` real fields of one shape, which `combine` can mix in one pass over memory."""

    def __init__(self, count: int, shape: tuple[int, ...], dtype: DTypeLike, width: int) -> None:
        size, itemsize = math.prod(shape), np.dtype(dtype).itemsize
        # An odd number of pieces a row keeps the rows from competing for the same cache sets.
        pieces = -(-size * itemsize // ROW_BYTES) | 1
        self._rows = aligned_zeros((count, pieces * ROW_BYTES // itemsize), dtype)
        self._lanes = width // itemsize
        self.fields = [row[:size].reshape(shape) for row in self._rows]

    def combine(self, coefficients: Array) -> None:
        """For i = 0, 1, ... in turn: field i = sum over j of coefficients[i, j] field j.

        A field whose coefficients are all zero is left as it is.
        """
        terms = np.ascontiguousarray(np.argwhere(coefficients), np.int32)
        _loops.combine(self._rows, terms, coefficients[coefficients != 0], self._lanes)
        log_flops(2 * len(terms) * self._rows.shape[1])
