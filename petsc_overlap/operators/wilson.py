"""The Wilson operator M = 1 - kappa D_W, with or without a clover term, and Q = gamma5 M."""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.boundary import (
    Boundary,
    boundary_identity,
    boundary_text,
    phases_of,
)
from petsc_overlap.lattice.clover import blocks_in_temporal_gauge
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.lattice.temporal_gauge import stencil_on
from petsc_overlap.operators.assembled import wilson_matrix
from petsc_overlap.operators.chirality import Chirality
from petsc_overlap.operators.kernel import DiracForm, Kernel
from petsc_overlap.operators.masses import (
    quark_mass,
    require_csw,
    require_kappa,
    require_potential,
    wilson_mass_from_kappa,
)
from petsc_overlap.operators.requests import note_built, require_request_met
from petsc_overlap.operators.shell import Shell, context_of
from petsc_overlap.operators.wilson_derivative import wilson_derivative
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.packed import aligned_zeros
from petsc_overlap.stencil.simd import common_simd
from petsc_overlap.stencil.stencil import NO_TERM, Stencil, Term

CACHED_SITES = 4096  # sites times columns for which the work fields stay in the cache


@checked
def wilson_mat(
    gauge: GaugeField,
    kappa: float = 0.2,
    *,
    csw: float = 0.0,
    chemical_potential: float = 0.0,
    bc: Boundary = "periodic",
    hermitian: bool = True,
    simd: str = "auto",
) -> PETSc.Mat:
    """Create the matrix-free Wilson-Dirac operator, which is the kernel of the overlap operator.

    The Mat follows later edits of `gauge`, and `set_kappa` changes its mass. The call is
    collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    kappa : float, optional
        The hopping parameter of the Wilson operator, which must be positive. Default: 0.2.
    csw : float, optional
        The coefficient c_sw of the clover term, with which M = 1 - kappa D_W - kappa c_sw times
        the sum over mu < nu of i gamma_mu gamma_nu F_mu_nu. Default: 0, for no clover term.
    chemical_potential : float, optional
        The chemical potential c in lattice units. The hop forward in time gets the factor exp(c),
        and that backward exp(-c), so Q is no longer Hermitian. Default: 0.
    bc : str or sequence of four float, optional
        The fermions' boundary condition: "periodic" or "antiperiodic" in time, or four phases
        (x, y, z, t) in units of pi. Default: "periodic".
    hermitian : bool, optional
        Whether to give Q = gamma5 M, or else M = 1 - kappa D_W itself. Default: True.
    simd : {"auto", "avx512", "avx2", "portable"}, optional
        The instruction set of the stencil. Default: "auto", the widest that the CPUs of all ranks
        have.

    Returns
    -------
    PETSc.Mat
        A shell Mat that acts on the spinor Vecs of the lattice.
    """
    q = Wilson(gauge, kappa, bc, simd, csw, chemical_potential)
    return q.as_mat() if hermitian else WilsonM(q).as_mat()


@checked
def set_kappa(mat: PETSc.Mat, kappa: float) -> None:
    """Change the hopping parameter of a Wilson operator in place.

    Sign functions, solvers and preconditioners that were built on the operator follow the
    change, and repeat their set-up when they are next used. Call it on all ranks.

    Parameters
    ----------
    mat : PETSc.Mat
        The result of `wilson_mat`.
    kappa : float
        The new hopping parameter, which must be positive.
    """
    context = context_of(mat, Shell, "set_kappa needs a wilson_mat")
    if not isinstance(context, Wilson | WilsonM):
        raise InputError(f"set_kappa needs a wilson_mat, and was given {context.describe()[0]}")
    context.kappa = kappa
    mat.assemble()  # which tells PETSc that the operator has changed


class Wilson(Kernel):
    """Q, on the compiled stencil. `csw` and `potential` are fixed once the operator is built."""

    gauge: GaugeField
    bc: Boundary
    can_regroup = True

    def __init__(
        self,
        gauge: GaugeField,
        kappa: float,
        bc: Boundary = "periodic",
        simd: str = "auto",
        csw: float = 0.0,
        potential: float = 0.0,
    ) -> None:
        require_instance("the gauge field", gauge, GaugeField)
        require_csw(csw)
        require_potential(potential)
        phases = phases_of(bc)
        self.simd = common_simd(gauge.lattice.comm, simd)
        self.bc = bc if isinstance(bc, str) else phases
        self.kappa, self.csw, self.is_even_odd = kappa, float(csw) or 0.0, not csw
        self.potential, self.hermitian = float(potential) or 0.0, not potential
        self._take(gauge)
        note_built(csw=self.csw, chemical_potential=self.potential)

    def _take(self, gauge: GaugeField) -> None:
        self.gauge, self.extent, self.comm = gauge, gauge.lattice, gauge.lattice.comm
        self.chirality = Chirality(self.comm, sites=self.lattice.local_volume)
        self.lattice.require_indexable()
        self.size, self.global_size = 12 * self.lattice.local_volume, 12 * self.lattice.volume
        self._stencils: dict[int, Stencil] = {}
        self._packed_from: Hashable = None
        self.applications = 0

    def on(self, groups: Regrouping) -> "Wilson":
        twin = copy.copy(self)  # with all parameters, those of a subclass too
        twin._take(groups.spread_gauge(self.gauge))
        return twin

    @property
    def kappa(self) -> float:
        return self._kappa

    @kappa.setter
    def kappa(self, value: float) -> None:
        require_kappa(value)
        self._kappa = float(value)

    @property
    def state(self) -> Hashable:
        return self.gauge.version, self.bc, self.kappa

    def settings(self) -> dict[str, Any]:
        own = {"wilson_kappa": self.kappa, "wilson_mass": wilson_mass_from_kappa(self.kappa)}
        return super().settings() | own | self._terms()

    def _terms(self) -> dict[str, float]:
        return {"wilson_csw": self.csw, "wilson_chemical_potential": self.potential}

    def mass_settings(self, rho: float, mu: float | None = None) -> dict[str, Any]:
        return super().mass_settings(rho, mu) | {"quark_mass": quark_mass(rho, self.kappa)}

    def open_slices(self) -> tuple[tuple[int, ...], ...]:
        return self.gauge.open_slices()

    def assembled(self, kappa: float) -> PETSc.Mat:
        terms: dict[str, Any] = {"csw": self.csw, "chemical_potential": self.potential}
        return wilson_matrix(self.gauge, kappa, bc=self.bc, hermitian=False, **terms)

    def identity(self) -> dict[str, Any]:
        return {
            **self.gauge.identity(),
            "wilson_kappa": self.kappa,
            **self._terms(),
            **boundary_identity(self.bc),
        }

    def packing(self, single: bool) -> Stencil:
        if self._packed_from != (self.gauge.version, self.bc):
            self._stencils, self._packed_from = {}, (self.gauge.version, self.bc)
        itemsize = 4 if single else 8
        if itemsize not in self._stencils:
            require_request_met()
            stencil = stencil_on(self.gauge, self.bc, f"f{itemsize}", self.simd)
            if self.csw:
                stencil = stencil.with_clover(blocks_in_temporal_gauge(self.gauge, self.csw))
            self._stencils[itemsize] = stencil.with_potential(self.potential)
        return self._stencils[itemsize]

    def fastest_packing(self) -> Stencil:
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
        adjoint: bool = False,
    ) -> float:
        self.applications += field.shape[1]
        hopping = scale * self._kappa
        diagonal = (scale * (1 - shift), -scale * (1 + shift))
        stencil = self._stencils[field.itemsize]
        stencil = stencil.with_potential(-self.potential) if adjoint else stencil
        return stencil.hop(out, field, diagonal, (-hopping, hopping), x, y, measure=measure)

    def derivative(self, left: Array, right: Array) -> Array:
        """Of the sum over the rows of Re left^+ Q right, with respect to the links."""
        return wilson_derivative(self.gauge, self.bc, self.kappa, self.csw, left, right)

    def apply_adjoint(self, x: Array) -> Array:
        return self.apply(x, adjoint=True)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        stencil = self.packing(single=False)
        field, image = (aligned_zeros(stencil.shape(len(x)), float) for _ in range(2))
        result = np.empty_like(x)
        stencil.pack(field, x)
        self.step(image, field, adjoint=adjoint)
        stencil.unpack(result, image)
        return result

    @property
    def block_width(self) -> int:
        sites = self.lattice.local_volume
        return max(n for n in (1, 2, 4, 6, 12) if n == 1 or n * sites <= CACHED_SITES)

    def describe(self) -> list[str]:
        layout = self.packing(single=False).layout
        return [
            f"the {'Hermitian ' * self.hermitian}Wilson operator Q = gamma5 (1 - kappa D_W)"
            + f" at the chemical potential {self.potential:g}" * (not self.hermitian),
            f"lattice {format_dims(self.lattice.dims)}, {boundary_text(self.bc)}, "
            f"kappa {self.kappa:g}" + f", with a clover term of c_sw {self.csw:g}" * bool(self.csw),
            f"ranks {format_dims(self.lattice.rank_grid)}, "
            f"SIMD lanes {format_dims(layout.lane_grid)} in double precision",
        ]


class WilsonM(DiracForm):
    """M = 1 - kappa D_W, whose kappa is that of its Q."""

    q: Wilson

    @property
    def kappa(self) -> float:
        return self.q.kappa

    @kappa.setter
    def kappa(self, value: float) -> None:
        self.q.kappa = value

    def describe(self) -> list[str]:
        return ["the Wilson operator M = 1 - kappa D_W", *self.q.describe()[1:]]
