"""Preconditioning D_u with a rough solve of a cheap D_u (Cundy et al., hep-lat/0405003)."""

import math
from collections.abc import Hashable

from petsc4py import PETSc

from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.operators.shell import view_lines
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap.polynomial_sign import PolynomialSign
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import SWITCH, Option, count, gmres_restart, or_automatic
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.deflation import Deflating
from petsc_overlap.solvers.ksp_options import set_from_options
from petsc_overlap.solvers.wilson_pc import WilsonPC, unitary_overlap

# A KSP does not record who set its tolerance. The last bit tells ours from a user's 0.05.
INNER_RTOL = math.nextafter(0.05, 1)
INNER_MAX_IT, LONGEST_CYCLE = 8, 30
UNFIT = {  # PETSc's other types that do not fit say so themselves; these crash or never end
    "pipelcg": "a positive definite operator",
    **dict.fromkeys(("redistribute", "kaczmarz"), "a matrix with stored entries"),
}
SHARED_RTOL, DEFLATED_SWEEPS = 0.12, 7

DEGREE = Option(
    "pc_nested_degree",
    or_automatic(count(1, 2000)),
    "the degree of NestedPC's polynomial for sign(Q)",
    default_text="from the interval",
)
RELAX = Option("pc_nested_relax", SWITCH, "lower that degree as the inner residual falls", True)


class CheapOverlap(Overlap):
    """D_u with a polynomial for sign(Q)."""

    def __init__(self, sign: Sign, rho: float, polynomial: PolynomialSign) -> None:
        super().__init__(sign, rho, "unitary", polynomial)
        self._polynomial = polynomial

    def apply(self, x: Array) -> Array:
        return self._polynomial.unitary(x, self.rho)


class NestedPC(Deflating):
    """A Python PC for FGMRES on D_u: -pc_type python -pc_python_type petsc_overlap.NestedPC.

    The inner KSP sees D_u with a low-precision polynomial for sign(Q). By default it is
    FGMRES with a WilsonPC, to a relative residual of 0.05 or 8 iterations. `modes` from
    `overlap_modes` are deflated.

    Options, under the PC's prefix:
      -pc_nested_degree N  of the polynomial (automatic, from the spectral interval)
      -pc_nested_relax BOOL  lower it as the inner residual falls (true)
      -nested_ksp_*, -nested_pc_*  the inner KSP and its PC
    """

    def __init__(self, modes: OverlapModes | None = None) -> None:
        super().__init__(modes)
        self.degree: int | None = None
        self.relax = RELAX.default
        self.ksp: PETSc.KSP = None
        self._first_residual, self._cycle = 1.0, INNER_MAX_IT  # the restart that we have set
        self._built_for: Hashable = None
        self._sizes: tuple[int, int] | None = None
        self._polynomial: PolynomialSign | None = None

    def create(self, pc: PETSc.PC) -> None:
        self.ksp = PETSc.KSP().create(pc.getComm())
        self.ksp.incrementTabLevel(1, pc)
        self.ksp.setType(PETSc.KSP.Type.FGMRES)
        self.ksp.setGMRESRestart(self._cycle)
        self.ksp.setTolerances(rtol=INNER_RTOL, max_it=INNER_MAX_IT)
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(WilsonPC())
        self.ksp.setMonitor(self._relax)

    def _relax(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._first_residual = residual or 1.0
        if self._polynomial:
            self._polynomial.relax(residual / self._first_residual if self.relax else 1.0)

    def serve_many_masses(self) -> None:
        """A direction fits only one of them, so it should cost less. The user's choices stay."""
        pc = self.ksp.getPC()
        if self.ksp.rtol == INNER_RTOL:
            self.ksp.setTolerances(rtol=SHARED_RTOL)
        wilson = pc.getPythonContext() if pc.getType() == PETSc.PC.Type.PYTHON else None
        if self.basis and isinstance(wilson, WilsonPC):
            wilson.default_sweeps = DEFLATED_SWEEPS

    def rest(self) -> None:
        """Free the inner Krylov vectors, which FGMRES does when its restart changes."""
        if self.ksp.getType() == PETSc.KSP.Type.FGMRES:
            restart = gmres_restart(self.ksp)
            self.ksp.setGMRESRestart(restart + 1)
            self.ksp.setGMRESRestart(restart)

    def destroy(self, pc: PETSc.PC) -> None:
        self.ksp.destroy()

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.degree = DEGREE.get(pc.getOptionsPrefix(), self.degree)
        self.relax = RELAX.get(pc.getOptionsPrefix(), self.relax)
        self.ksp.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nested_")
        set_from_options(self.ksp)
        # A restart would take its residual with the relaxed polynomial.
        given = PETSc.Options(self.ksp.getOptionsPrefix()).hasName("ksp_gmres_restart")
        is_fgmres = self.ksp.getType() == PETSc.KSP.Type.FGMRES
        if is_fgmres and not given and gmres_restart(self.ksp) == self._cycle:
            self._cycle = min(self.ksp.max_it or 1, LONGEST_CYCLE)
            self.ksp.setGMRESRestart(self._cycle)
        for kind in self.ksp.getType(), self.ksp.getPC().getType():
            if kind in UNFIT:
                raise InputError(f"NestedPC cannot use {kind}, which needs {UNFIT[kind]}")

    def setUp(self, pc: PETSc.PC) -> None:
        unitary_overlap(pc, "NestedPC")
        self._built_for = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        overlap = unitary_overlap(pc, "NestedPC")
        if self._built_for != (overlap.sign.q.state, self.degree):
            self._polynomial = PolynomialSign(overlap.sign, self.degree)
            self._cheap = CheapOverlap(overlap.sign, overlap.rho, self._polynomial)
            if self._sizes not in (None, x.getSizes()):  # only then: it drops the viewers
                self.ksp.reset()
            self._sizes = x.getSizes()
            self.ksp.setOperators(self._cheap.as_mat(len(overlap.rows(x))))
            self._rhs = x.duplicate()
            self._built_for = overlap.sign.q.state, self.degree
        self._cheap.rho = overlap.rho

        def inner(rows: Array) -> Array:
            overlap.rows(self._rhs, write=True)[:] = rows
            self.ksp.solve(self._rhs, y)
            return overlap.rows(y).copy()

        if self.basis or self._given:
            result = self._deflated(overlap, overlap.rows(x), inner)
            overlap.rows(y, write=True)[:] = result
        else:
            self.ksp.solve(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._polynomial:
            view_lines(viewer, [f"sign(Q) by a polynomial of degree {self._polynomial.degree}"])
        self.ksp.view(viewer)
