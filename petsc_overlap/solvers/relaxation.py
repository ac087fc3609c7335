"""Relaxed inner accuracy (Cundy et al., hep-lat/0405003).

A product's error enters the final residual weighted by the residual of its own iteration, so
the sign function's tolerance may grow as the residual falls.
"""

import math

from petsc4py import PETSc

from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.options import DEFAULT_TOLERANCE

LOOSEST = 0.1


def relaxed(tolerance: float, reduction: float) -> float:
    """The tolerance for the next product, once the residual has fallen by `reduction`."""
    return max(tolerance, min(tolerance / max(reduction, 1e-300), LOOSEST))


class InexactSign:
    """Sign at the accuracy that a solver asks for at the moment."""

    def __init__(self, sign: Sign, allow_single: bool) -> None:
        self.tolerance = DEFAULT_TOLERANCE
        self._sign, self._allow_single = sign, allow_single

    def __call__(self, x: Array) -> Array:
        return self._sign.apply(x, self.tolerance, allow_single=self._allow_single)


class RelaxedOverlap(Overlap):
    """The operator that a KSP sees. It is at `tolerance`, unless `monitor` has relaxed it.

    Only the product that follows the monitor is relaxed, and never one with the solution, so
    restarts and true-residual monitors keep the full accuracy.
    """

    def __init__(
        self, sign: Sign, rho: float, form: str, use_chirality: bool, allow_single: bool
    ) -> None:
        self._inexact = InexactSign(sign, allow_single)
        super().__init__(sign, rho, form, self._inexact, use_chirality)
        self.tolerance = DEFAULT_TOLERANCE
        self._first_residual = 1.0
        self._reduction: float | None = None
        self._solution = 0
        self._flexible = False

    def monitor(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._first_residual = residual or 1.0
            self._solution = ksp.getSolution().handle
            self._flexible = ksp.getType() == PETSc.KSP.Type.FGMRES
        self._reduction = residual / self._first_residual

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not math.isfinite(length := norm(self.comm, self.rows(x))):
            self.rows(y, write=True)[:] = math.nan  # from a preconditioner; the KSP then stops
            return
        self._inexact.tolerance = self.tolerance
        if self._reduction is not None and x.handle != self._solution:
            # FGMRES multiplies preconditioned unit vectors, whose length scales the error.
            weight = max(1.0, length) if self._flexible else 1.0
            self._inexact.tolerance = relaxed(self.tolerance, self._reduction) / weight
        self._reduction = None
        super().mult(mat, x, y)

    def apply_adjoint(self, x: Array) -> Array:
        self._inexact.tolerance = self.tolerance
        return super().apply_adjoint(x)
