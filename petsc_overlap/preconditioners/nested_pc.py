"""Preconditioning D_u with a loose solve of a cheap D_u (Cundy et al., hep-lat/0405003)."""

import re
from typing import Any

from petsc4py import PETSc

from petsc_overlap.costs.memory import is_light
from petsc_overlap.krylov.ksp_options import python_part, set_from_options
from petsc_overlap.krylov.single_fgmres import SingleFGMRES
from petsc_overlap.operators.shell import python_context, view_lines
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.preconditioners.overlap_pc import OverlapPC, hooks_of, takes_blocks
from petsc_overlap.preconditioners.petsc_pcs import (
    KAPPA,
    near_critical_matrix,
    needs_entries,
    require_usable,
)
from petsc_overlap.preconditioners.wilson_pc import WilsonPC
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import (
    SWITCH,
    Option,
    count,
    gmres_restart,
    names_under,
    or_automatic,
)
from petsc_overlap.runtime.vectors import Array, scalar_count
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.polynomial import PolynomialSign

# For a light quark, the polynomial's errors on the low modes make a closer solve a waste.
INNER_RTOL, LIGHT_RTOL, SHARED_RTOL = 0.05, 0.1, 0.12
INNER_MAX_IT, LONGEST_CYCLE = 8, 30
FINEST_SINGLE_RTOL = 1e-3
DEFLATED_SWEEPS = 7
WATCHES = re.compile("monitor|view|converged_reason")

DEGREE = Option(
    "pc_nested_degree",
    or_automatic(count(1, 2000)),
    "The degree of the polynomial that stands for sign(Q) in NestedPC.",
    default_text="chosen from the spectral interval",
)
RELAX = Option(
    "pc_nested_relax",
    SWITCH,
    "Lower the degree of NestedPC's polynomial as the inner residual falls.",
    True,
)


class CheapOverlap(Overlap):
    """D_u with a polynomial for sign(Q)."""

    def __init__(self, sign: Sign, rho: float, polynomial: PolynomialSign) -> None:
        super().__init__(sign, rho, "unitary", polynomial)
        self._polynomial = polynomial

    def apply(self, x: Array) -> Array:
        return self._polynomial.unitary(x, self.rho)


class InnerKSP(PETSc.KSP):
    """A KSP that records whether the user has chosen its tolerance."""

    has_chosen_rtol = False

    def setTolerances(self, rtol: float | None = None, *others: Any, **named: Any) -> None:
        self.has_chosen_rtol |= rtol is not None
        super().setTolerances(rtol, *others, **named)

    def set_default_rtol(self, rtol: float) -> None:
        if not self.has_chosen_rtol:
            super().setTolerances(rtol)


class NestedPC(OverlapPC):
    """The default preconditioner: an inner solve with a low-precision overlap operator.

    Select it with ``-ksp_type fgmres -pc_type python -pc_python_type petsc_overlap.NestedPC``. The
    inner KSP sees D_u with a polynomial in place of sign(Q). By default it is FGMRES with a
    `WilsonPC`, and stops at a relative residual of 0.05, or 0.1 for a light quark, or after 8
    iterations. It reads the options ``-nested_ksp_*`` and ``-nested_pc_*``. All options stand under
    the prefix of the PC. The methods are those of `OverlapPC`.

    Parameters
    ----------
    modes : OverlapModes, optional
        Low modes to deflate inside a KSP of your own. An `OverlapSolver` supplies its own.
        Default: none.

    Attributes
    ----------
    relax : bool
        Whether to lower the degree of the polynomial as the inner residual falls. The option is
        ``-pc_nested_relax``. Default: True.
    ksp : PETSc.KSP
        The inner solver.
    """

    is_linear = False

    @checked
    def __init__(self, modes: OverlapModes | None = None) -> None:
        super().__init__(modes)
        self._degree: int | None = None
        self.relax = RELAX.default
        self.ksp: PETSc.KSP = None
        self._first_residual, self._cycle = 1.0, INNER_MAX_IT  # the restart that we have set
        self._matrix_kappa: float | None = None
        self._sizes: tuple[int, int] | None = None
        self._polynomial: PolynomialSign | None = None
        self._single: SingleFGMRES | None = None
        self._has_ksp_options = self._has_watching_options = self._serves_many_masses = False

    @property
    def takes_blocks(self) -> bool:  # type: ignore[override]
        """Whether the inner PC takes several right-hand sides at once."""
        return takes_blocks(self.ksp.getPC())

    @property
    def degree(self) -> int | None:
        """The degree of the polynomial, which may be set, also by ``-pc_nested_degree``.

        The default, None, chooses it from the spectral interval of Q.
        """
        return self._degree

    @degree.setter
    @checked
    def degree(self, value: int | None) -> None:
        self._degree, self._built_for = value, None

    def create(self, pc: PETSc.PC) -> None:
        self.ksp = self.inner_ksp = InnerKSP().create(pc.getComm())
        self.ksp.incrementTabLevel(1, pc)
        self.ksp.setType(PETSc.KSP.Type.FGMRES)
        self.ksp.setGMRESRestart(self._cycle)
        self.ksp.setTolerances(max_it=INNER_MAX_IT)
        self.ksp.set_default_rtol(INNER_RTOL)
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(WilsonPC())
        self.ksp.setMonitor(self._relax)

    def _relax(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._first_residual = residual or 1.0
        if self._polynomial:
            self._polynomial.relax(residual / self._first_residual if self.relax else 1.0)

    def prepare_multimass(self) -> None:
        """Make the inner solve cheaper, since each search direction suits only one of the masses.

        Settings that the user has chosen stay.
        """
        self._serves_many_masses = True
        self.ksp.set_default_rtol(SHARED_RTOL)
        (inner := hooks_of(self.ksp.getPC())).prepare_multimass()
        if self._basis and isinstance(inner, WilsonPC):
            inner.default_sweeps = DEFLATED_SWEEPS

    def release_memory(self) -> None:
        """Free the inner Krylov vectors, which FGMRES does when its restart changes."""
        self._single = None
        if self.ksp.getType() == PETSc.KSP.Type.FGMRES:
            restart = gmres_restart(self.ksp)
            self.ksp.setGMRESRestart(restart + 1)
            self.ksp.setGMRESRestart(restart)
        hooks_of(self.ksp.getPC()).release_memory()

    def destroy(self, pc: PETSc.PC) -> None:
        self.ksp.destroy()

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.degree = DEGREE.get(pc.getOptionsPrefix(), self.degree)
        self.relax = RELAX.get(pc.getOptionsPrefix(), self.relax)
        self.ksp.setOptionsPrefix((pc.getOptionsPrefix() or "") + "nested_")
        set_from_options(self.ksp)
        names = set(names_under(self.ksp.getOptionsPrefix() + "ksp_"))
        watching = set(filter(WATCHES.match, names))
        self._has_ksp_options = bool(names - watching - {"rtol", "max_it"})
        self._has_watching_options = bool(watching)
        self.ksp.has_chosen_rtol |= "rtol" in names
        # A restart would take its residual with the relaxed polynomial.
        given = PETSc.Options(self.ksp.getOptionsPrefix()).hasName("ksp_gmres_restart")
        is_fgmres = self.ksp.getType() == PETSc.KSP.Type.FGMRES
        if is_fgmres and not given and gmres_restart(self.ksp) == self._cycle:
            self._cycle = min(self.ksp.max_it or 1, LONGEST_CYCLE)
            self.ksp.setGMRESRestart(self._cycle)
        if self.ksp.getType() == "pipelcg":  # other unfit types say so themselves; this one hangs
            raise InputError(
                "NestedPC cannot use pipelcg, which needs a positive definite operator"
            )
        if needs_entries(inner := self.ksp.getPC()):
            require_usable(inner)
            self._matrix_kappa = KAPPA.get(self.ksp.getOptionsPrefix())

    def build(self, pc: PETSc.PC) -> None:
        sign, (amat, pmat) = self._overlap.sign, pc.getOperators()
        self._polynomial = PolynomialSign(sign, self.degree)
        self._cheap = CheapOverlap(sign, self.rho, self._polynomial)
        if self._sizes not in (None, amat.getSizes()):  # only then: it drops the viewers
            self.ksp.reset()
        self._sizes = amat.getSizes()
        cheap = self._cheap.as_mat(amat.getLocalSize()[0] // scalar_count(sign.size))
        if isinstance(python_context(pmat), Overlap):  # the user has given no matrix
            assembles = needs_entries(self.ksp.getPC())
            pmat = near_critical_matrix(sign, self.rho, self._matrix_kappa) if assembles else cheap
        self.ksp.setOperators(cheap, pmat)

    def precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._cheap.rho = self.rho
        if not self._serves_many_masses:
            is_loose = is_light(self.rho) and not self._basis
            self.ksp.set_default_rtol(LIGHT_RTOL if is_loose else INNER_RTOL)
        if not self._is_default():
            self.ksp.solve(r, z)
            return
        self._solve_in_single(r, z)
        if self._has_watching_options or len(self.ksp.getMonitor() or ()) > 1:
            # Monitors need PETSc's own iterates. It repeats the solve for them, uncounted.
            q, shown = self._overlap.sign.q, z.duplicate()
            count = q.applications
            self.ksp.solve(r, shown)
            shown.destroy()
            q.applications = count

    def _solve_in_single(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        rows, rtol, inner = self._overlap.rows(r), self.ksp.rtol, self.ksp.getPC()
        single = self._single
        if not single or (single.shape, single.max_it) != (rows.shape, self.ksp.max_it):
            single = self._single = SingleFGMRES(self._cheap.comm, rows.shape, self.ksp.max_it)

        def goes_on(iteration: int, residual: float) -> bool:
            self._relax(self.ksp, iteration, residual)
            self.ksp.setIterationNumber(iteration)
            return residual > rtol

        (wilson := inner.getPythonContext())._built(inner)
        x = single.solve(self._cheap.apply, wilson._on_rows, rows, goes_on)
        self._overlap.rows(z, write=True)[:] = x

    def _is_default(self) -> bool:
        """Whether the inner solve is one cycle of FGMRES with a plain `WilsonPC`."""
        ksp, inner = self.ksp, python_part(self.ksp.getPC())
        return (
            type(inner) is WilsonPC
            and inner._given is None
            and not self._has_ksp_options
            and ksp.getType() == PETSc.KSP.Type.FGMRES
            and 0 < ksp.max_it <= gmres_restart(ksp)
            and ksp.rtol >= FINEST_SINGLE_RTOL
            and ksp.getConvergenceTest() is None
        )

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._polynomial:
            view_lines(viewer, [f"sign(Q) by a polynomial of degree {self._polynomial.degree}"])
        self.ksp.view(viewer)
