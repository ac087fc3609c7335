"""SLEPc on our shell Mats: one way to set up an EPS, check it, and take its pairs out."""

import numpy as np
import slepc4py

from petsc_overlap.operators.shell import Shell
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, vec_from

slepc4py.init()
from slepc4py import SLEPc  # noqa: E402

Which = SLEPc.EPS.Which


def eigenpairs(
    operator: Shell,
    which: int,
    count: int,
    tolerance: float,
    start: Array,
    prefix: str,
    *,
    basis: int | None = None,
    absolute: bool = False,
    progress: Progress | None = None,
) -> tuple[Array, Array, Array]:
    """At least `count` eigenvalues, their vectors as rows, and their residual norms.

    Krylov-Schur from `start`, with `basis` vectors, unless the options under `prefix` say
    otherwise. Raises ConvergenceError if SLEPc stops short.
    """
    mat = operator.as_mat()
    eps = SLEPc.EPS().create(operator.comm)
    try:
        eps.setOptionsPrefix(prefix)
        eps.setOperators(mat)
        kinds = SLEPc.EPS.ProblemType
        eps.setProblemType(kinds.HEP if operator.hermitian else kinds.NHEP)
        eps.setWhichEigenpairs(which)
        count = min(count, mat.getSize()[0])
        eps.setDimensions(count, min(basis or 2 * count + 16, mat.getSize()[0]))
        eps.setTolerances(tolerance, 1000)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        eps.setInitialSpace([vec_from(start, operator.comm)])
        eps.setFromOptions()
        if progress:
            eps.setMonitor(lambda _, its, found, *__: progress.update(found / count))
        eps.solve()
        if eps.getConvergedReason() <= 0:
            raise ConvergenceError(
                f"the eigensolver (-{prefix}eps_*) stopped after {eps.getIterationNumber()} "
                f"restarts with {eps.getConverged()} of {eps.getDimensions()[0]} eigenpairs "
                f"of {operator.describe()[0]}"
            )
        return _pairs(eps, operator, min(eps.getConverged(), eps.getDimensions()[0]), absolute)
    finally:
        eps.destroy()
        mat.destroy()


def _pairs(eps: SLEPc.EPS, operator: Shell, count: int, absolute: bool) -> tuple[Array, ...]:
    values = np.array([eps.getEigenvalue(i) for i in range(count)], complex)
    vectors = np.empty((count, operator.size), operator.dtype)
    vec = eps.getOperators()[0].createVecRight()
    for i in range(count):
        eps.getEigenvector(i, vec)
        vectors[i] = operator.rows(vec)[0]
    errors = np.array([eps.getErrorEstimate(i) for i in range(count)])
    errors = errors if absolute else errors * np.abs(values)
    return values.real if operator.hermitian else values, vectors, errors
