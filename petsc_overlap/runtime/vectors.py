"""The one way from a Vec to an array, and the one place that takes inner products.

On a real-scalar PETSc a complex number is two neighbouring reals of the Vec.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from petsc4py import PETSc

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, largest, total

Array = NDArray[Any]

COMPLEX_PETSC = np.issubdtype(PETSc.ScalarType, np.complexfloating)
# Between these norms, neither squares nor single precision overflow or lose digits.
ORDINARY_NORMS = 1e-8, 1e8
COMPLEX_BUILD_COMMAND = (
    'PETSC_CONFIGURE_OPTIONS="--with-scalar-type=complex" '
    "pip install --no-cache-dir --force-reinstall petsc petsc4py slepc slepc4py"
)


def require_double_precision(real_type: DTypeLike) -> None:
    if np.dtype(real_type) != np.float64:
        raise InputError(
            f"this PETSc computes in {np.dtype(real_type)}, and double precision is needed: "
            + COMPLEX_BUILD_COMMAND
        )


require_double_precision(PETSc.RealType)


def entries(vec: PETSc.Vec, *, write: bool = False, dtype: DTypeLike = complex) -> Array:
    """This rank's entries of `vec`, without a copy. Drop the array before PETSc uses `vec`."""
    return vec.getArray(readonly=not write).view(dtype)


def scalar_count(count: int, dtype: DTypeLike = complex) -> int:
    """How many PETSc scalars hold `count` numbers of `dtype`."""
    return count * np.dtype(dtype).itemsize // np.dtype(PETSc.ScalarType).itemsize


def require_indexable(count: int, what: str) -> None:
    """Refuse a Vec of `count` complex numbers whose length PETSc's integers cannot hold."""
    if scalar_count(count) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{what} has {scalar_count(count):.3g} entries, too many for this PETSc's "
            f"{np.iinfo(PETSc.IntType).bits}-bit indices; build it --with-64-bit-indices"
        )


def vec_from(values: Array, comm: Comm) -> PETSc.Vec:
    """A new Vec that holds a copy of each rank's `values`."""
    vec = PETSc.Vec().create(comm)
    vec.setSizes((scalar_count(values.size, values.dtype), None))
    vec.setType(PETSc.Vec.Type.STANDARD)
    entries(vec, write=True, dtype=values.dtype)[:] = values.ravel()
    return vec


def inner(comm: Comm, x: Array, y: Array) -> complex:
    """x^H y over all ranks."""
    return complex(total(comm, np.vdot(x, y)))


def overlaps(comm: Comm, basis: Array, vectors: Array) -> Array:
    """The matrix of basis[j]^H vectors[i], indexed [i, j], over all ranks."""
    return total(comm, (vectors.conj() @ basis.T).conj())


def norm(comm: Comm, x: Array) -> float:
    """The 2-norm, even if its square lies outside the range of floating-point numbers."""
    _, length, unit = in_natural_unit(comm, x)
    return unit * length


def in_natural_unit(comm: Comm, x: Array) -> tuple[Array, float, float]:
    """x / unit, its norm, and the unit: a power of two, which is 1 for an x of ordinary size."""
    length = math.sqrt(inner(comm, x, x).real)
    if ORDINARY_NORMS[0] < length < ORDINARY_NORMS[1]:
        return x, length, 1.0
    if not 0 < (peak := largest(comm, np.abs(x).max(initial=0))) < math.inf:
        return x, peak, 1.0
    unit = 2.0 ** max(math.floor(math.log2(peak)), np.finfo(x.dtype).minexp)
    x = x * (1 / unit)
    return x, math.sqrt(inner(comm, x, x).real), unit


def common_norm(values: Array) -> float:
    """The 2-norm of numbers that all ranks hold. That of BLAS rounds differently on each CPU."""
    return math.hypot(*values.real.flat, *values.imag.flat)


def row_norms(comm: Comm, vectors: Array) -> Array:
    return np.sqrt(total(comm, [np.vdot(row, row).real for row in vectors]))
