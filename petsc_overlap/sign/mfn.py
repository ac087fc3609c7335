"""The baseline for a non-Hermitian Q: sign(Q) b = Q (Q^2)^(-1/2) b by SLEPc's MFN."""

import math

from petsc4py import PETSc

from petsc_overlap.kernel_spectrum.eigensolver import SLEPc
from petsc_overlap.kernel_spectrum.filters import Square
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.ranks import Comm, root_cause
from petsc_overlap.runtime.refusals import petsc_cause
from petsc_overlap.runtime.vectors import Array, norm, vec_from

# Each restart takes the dense root of all steps so far, so SLEPc's own limit would take hours.
# The limit is the dense work of so many steps in cycles of the usual length.
MOST_STEPS, USUAL_RESTART = 1200, 30
# MFN stops on its last update. The later ones add up to that times the restarts for each e-fold.
LEAST_E_FOLDS = 10
UNSUPPORTED = 56  # PETSc's code for that error


def configured_mfn(comm: Comm, prefix: str) -> SLEPc.MFN:
    """An MFN for the inverse square root that has read the options under `prefix`."""
    mfn = SLEPc.MFN().create(comm)
    mfn.setOptionsPrefix(prefix)
    mfn.getFN().setOptionsPrefix(prefix)
    mfn.getFN().setType(SLEPc.FN.Type.INVSQRT)
    mfn.setFromOptions()
    if not PETSc.Options().hasName(f"{prefix}mfn_max_it"):
        cycle = mfn.getDimensions() if mfn.getDimensions() > 0 else USUAL_RESTART
        steps = MOST_STEPS * min(cycle / USUAL_RESTART, 1) ** 0.25
        mfn.setTolerances(mfn.getTolerances()[0], max(int(steps / cycle), 2))
    return mfn


def sign_by_mfn(
    q: SquareOperator, x: Array, tolerance: float, high: float, prefix: str
) -> tuple[Array, float]:
    """For a unit x and |Q| below `high`: the result, and the estimate of its error."""
    square = Square(q, single=False, columns=len(x), scale=1 / high)
    mat, b, y = square.as_mat(len(x)), vec_from(x, q.comm), vec_from(x, q.comm)
    mfn = configured_mfn(q.comm, prefix)
    last_update, restarts = mfn.getTolerances()
    if not PETSc.Options().hasName(f"{prefix}mfn_tol"):
        mfn.setTolerances(last_update := tolerance / max(restarts / LEAST_E_FOLDS, 1), restarts)
    try:
        mfn.setOperator(mat)
        if cause := _failure(mfn, b, y, square):
            # MFN restarts even from a first cycle that has found an invariant subspace.
            before, cycle = q.applications, mfn.getDimensions() + 1
            mfn.reset(), mfn.setDimensions(cycle), mfn.setTolerances(last_update, 1)
            mfn.setOperator(mat)
            if _failure(mfn, b, y, square) or q.applications - before >= 2 * cycle * len(x):
                raise ConvergenceError(f"SLEPc's MFN (-{prefix}mfn_*) has failed: {cause}")
        elif mfn.getConvergedReason() <= 0:
            raise ConvergenceError(
                f"SLEPc's MFN (-{prefix}mfn_*) has not converged in {restarts} restarts of "
                f"{mfn.getDimensions()} steps; raise -{prefix}mfn_max_it or -{prefix}mfn_ncv"
            )
        later_updates = max(mfn.getIterationNumber() / LEAST_E_FOLDS, 1)
        return q.apply(square.rows(y)) / high, last_update * later_updates
    finally:
        mfn.destroy(), mat.destroy()


def _failure(mfn: SLEPc.MFN, b: PETSc.Vec, y: PETSc.Vec, square: Square) -> str | None:
    """Solve, and say what went wrong in SLEPc, if anything did."""
    try:
        mfn.solve(b, y)
    except (PETSc.Error, SystemError) as error:
        if not isinstance(cause := root_cause(error), PETSc.Error):
            raise
        if cause.ierr == UNSUPPORTED:
            option = f"-{mfn.getOptionsPrefix()}mfn_*"
            raise InputError(f"SLEPc's MFN ({option}) refuses: {petsc_cause(cause)}") from None
        return petsc_cause(cause)
    return None if math.isfinite(norm(square.comm, square.rows(y))) else "its result holds a NaN"
