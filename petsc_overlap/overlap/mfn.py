"""The baseline for a non-Hermitian Q: sign(Q) b = Q (Q^2)^(-1/2) b by SLEPc's MFN."""

from petsc4py import PETSc

from petsc_overlap.kernel_spectrum.eigensolver import SLEPc
from petsc_overlap.kernel_spectrum.filters import Square
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import Comm, root_cause
from petsc_overlap.runtime.vectors import Array, vec_from

# Each restart takes the dense root of all steps so far, so SLEPc's own limit would take hours.
MOST_STEPS, USUAL_RESTART = 1200, 30


def configured_mfn(comm: Comm, prefix: str, tolerance: float | None = None) -> SLEPc.MFN:
    """An MFN for the inverse square root that has read the options under `prefix`."""
    mfn = SLEPc.MFN().create(comm)
    mfn.setOptionsPrefix(prefix)
    mfn.getFN().setOptionsPrefix(prefix)
    mfn.getFN().setType(SLEPc.FN.Type.INVSQRT)
    mfn.setTolerances(tolerance)
    mfn.setFromOptions()
    if not PETSc.Options().hasName(f"{prefix}mfn_max_it"):
        restart = max(mfn.getDimensions(), USUAL_RESTART)
        mfn.setTolerances(mfn.getTolerances()[0], max(MOST_STEPS // restart, 2))
    return mfn


def sign_by_mfn(q: SquareOperator, x: Array, tolerance: float, prefix: str) -> tuple[Array, float]:
    """The result, and the tolerance that MFN's estimate has met."""
    square = Square(q, single=False, columns=len(x))
    mat, b, y = square.as_mat(len(x)), vec_from(x, q.comm), vec_from(x, q.comm)
    mfn = configured_mfn(q.comm, prefix, tolerance)
    try:
        mfn.setOperator(mat)
        mfn.solve(b, y)
        if mfn.getConvergedReason() <= 0:
            raise ConvergenceError(
                f"SLEPc's MFN (-{prefix}mfn_*) has not converged in {mfn.getIterationNumber()} "
                f"restarts; raise -{prefix}mfn_max_it or -{prefix}mfn_ncv"
            )
        return q.apply(square.rows(y)), mfn.getTolerances()[0]
    except PETSc.Error as error:
        if not isinstance(root_cause(error), PETSc.Error):
            raise
        raise ConvergenceError(
            f"SLEPc's MFN (-{prefix}mfn_*) has failed; Q may have an eigenvalue near the "
            "imaginary axis"
        ) from None
    finally:
        mfn.destroy(), mat.destroy()
