"""The Wilson operator M = 1 - kappa D_W, and its Hermitian form Q = gamma5 M."""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel import _loops
from petsc_overlap.kernel.packed import aligned_zeros, common_simd
from petsc_overlap.kernel.stencil import NO_TERM, Stencil, Term
from petsc_overlap.lattice.boundary import (
    Boundary,
    boundary_identity,
    boundary_text,
    phases_of,
)
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.lattice.spin import gamma5
from petsc_overlap.lattice.temporal_gauge import stencil_on
from petsc_overlap.operators.hermitian import Hermitian
from petsc_overlap.operators.shell import Shell
from petsc_overlap.runtime.errors import require_between, require_instance
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.vectors import Array

CACHED_SITES = 4096  # sites times columns for which the work fields stay in the cache


def wilson_mat(
    gauge: GaugeField,
    kappa: float = 0.2,
    *,
    bc: Boundary = "periodic",
    hermitian: bool = True,
    simd: str = "auto",
) -> PETSc.Mat:
    """Q = gamma5 M as a shell Mat, or M = 1 - kappa D_W itself with `hermitian=False`.

    `bc` is the fermions' boundary in time, periodic or antiperiodic, or four phases (x, y, z, t) in
    units of pi. The Mat follows later edits of `gauge`, and `mat.getPythonContext().kappa`
    may be set.
    """
    q = Wilson(gauge, kappa, bc, simd)
    if any(phases := phases_of(bc)):
        for axis, phase, cuts in zip("xyzt", phases, gauge.open_slices(), strict=True):
            if phase and cuts:
                warn(q.comm, f"the boundary in {axis} is open, so its phase has no physical effect")
    return q.as_mat() if hermitian else WilsonM(q).as_mat()


class Wilson(Hermitian):
    """Q, on the compiled stencil."""

    def __init__(
        self, gauge: GaugeField, kappa: float, bc: Boundary = "periodic", simd: str = "auto"
    ) -> None:
        require_instance("the gauge field", gauge, GaugeField)
        phases = phases_of(bc)
        self.gauge, self.simd = gauge, common_simd(gauge.lattice.comm, simd)
        self.bc: Boundary = bc if isinstance(bc, str) else phases
        self.kappa = kappa
        self.lattice = gauge.lattice
        self.lattice.require_indexable()
        self.comm = self.lattice.comm
        self.size, self.global_size = 12 * self.lattice.local_volume, 12 * self.lattice.volume
        self._stencils: dict[int, Stencil] = {}
        self._packed_from: Hashable = None

    @property
    def kappa(self) -> float:
        return self._kappa

    @kappa.setter
    def kappa(self, value: float) -> None:
        require_between("kappa", value, 0, 1e3)
        self._kappa = float(value)

    @property
    def state(self) -> Hashable:
        return self.gauge.version, self.bc, self.kappa

    def identity(self) -> dict[str, object]:
        """What a stored result must share with this operator. Collective."""
        return {
            "lattice_dims": list(self.lattice.dims),
            "gauge_fingerprint": self.gauge.fingerprint(),
            "wilson_kappa": self.kappa,
            **boundary_identity(self.bc),
        }

    def packing(self, single: bool) -> Stencil:
        if self._packed_from != (self.gauge.version, self.bc):
            self._stencils, self._packed_from = {}, (self.gauge.version, self.bc)
        itemsize = 4 if single else 8
        if itemsize not in self._stencils:
            self._stencils[itemsize] = stencil_on(self.gauge, self.bc, f"f{itemsize}", self.simd)
        return self._stencils[itemsize]

    def rough_packing(self) -> Stencil:
        """The fastest storage, with three digits at least: for preconditioners."""
        single = self.packing(single=True)
        if 2 not in self._stencils:
            slow = any(self.comm.allgather(_loops.half_is_slow()))
            self._stencils[2] = single if slow else single.halved()
        return self._stencils[2]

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
    ) -> float:
        self.applications += field.shape[1]
        hopping = scale * self._kappa
        diagonal = (scale * (1 - shift), -scale * (1 + shift))
        stencil = self._stencils[field.itemsize]
        return stencil.hop(out, field, diagonal, (-hopping, hopping), x, y, measure=measure)

    def apply(self, x: Array) -> Array:
        stencil = self.packing(single=False)
        field, image = (aligned_zeros(stencil.shape(len(x)), float) for _ in range(2))
        result = np.empty_like(x)
        stencil.pack(field, x)
        self.step(image, field)
        stencil.unpack(result, image)
        return result

    @property
    def columns_that_pay(self) -> int:
        """The right-hand sides to take through the stencil at once."""
        sites = self.lattice.local_volume
        return max(n for n in (1, 2, 4, 6, 12) if n == 1 or n * sites <= CACHED_SITES)

    def batches(self, rows: Array) -> list[Array]:
        """Views of `rows`, that many at a time."""
        step = self.columns_that_pay
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def random(self, *key: int | str) -> Array:
        return gaussian(key, self.lattice.global_sites, 12).reshape(1, -1)

    def describe(self) -> list[str]:
        layout = self.packing(single=False).layout
        return [
            "the Hermitian Wilson operator Q = gamma5 (1 - kappa D_W)",
            f"lattice {format_dims(self.lattice.dims)}, {boundary_text(self.bc)}, "
            f"kappa {self.kappa:g}",
            f"ranks {format_dims(self.lattice.rank_grid)}, "
            f"SIMD lanes {format_dims(layout.lane_grid)} in double precision",
        ]


class WilsonM(Shell):
    """M = gamma5 Q, whose adjoint is Q gamma5."""

    hermitian = False

    def __init__(self, q: Wilson) -> None:
        self._q = q
        self.comm, self.size = q.comm, q.size

    @property
    def kappa(self) -> float:
        return self._q.kappa

    @kappa.setter
    def kappa(self, value: float) -> None:
        self._q.kappa = value

    def apply(self, x: Array) -> Array:
        return gamma5(self._q.apply(x))

    def apply_adjoint(self, x: Array) -> Array:
        return self._q.apply(gamma5(x))

    def describe(self) -> list[str]:
        return ["the Wilson operator M = 1 - kappa D_W", *self._q.describe()[1:]]
