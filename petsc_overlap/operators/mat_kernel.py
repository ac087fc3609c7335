"""A user's own Mat as the kernel of the overlap operator."""

import math
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.boundary import Boundary, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Extent, Lattice
from petsc_overlap.operators.chirality import Chirality
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.square import AnyMat, PlainPacking
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.ranks import MPI, as_comm, total
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array, inner, norm, scalar_count, vec_from
from petsc_overlap.stencil.stencil import NO_TERM, Term

FREE_RADIUS = 8  # the spectral radius of Wilson's D_W on unit links
POWER_STEPS = 40
SIGNATURE_PRODUCTS = 2
LINEAR_TOLERANCE = 1e-10


class MatKernel(Kernel, AnyMat):
    """Everything is learnt from products with the Mat, so it may be a shell."""

    def __init__(
        self,
        mat: PETSc.Mat,
        chirality: Chirality,
        extent: Extent,
        gauge: GaugeField | None = None,
        bc: Boundary | None = None,
    ) -> None:
        self.chirality, self.extent, self.gauge = chirality, extent, gauge
        self.bc = None if bc is None else phases_of(bc)
        require_fitting_mat(mat, extent, "the kernel")
        AnyMat.__init__(self, mat, complex)
        self.comm = extent.comm
        v = self.random("linear")
        image = self.apply(v)
        defect = norm(self.comm, self.apply(1j * v) - 1j * image)
        if not defect <= LINEAR_TOLERANCE * norm(self.comm, image):
            raise InputError("the kernel must be linear over the complex numbers, and is not")
        self._hopping: tuple[Hashable, _MatHopping] | None = None

    def identity(self) -> dict[str, Any]:
        """Matrix elements between noise vectors. No hash will do: rounding depends on the ranks."""
        noise = [self.random("signature", i) for i in range(SIGNATURE_PRODUCTS + 1)]
        products = [inner(self.comm, u, self.multiply(noise[0])) for u in noise[1:]]
        signature = np.array(products).view(float) / math.sqrt(self.global_size)
        if not isinstance(self.extent, Lattice):
            of_gamma5 = inner(self.comm, noise[1], self.chirality.gamma5(noise[0])).real
            both = [*signature / self.unit, of_gamma5 / math.sqrt(self.global_size)]
            return {"kernel_order": self.global_size, "kernel_signature": both}
        return {"lattice_dims": list(self.lattice.dims), "kernel_signature": signature.tolist()}

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({} if self.hermitian else {"kernel_is_hermitian": False})

    def random(self, *key: int | str) -> Array:
        return (Kernel if isinstance(self.extent, Lattice) else AnyMat).random(self, *key)

    def open_slices(self) -> tuple[tuple[int, ...], ...]:
        noise, found = self.random("open").reshape(-1, 12), []
        for position, extent in zip(self.lattice.coordinates(), self.lattice.dims, strict=True):
            reached = np.zeros(extent)
            for place in range(extent):
                image = self.multiply((noise * (position == place)[:, None]).reshape(1, -1))
                reached[place] = image.reshape(-1, 12)[position == (place + 1) % extent].any()
            found.append(tuple(np.flatnonzero(total(self.comm, reached) == 0).tolist()))
        stated = self.gauge.open_slices() if self.gauge else found  # an extent of 2 hides a cut
        return tuple(own or other for own, other in zip(found, stated, strict=True))

    def packing(self, single: bool) -> "_MatHopping":
        if self._hopping is None or self._hopping[0] != self.state:
            hopping = _MatHopping(weakref.proxy(self), *self._centre_and_scale())
            self._hopping = self.state, hopping
        return self._hopping[1]

    def _centre_and_scale(self) -> tuple[float, float]:
        """The c and s of the hopping term s (c - M): M's mean diagonal, and a power iteration."""
        v, gamma5 = self.random("hopping"), self.chirality.gamma5
        centre = (inner(self.comm, v, gamma5(self.apply(v))) / inner(self.comm, v, v)).real
        growth = 1.0
        for _ in range(POWER_STEPS):
            v = (centre * v - gamma5(self.apply(v))) / growth
            growth = norm(self.comm, v) or 1.0
        return centre, FREE_RADIUS / growth

    def assembled(self, kappa: float) -> PETSc.Mat:
        if "aij" not in self.mat.getType() and "dense" not in self.mat.getType():
            raise InputError(
                "this preconditioner needs stored entries, and the kernel has none; pass a "
                "preconditioning matrix as pmat"
            )
        hopping, m = self.packing(single=False), self.mat.copy()
        ones = np.full((1, self.size), 1 if COMPLEX_PETSC else 1 + 1j, complex)
        m.setOption(PETSc.Mat.Option.HERMITIAN, False)
        m.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        m.diagonalScale(
            L=vec_from(kappa * hopping.scale / self.unit * self.chirality.flip(ones), self.comm)
        )
        m.shift(1 - kappa * hopping.scale * hopping.centre)
        return m

    def describe(self) -> list[str]:
        return [f"the user's kernel Q, a {self.mat.getType()} Mat on {self.extent.title}"]


def require_fitting_mat(mat: PETSc.Mat, extent: Extent, name: str) -> None:
    require_instance(name, mat, PETSc.Mat)
    if MPI.Comm.Compare(as_comm(mat.getComm()), extent.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name} and the lattice must have the same communicator")
    size = scalar_count(math.prod(extent.block_shape))
    if not all(extent.comm.allgather(mat.getLocalSize() == (size, size))):
        raise InputError(
            f"{name} on {extent.title} must have {size} rows and columns on each rank, as its "
            f"spinor Vecs do; this Mat is {' by '.join(map(str, mat.getSize()))} in all"
        )


class _MatHopping(PlainPacking):
    """scale (centre - gamma5 Q) on spinors in their usual order, in double precision."""

    has_parity = False

    def __init__(self, q: MatKernel, centre: float, scale: float) -> None:
        super().__init__(q.size, complex)
        self._q, self.centre, self.scale = q, centre, scale
        self._work: list[Array] = []
        self._signs = np.repeat(q.chirality.signs, 2)  # on pairs of reals

    def work_fields(self, columns: int) -> list[Array]:
        if not self._work or len(self._work[0]) != columns:
            self._work = list(np.zeros((3, *self.shape(columns))))
        return self._work

    def range_factor(self, spinors: Array) -> float:
        return 1.0

    def pack_half(self, out: Array, halves: Array, half: int, scale: float = 1.0) -> None:
        self.pack(out, self._q.chirality.embedded(halves, half), scale)

    def unpack_half(self, out: Array, field: Array, half: int, scale: float = 1.0) -> None:
        out[:] = scale * self._q.chirality.half_of(field.view(complex), half)

    def mix(
        self, out: Array, factors: tuple[float, float], field: Array, x: Term = NO_TERM
    ) -> None:
        out[:] = self._by_halves(factors, field) + (0 if x[1] is None else x[0] * x[1])

    def hop(
        self,
        out: Array,
        field: Array,
        diagonal: tuple[float, float],
        hopping: tuple[float, float],
        x: Term = NO_TERM,
        *,
        parity: int | None = None,
    ) -> float:
        m = self._signs / self._q.unit * self._q.multiply(field.view(complex)).view(float)
        hops = self._by_halves(hopping, self.scale * (self.centre * field - m))
        self.mix(out, diagonal, field, x)
        out += hops
        return 0.0

    def _by_halves(self, factors: tuple[float, float], field: Array) -> Array:
        """Each chirality times its factor."""
        return field * (
            factors[0] if factors[0] == factors[1] else np.where(self._signs > 0, *factors)
        )
