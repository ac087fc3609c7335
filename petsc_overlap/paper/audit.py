"""Holds a method's iterates against the paper's bounds."""

import math
import time
import weakref
from dataclasses import dataclass, field

from petsc4py import PETSc

from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.paper.bounds import decay, residual_bound
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array, inner, norm
from petsc_overlap.solvers.check import sign_weight, true_residual
from petsc_overlap.solvers.solver import OverlapSolver

REFERENCE_REDUCTION = 1e-3  # the reference solution's residual, relative to the method's


@dataclass
class Sweep(Result):
    """The convergence history of one KSP solve in a `MethodRun`.

    Each list has one entry per iterate. Residuals are relative to the right-hand side of this
    solve, and NaN where they were not measured.

    Attributes
    ----------
    correction : bool
        Whether this is a defect correction, after a solve whose true residual exceeded the
        tolerance.
    wilson_applications : list of float
        The number of applications of Q so far.
    residual : list of float
        The residual that the KSP reports.
    true_residual : list of float
        The residual, recomputed from the iterate.
    residual_bound : list of float
        The theoretical bound on the residual.
    """

    correction: bool
    wilson_applications: list[float] = field(default_factory=list)
    residual: list[float] = field(default_factory=list)
    true_residual: list[float] = field(default_factory=list)
    residual_bound: list[float] = field(default_factory=list)


class Auditor:
    """A KSP monitor. Errors are taken against a much finer solve by the fastest method."""

    def __init__(self, sign: PETSc.Mat, rho: float, solver: OverlapSolver, every: int) -> None:
        self._sign = kernel_sign(sign)
        self._rho = rho
        self._method = solver.method
        self._every = every
        system = "squared" if self._method.form == "normal" else "propagator"
        self._reference = OverlapSolver(
            sign, rho, options={"overlap_system": system}, prefix="reference_"
        )
        self._formulation = weakref.proxy(solver.formulation)  # its KSP holds this monitor
        self._start = self._sign.q.applications
        self.sweeps: list[Sweep] = []
        self.ratios: dict[str, float] = {}
        self.seconds = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        sign, started = self._sign, time.perf_counter()
        counts = sign.applications, sign.q.applications
        if iteration == 0:
            self._begin(sign.rows(ksp.getRhs()).copy(), ksp.rtol)
        measured = 1.0
        if iteration:
            due = iteration % self._every == 0 or residual <= ksp.rtol * self._b_norm
            measured = self._measure(ksp, iteration) if due else math.nan
        sweep = self.sweeps[-1]
        sweep.wilson_applications.append(counts[1] - self._start)
        sweep.residual.append(residual / self._b_norm)
        sweep.true_residual.append(measured)
        sweep.residual_bound.append(residual_bound(self._method.krylov, self._rho, iteration))
        sign.applications, sign.q.applications = counts
        self.seconds += time.perf_counter() - started

    def _begin(self, b: Array, rtol: float) -> None:
        comm, form = self._sign.comm, self._method.form
        self.sweeps.append(Sweep(correction=self._formulation.corrections > 1))
        self._b, self._b_norm = b, norm(comm, b)
        target = max(REFERENCE_REDUCTION * rtol, 1e-12) * self._b_norm
        exact = self._reference.solve_rows(
            self._sign.kernel.chirality.gamma5(b) if form == "hermitian" else b, target
        )
        self._exact, self._exact_norm = exact.x, norm(comm, exact.x)
        self._energy = math.sqrt(abs(inner(comm, b, exact.x)))
        # The bounds are for an exact sign function, and say nothing below the accuracy asked for.
        inexact = 2 * (self._sign.tol or 0) * sign_weight(form, self._rho) * self._exact_norm
        # Nor can they be checked below the rounding at which an ill-conditioned reference stops.
        rounding = 100 * exact.residual.uncertainty if exact.failure else 0.0
        self._floor = max(rtol * self._b_norm, inexact, rounding)
        if exact.residual.size > max(target, self._floor / 10):
            raise ConvergenceError(f"the errors' reference solve failed: {exact.failure}")

    def _measure(self, ksp: PETSc.KSP, iteration: int) -> float:
        """Check one iterate, and return its relative true residual."""
        comm, rho, method = self._sign.comm, self._rho, self._method
        iterate = ksp.buildSolution()
        x = self._sign.rows(iterate).copy()
        iterate.destroy()
        expected = max(self._floor / 10, self.sweeps[-1].residual[-1] * self._b_norm / 3)
        residual = true_residual(self._sign, rho, method.form, self._b, x, expected)
        error, factor = self._exact - x, decay(method.krylov, rho, iteration)
        gap, floor = rho - 1, self._floor  # |D_u^-1| <= 1 / gap
        if method.form != "normal":
            self._hold("residual", residual.size, factor * self._b_norm, floor)
            self._hold("error", norm(comm, error), factor * self._b_norm / gap, floor / gap)
            return residual.size / self._b_norm
        energy = math.sqrt(abs(inner(comm, error, residual.vectors)))
        self._hold("energy norm", energy, factor * self._energy, floor / gap)
        two_norm_bound = residual_bound("CG", rho, iteration) * self._exact_norm
        self._hold("2-norm", norm(comm, error), two_norm_bound, floor / gap**2)
        if method.system == "propagator":  # the energy norm of z is the 2-norm of x = D_u^H z
            self._hold("error", energy, factor * self._b_norm / gap, floor / gap)
        return residual.size / self._b_norm

    def _hold(self, name: str, measured: float, bound: float, floor: float) -> None:
        self.ratios[name] = max(self.ratios.get(name, 0.0), measured / max(bound, floor))
