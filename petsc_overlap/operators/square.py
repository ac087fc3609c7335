"""What the sign function needs of an operator Q, and that service for any Mat."""

import math
from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.operators.shell import Shell, python_context
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI, as_comm, total
from petsc_overlap.runtime.vectors import (
    COMPLEX_PETSC,
    Array,
    common_norm,
    entries,
    norm,
    scalar_count,
)
from petsc_overlap.stencil.packed import SIMD_BYTES
from petsc_overlap.stencil.simd import common_simd
from petsc_overlap.stencil.stencil import NO_TERM, Term

# Of the anti-Hermitian part, relative to Q. With more, modes would miss their residual limit.
HERMITIAN_TOLERANCE = 1e-13
NEARLY_HERMITIAN = 1e-8  # so little is probably not meant
MEASURING_ERROR = 2e-15  # what the rounding of a Hermitian Q's products may show
ORDINARY_GAINS = 1 / 16, 16  # |Q v| / |v| on noise


class Packing(Protocol):
    """The private storage in which an operator is fastest: real arrays of `shape`."""

    dtype: np.dtype
    vector_bytes: int

    def shape(self, columns: int) -> tuple[int, ...]: ...
    def pack(self, out: Array, spinors: Array, scale: float = 1.0) -> None: ...
    def unpack(self, out: Array, field: Array, scale: float = 1.0) -> None: ...


class SquareOperator(Shell):
    """An operator that can take many steps on packed fields. It need not be `hermitian`.

    It is the user's Q divided by `unit`, a power of two that brings its norm near 1. So nothing
    depends on the scale of Q, and only eigenvalues on their way to the user are multiplied back.
    `asymmetry` is the relative size of the anti-Hermitian part of a Q that counts as Hermitian.
    """

    global_size: int
    applications: float = 0
    has_adjoint = True

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def asymmetry(self) -> float:
        return 0.0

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


class _Judgement(NamedTuple):
    state: Hashable
    unit: float
    asymmetry: float


class AnyMat(SquareOperator):
    """A user's own Mat. Its scale and its symmetry are judged anew whenever it has changed."""

    def __init__(self, mat: PETSc.Mat, dtype: DTypeLike = PETSc.ScalarType) -> None:
        rows, columns = mat.getSize()
        if rows != columns:
            raise InputError(f"the sign function needs a square Mat, not {rows} by {columns}")
        self.mat, context = mat, python_context(mat)
        self._own_shell = context if isinstance(context, Shell) else None
        self._in, self._out = mat.createVecs()
        self.comm = as_comm(mat.getComm())
        self.dtype = np.dtype(dtype)
        self.size, self.global_size = (n // scalar_count(1, dtype) for n in self._in.getSizes())
        self._judged = self._judge()
        if context is not None:
            self.has_adjoint = hasattr(context, "multHermitian") or hasattr(
                context, "multTranspose"
            )

    def _judge(self) -> _Judgement:
        state, noise = self.state, np.vstack([self.random("hermitian", i) for i in range(3)])
        images = self.multiply(noise)
        if not math.isfinite(length := norm(self.comm, images)):
            raise InputError("the sign function's Mat holds a NaN or an infinity")
        gain = length / norm(self.comm, noise) or 1.0
        unit = (
            1.0 if ORDINARY_GAINS[0] < gain < ORDINARY_GAINS[1] else 2.0 ** round(math.log2(gain))
        )
        defects = [  # NumPy sums in pairs, so this rounding does not grow with the size
            (noise[i].conj() * images[j] - images[i].conj() * noise[j]).sum()
            for i, j in combinations(range(3), 2)
        ]
        asymmetry = common_norm(total(self.comm, defects)) / (length or 1)
        if HERMITIAN_TOLERANCE < asymmetry < NEARLY_HERMITIAN:
            warn(
                self.comm,
                f"Q is Hermitian only to {asymmetry:.0e}, so it is treated as a non-Hermitian "
                "matrix; if that is not meant, pass (Q + Q^H) / 2",
            )
        return _Judgement(state, unit, asymmetry)

    def _judgement(self) -> _Judgement:
        if self._judged.state != self.state:
            self._judged = self._judge()
        return self._judged

    @property
    def state(self) -> Hashable:
        return self.mat.stateGet(), self._own_shell and self._own_shell.state

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self._judgement().asymmetry <= HERMITIAN_TOLERANCE

    @property
    def unit(self) -> float:
        return self._judgement().unit

    @property
    def asymmetry(self) -> float:
        return max(self._judgement().asymmetry - MEASURING_ERROR, 0.0)

    def apply(self, x: Array) -> Array:
        return self._counted(x, "mult")

    def apply_adjoint(self, x: Array) -> Array:
        if self.hermitian:
            return self.apply(x)
        if hasattr(python_context(self.mat), "multHermitian"):
            return self._counted(x, "multHermitian")
        if COMPLEX_PETSC:
            return self._counted(x.conj(), "multTranspose").conj()
        return self._counted(x, "multTranspose")

    def _counted(self, x: Array, product: str) -> Array:
        self.applications += len(x)
        unit, result = self.unit, self.multiply(x, product)
        return result if unit == 1 else result * (1 / unit)

    def multiply(self, x: Array, product: str = "mult") -> Array:
        """That product of the user's Mat itself, without counting it."""
        result = np.empty(x.shape, x.dtype)
        for row in range(len(x)):
            entries(self._in, write=True, dtype=self.dtype)[:] = x[row]
            getattr(self.mat, product)(self._in, self._out)
            result[row] = entries(self._out, dtype=self.dtype)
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
        image = (self.apply_adjoint if adjoint else self.apply)(field.view(self.dtype)).view(float)
        image *= scale
        for factor, term in (-scale * shift, field if shift else None), x, y:
            if term is not None:
                image += factor * term
        out[:] = image
        return float(np.vdot(out, out)) if measure else 0.0

    def random(self, *key: int | str) -> Array:
        first = self._in.getOwnershipRange()[0] // scalar_count(1, self.dtype)
        noise = gaussian(key, first + np.arange(self.size), 1).T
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
