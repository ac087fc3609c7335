"""One correction of a solution: the KSP solves that a system takes in a given form."""

import math
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.error_budget import KSP_SHARE, PRECONDITIONED_SIGN_SHARE, SIGN_SHARE
from petsc_overlap.costs.memory import LARGE_VOLUME, is_light
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.preconditioners.nested_pc import LONGEST_CYCLE
from petsc_overlap.preconditioners.overlap_pc import (
    deflate_inside,
    hooks_of,
    takes_blocks,
    takes_modes,
)
from petsc_overlap.preconditioners.petsc_pcs import near_critical_matrix
from petsc_overlap.preconditioners.recycling import RecycledSpace
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.memory import return_freed_memory
from petsc_overlap.runtime.options import gmres_restart
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, norm, vec_from
from petsc_overlap.sign.function import Sign
from petsc_overlap.solvers.check import sign_weight
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.relaxation import RelaxedOverlap
from petsc_overlap.solvers.solver_options import SolverOptions

LOOSEST_START = 0.03  # or a short last outer iteration would not reduce the residual
SINGLE_PRECISION_REDUCTION = 2e-5
NORMAL_EQUATIONS = ("cgne", "cgls")  # some versions take the transpose where they mean the adjoint
SHORT_CYCLE = 6  # FGMRES allocates twenty vectors at a time, unless its restart is short
PETSC_CYCLE = 30  # the restart of a new FGMRES
STALL_ITERATIONS, STALL_REDUCTION = 20, 2.0


def sign_tolerance(method: Method, rho: float, rtol: float) -> float:
    """The sign function's accuracy for a solve to `rtol`, before any relaxation."""
    share = PRECONDITIONED_SIGN_SHARE if method.preconditioner else SIGN_SHARE
    return min(share * rtol, LOOSEST_START) / sign_weight(method.form, rho)


class Watch:
    """A KSP monitor that shows progress and, if asked, stops a solve that has stalled."""

    def __init__(self, sign: Sign, stop_stalls: bool) -> None:
        self._sign, self._stop_stalls = sign, stop_stalls
        self.step = Correction(0, 1.0)  # the one in progress
        self._history: list[float] = []
        self._progress = Progress(sign.comm, "solve")

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._progress = Progress(self._sign.comm, "solve")
        self._history[iteration:] = [residual]
        self.step.trace.append((self._sign.q.applications, residual))
        if 0 < residual < self._history[0] and 0 < ksp.rtol < 1:
            done = math.log(residual / self._history[0]) / math.log(ksp.rtol)
            self._progress.update(done, f"iteration {iteration}, residual {residual:.1e}")
        earlier = self._history[:-STALL_ITERATIONS]
        if (
            self._stop_stalls
            and not self.step.stalled
            and earlier
            and STALL_REDUCTION * residual > earlier[-1]
        ):
            self.step.stalled = True
            ksp.setTolerances(max_it=iteration + 1)


@dataclass
class Correction:
    """The result of the KSP solves for one residual. `ksp_reason` is PETSc's, if one diverged."""

    max_it: int
    amplification: float
    vectors: Array = field(default_factory=lambda: np.empty(0))
    iterations: int = 0
    ksp_reason: int | None = None
    stalled: bool = False
    trace: list[tuple[float, float]] = field(default_factory=list)  # applications of Q, residual


class Formulation:
    """Finds corrections with the KSP that the options describe."""

    def __init__(self, sign: Sign, rho: float, options: SolverOptions, remark: str = "") -> None:
        self._sign, self._options, self._chirality = sign, options, sign.kernel.chirality
        self.ksp, method = options.configure(sign.comm)
        self.method = replace(method, krylov=method.krylov + remark)
        self.operator = RelaxedOverlap(
            sign, rho, method.form, method.chiral != "off", method.mixed_precision
        )
        self.operator.transpose_is_adjoint |= method.ksp_type in NORMAL_EQUATIONS
        drifts = method.ksp_type.startswith("pipe")  # and then gains by a restart
        self.watch = Watch(sign, stop_stalls=drifts or method.preconditioner is not None)
        self.basis: OverlapEigenpairs | None = None
        self.recycled: RecycledSpace | None = None
        self._columns: int | None = None  # of the KSP, once it has been used
        self._basis_for: Hashable = None
        self._matrix_for: Hashable = None
        self.corrections = 0
        self._large = sign.kernel.extent.local_volume >= LARGE_VOLUME
        self._latest_iterations: list[int] = []  # of the last two KSP solves
        self._attach(1)

    def _attach(self, columns: int) -> None:
        self._cycle = PETSC_CYCLE
        self.ksp.setOperators(self.operator.as_mat(columns), self._options.pmat)
        self.ksp.setMonitor(self.watch)
        if self.method.relax:
            self.ksp.setMonitor(self.operator.monitor)

    @property
    def takes_blocks(self) -> bool:
        """Whether several right-hand sides may be stacked in one Vec."""
        return self._options.pmat is None and takes_blocks(self.ksp.getPC())

    def deflate(self, basis: OverlapEigenpairs | None) -> None:
        self.basis, self._basis_for = basis, self._sign.q.state

    def recording(self) -> AbstractContextManager[None]:
        """Within the block, all products with the sign function improve the recycled space."""
        return self._sign.observed_by(None if self.recycled is None else self.recycled.record)

    def precondition(self, r: Array, rho: float) -> Array:
        """The KSP's own PC, for another Krylov method and any mass."""
        self.operator.rho = rho
        self._prepare(len(r))
        hooks_of(self.ksp.getPC()).prepare_multimass()
        x, y = vec_from(r, self._sign.comm), vec_from(r, self._sign.comm)
        self.ksp.getPC().apply(x, y)
        result = self.operator.rows(y).copy()
        x.destroy(), y.destroy()
        return result

    @contextmanager
    def sharing_memory(self) -> Iterator[None]:
        """On a large lattice, a check and the Krylov vectors take turns in the memory."""
        if not (self._large and self.method.preconditioner):
            yield
            return
        hooks_of(self.ksp.getPC()).release_memory()
        self._choose_cycle(1)
        free_dropped_objects(self._sign.comm)
        return_freed_memory()
        yield
        self._sign.release_memory()
        return_freed_memory()

    def _choose_cycle(self, restart: int) -> None:
        """Set the restart of the default FGMRES, unless the user has set one, even in Python."""
        is_default = self.method.default_cycle and self.ksp.getType() == PETSc.KSP.Type.FGMRES
        if is_default and gmres_restart(self.ksp) == self._cycle:
            self._cycle = restart
            self.ksp.setGMRESRestart(restart)

    def _prepare(self, columns: int) -> None:
        """A KSP serves one number of columns, and a Wilson matrix one kernel."""
        if self._columns not in (None, columns):
            self.ksp = self._options.configure(self._sign.comm)[0]
            self._attach(columns)
        elif self._columns is None and columns > 1:
            self.ksp.setOperators(self.operator.as_mat(columns))
        self._columns, state = columns, self._sign.q.state
        deflate_inside(self.ksp.getPC(), self.basis, self._basis_for, self.recycled)
        if self.method.assembles and self._matrix_for != state:
            matrix = near_critical_matrix(self._sign, self.operator.rho, self.method.matrix_kappa)
            self.ksp.setOperators(self.ksp.getOperators()[0], matrix)
            self._matrix_for = state

    def aim(self, residual: float, target: float) -> float:
        """The target of the next outer iteration.

        A preconditioned solve loses little by a restart, so it goes in equal stages, each short
        enough for a sign function in single precision.
        """
        if not (self.method.preconditioner and self.method.mixed_precision and residual > target):
            return target
        stages = math.ceil(math.log(target / residual) / math.log(SINGLE_PRECISION_REDUCTION))
        return residual * (target / residual) ** (1 / stages)

    def correction(
        self, rho: float, r: Array, target: float, max_it: int, amplification: float
    ) -> Correction:
        """An e with |r - A e| near or below `target`, if |e| is about `amplification` |r|."""
        self.operator.rho, self.corrections = rho, self.corrections + 1
        step = self.watch.step = Correction(max_it, max(1.0, amplification))
        vectors = self._solve_system(r, target)
        return replace(step, vectors=vectors)

    def _solve_system(self, r: Array, target: float) -> Array:
        if self.method.form == "normal":
            y = self._solve_normal(r, target)
            return y if self.method.system == "squared" else self._apply_adjoint(y, target)
        if self.method.system == "propagator":
            return self._solve_propagator(r, target)
        # D_n^-1 = (D_u^-1 gamma5)^2, and D_h carries the second residual into the first.
        halfway = self._solve_propagator(self._chirality.gamma5(r), target / 2)
        return self._solve_propagator(
            self._chirality.gamma5(halfway), target / (2 * (self.operator.rho + 1))
        )

    def _solve_propagator(self, b: Array, target: float) -> Array:
        return self._run_ksp(
            self._chirality.gamma5(b) if self.method.form == "hermitian" else b, target
        )

    def _solve_normal(self, b: Array, target: float) -> Array:
        if self.method.chiral != "split":
            return self._run_ksp(b, target)
        comm = self._sign.comm
        parts, whole = [self._chirality.part(b, each) for each in (1, -1)], norm(comm, b)
        return np.add(*(self._run_ksp(part, target * norm(comm, part) / whole) for part in parts))

    def _apply_adjoint(self, z: Array, target: float) -> Array:
        length = (self.operator.rho + 1) * norm(self._sign.comm, z)
        if not 0 < length < math.inf:
            return z
        return self._apply_accurately("adjoint", z, target, length)

    def _apply_accurately(self, form: str, x: Array, target: float, length: float) -> Array:
        """A product outside the KSP, in which the sign function's error counts `length` times."""
        sign = self._sign
        tolerance = sign.tol or min(SIGN_SHARE * target / (length or 1), 1e-2)
        return Overlap(sign, self.operator.rho, form, lambda y: sign.apply(y, tolerance)).apply(x)

    def _run_ksp(self, b: Array, target: float) -> Array:
        if not self.basis or takes_modes(self.ksp.getPC()):
            return self._iterate(b, target)
        # The residual of the modes' part is computed, not assumed, so inexact ones do no harm.
        basis, operator = self.basis, self.operator
        inverses = basis.inverses(operator.rho)
        amplitudes = basis.amplitudes(
            self._chirality.gamma5(b) if operator.form == "hermitian" else b
        )
        low = basis.expand(
            amplitudes, np.abs(inverses) ** 2 if operator.form == "normal" else inverses
        )
        length = sign_weight(operator.form, operator.rho) * norm(self._sign.comm, low)
        image = self._apply_accurately(operator.form, low, target, length)
        return low + self._iterate(np.subtract(b, image, out=image), target)

    def _iterate(self, b: Array, target: float) -> Array:
        comm, step = self._sign.comm, self.watch.step
        b_norm = norm(comm, b)
        if b_norm == 0 or step.ksp_reason is not None:
            return np.zeros_like(b)
        self._prepare(len(b))
        ksp, rtol = self.ksp, min(target / b_norm, 0.5)
        automatic = sign_tolerance(self.method, self.operator.rho, rtol / step.amplification)
        self.operator.tolerance = self._sign.tol or automatic
        ksp.setTolerances(
            rtol=KSP_SHARE * rtol, atol=0.0, max_it=max(step.max_it - step.iterations, 0)
        )
        if self._large:
            unknown = LONGEST_CYCLE if is_light(self.operator.rho) else 0
            few = max(self._latest_iterations, default=unknown) <= SHORT_CYCLE
            self._choose_cycle(SHORT_CYCLE if few else LONGEST_CYCLE)
        free_dropped_objects(comm)
        solution = vec_from(np.zeros_like(b), comm)
        with np.errstate(all="ignore"):  # a preconditioner that overflows is named by the caller
            ksp.solve(vec_from(b, comm), solution)
        step.iterations += ksp.its
        self._latest_iterations = [*self._latest_iterations[-1:], ksp.its]
        if ksp.reason < 0:
            step.ksp_reason = ksp.reason
        return self.operator.rows(solution).copy()
