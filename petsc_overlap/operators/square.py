"""What the sign function needs of an operator Q, and that service for any Mat."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_overlap.kernel.packed import SIMD_BYTES
from petsc_overlap.kernel.simd import common_simd
from petsc_overlap.kernel.stencil import NO_TERM, Term
from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.operators.shell import Shell, python_context
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import MPI, as_comm
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array, inner, norm, scalar_count

HERMITIAN_TOLERANCE = 1e-10


class Packing(Protocol):
    """The private storage in which an operator is fastest: real arrays of `shape`."""

    dtype: np.dtype
    vector_bytes: int

    def shape(self, columns: int) -> tuple[int, ...]: ...
    def pack(self, out: Array, spinors: Array, scale: float = 1.0) -> None: ...
    def unpack(self, out: Array, field: Array, scale: float = 1.0) -> None: ...


class SquareOperator(Shell):
    """An operator that can take many steps on packed fields. It need not be `hermitian`."""

    global_size: int
    applications: float = 0
    has_adjoint = True

    @property
    def state(self) -> Hashable:
        """Changes whenever the operator does."""
        raise NotImplementedError

    def packing(self, single: bool) -> Packing:
        """The storage for double precision, or for single if the operator has that."""
        raise NotImplementedError

    def step(
        self,
        out: Array,
        field: Array,
        scale: float = 1.0,
        x: Term = NO_TERM,
        y: Term = NO_TERM,
        *,
        shift: float = 0.0,
        measure: bool = False,
        adjoint: bool = False,
    ) -> float:
        """out = scale (Q - shift) field + x[0] x[1] + y[0] y[1], where `out` may be x or y.

        With `measure`, returns this rank's part of |out|^2. With `adjoint`, Q^H stands for Q.
        """
        raise NotImplementedError

    def random(self, *key: int | str) -> Array:
        """One column of seeded noise, the same on any rank count."""
        raise NotImplementedError


class AnyMat(SquareOperator):
    """A user's own Mat."""

    def __init__(self, mat: PETSc.Mat, dtype: DTypeLike = PETSc.ScalarType) -> None:
        if not isinstance(mat, PETSc.Mat):
            raise InputError(f"the sign function needs a Mat, and was given a {type(mat).__name__}")
        rows, columns = mat.getSize()
        if rows != columns:
            raise InputError(f"the sign function needs a square Mat, not {rows} by {columns}")
        self.mat = mat
        self._in, self._out = mat.createVecs()
        self.comm = as_comm(mat.getComm())
        self.dtype = np.dtype(dtype)
        self.size, self.global_size = (n // scalar_count(1, dtype) for n in self._in.getSizes())
        u, v = self.random("hermitian", 0), self.random("hermitian", 1)
        image = self.apply(v)
        defect = inner(self.comm, u, image) - inner(self.comm, self.apply(u), v)
        if not np.isfinite(defect):
            raise InputError("the sign function's Mat holds a NaN or an infinity")
        self.hermitian = abs(defect) <= HERMITIAN_TOLERANCE * norm(self.comm, image)
        if (context := python_context(mat)) is not None:
            self.has_adjoint = hasattr(context, "multHermitian") or hasattr(
                context, "multTranspose"
            )

    @property
    def state(self) -> Hashable:
        return self.mat.stateGet()

    def apply(self, x: Array) -> Array:
        self.applications += len(x)
        return self.multiply(x)

    def apply_adjoint(self, x: Array) -> Array:
        if self.hermitian:
            return self.apply(x)
        self.applications += len(x)
        if hasattr(python_context(self.mat), "multHermitian"):
            return self.multiply(x, "multHermitian")
        if COMPLEX_PETSC:
            return self.multiply(x.conj(), "multTranspose").conj()
        return self.multiply(x, "multTranspose")

    def multiply(self, x: Array, product: str = "mult") -> Array:
        """That product of the Mat, without counting it."""
        result = np.empty(x.shape, x.dtype)
        for row, image in zip(x, result, strict=True):
            self.rows(self._in, write=True)[:] = row
            getattr(self.mat, product)(self._in, self._out)
            image[:] = self.rows(self._out)[0]
        return result

    def packing(self, single: bool) -> Packing:
        return PlainPacking(self.size, self.dtype)

    def step(
        self,
        out: Array,
        field: Array,
        scale: float = 1.0,
        x: Term = NO_TERM,
        y: Term = NO_TERM,
        *,
        shift: float = 0.0,
        measure: bool = False,
        adjoint: bool = False,
    ) -> float:
        image = (self.apply_adjoint if adjoint else self.apply)(field.view(self.dtype))
        result = scale * (image.view(float) - shift * field)
        out[:] = result + sum(factor * term for factor, term in (x, y) if term is not None)
        return float(np.vdot(out, out)) if measure else 0.0

    def random(self, *key: int | str) -> Array:
        noise = gaussian(key, np.arange(*self._in.getOwnershipRange()), 1).T
        return noise if self.dtype == complex else noise.real.copy()


class PlainPacking:
    """Rows of `size` numbers in their usual order, viewed as reals in double precision."""

    def __init__(self, size: int, scalar: DTypeLike) -> None:
        self.dtype: np.dtype = np.dtype(float)
        self.vector_bytes = SIMD_BYTES[common_simd(MPI.COMM_SELF, "auto")]
        self._size, self._scalar = size, np.dtype(scalar)

    def shape(self, columns: int) -> tuple[int, ...]:
        return columns, self._size * self._scalar.itemsize // 8

    def pack(self, out: Array, spinors: Array, scale: float = 1.0) -> None:
        out.view(self._scalar)[:] = scale * spinors

    def unpack(self, out: Array, field: Array, scale: float = 1.0) -> None:
        out[:] = scale * field.view(self._scalar)
