"""SLEPc on our shell Mats: one way to set up an EPS, check it, and take its pairs out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import slepc4py
from petsc4py import PETSc

from petsc_overlap.operators.shell import Shell
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.runtime.refusals import blaming_options, given_options
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array, row_norms, vec_from

slepc4py.init()
from slepc4py import SLEPc  # noqa: E402

Which = SLEPc.EPS.Which
MOST_RESTARTS = 1000
DIVIDE_AND_CONQUER = 2  # among the methods of SLEPc's dense Hermitian solver
COLUMN_BATCH = 6
CANCELLATION = 0.1  # with `one_pass`, a second follows only if less of the norm is left
PRECONDITIONED = ("gd", "jd", "lobpcg")
OF_SLEPC = "(eps|st|bv|ds|rg)_"


class _ArrayPC:
    def __init__(self, operator: Shell, precondition: Callable[[Array], Array]) -> None:
        self._operator, self._precondition = operator, precondition

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._operator.rows(y, write=True)[:] = self._precondition(self._operator.rows(x))


def usual_basis(count: int) -> int:
    return max(count + 16, 2 * count)


def eigenpairs(
    operator: Shell,
    which: int,
    count: int,
    tolerance: float,
    start: Array,
    prefix: str,
    *,
    basis: int | None = None,
    kept_share: float | None = None,
    one_pass: bool = False,
    absolute: bool = False,
    progress: Progress | None = None,
    precondition: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """`count` eigenvalues, their vectors as rows, and SLEPc's residual norms.

    Krylov-Schur from `start`, with `basis` vectors of which a restart keeps `kept_share`, unless
    the options under `prefix` say otherwise. Raises ConvergenceError if SLEPc stops short.
    `one_pass` of Gram-Schmidt is stable for an operator whose spectrum is dense around zero.
    """
    with _solver(operator, operator.as_mat(), prefix) as (eps, size):
        count = min(count, size)
        eps.setWhichEigenpairs(which)
        eps.setDimensions(count)
        eps.setTolerances(tolerance, MOST_RESTARTS)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS if absolute else SLEPc.EPS.Conv.REL)
        if kept_share:
            eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
            eps.setKrylovSchurRestart(kept_share)
        if one_pass:
            basis_type = SLEPc.BV
            eps.getBV().setOrthogonalization(
                basis_type.OrthogType.CGS, basis_type.OrthogRefineType.IFNEEDED, CANCELLATION
            )
        eps.setInitialSpace([vec_from(start, operator.comm)])
        _read_options(eps, prefix)
        if (kind := eps.getType()) == "rqcg" or (kind == "lobpcg" and which != Which.SMALLEST_REAL):
            raise InputError(
                f"-{prefix}eps_type {kind} stalls on this problem; use krylovschur or gd"
            )
        wanted, chosen_basis, _ = eps.getDimensions()
        if wanted > size:
            raise InputError(f"-{prefix}eps_nev asks for {wanted} of {size} eigenvalues")
        if chosen_basis <= 0:
            eps.setDimensions(wanted, min(max(basis or usual_basis(count), 2 * wanted), size))
        if precondition and eps.getType() in PRECONDITIONED:
            transform = eps.getST()
            transform.setPreconditionerMat(eps.getOperators()[0])
            transform.getKSP().getPC().setType(PETSc.PC.Type.PYTHON)
            transform.getKSP().getPC().setPythonContext(_ArrayPC(operator, precondition))
        if progress:
            eps.setMonitor(lambda _, its, found, *__: progress.update(found / wanted))
        values, vectors = _solve(eps, operator, wanted)
        errors = np.array([eps.getErrorEstimate(i) for i in range(len(values))])
        return values, vectors, errors if absolute else errors * np.abs(values)


def invariant_subspace(
    operator: Shell, count: int, tolerance: float, start: Array, prefix: str, progress: Progress
) -> Array:
    """Rows that span the eigenvectors of the `count` or more largest real parts."""
    with _solver(operator, operator.as_mat(), prefix) as (eps, size):
        on_pairs = operator.dtype == complex and not COMPLEX_PETSC  # each beside its conjugate
        wanted = min(count * (1 + on_pairs), size)
        eps.setWhichEigenpairs(Which.LARGEST_REAL)
        eps.setDimensions(wanted, min(usual_basis(wanted) + wanted // 2, size))
        eps.setTolerances(tolerance, MOST_RESTARTS)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setInitialSpace([vec_from(start, operator.comm)])
        _read_options(eps, prefix)
        eps.setMonitor(lambda _, its, found, *__: progress.update(found / wanted))
        eps.solve()
        _require_converged(eps, operator, wanted)
        return np.vstack([operator.rows(vec).copy() for vec in eps.getInvariantSubspace()])


def all_eigenpairs(operator: Shell, prefix: str) -> tuple[Array, Array]:
    """The whole spectrum, through SLEPc's dense solver: every rank holds the matrix.

    Of the options under `prefix` only the viewers are read. Others may not fit that solver.
    """
    if not COMPLEX_PETSC:  # SLEPc would see every eigenvalue beside its conjugate
        matrix = np.vstack(operator.comm.allgather(_own_rows(operator)))
        solve = np.linalg.eigh if operator.hermitian else np.linalg.eig
        values, vectors = on_root(operator.comm, lambda: tuple(solve(matrix)))
        return values, np.ascontiguousarray(vectors[_own_range(operator)[0]].T)
    with _solver(operator, _dense_mat(operator), prefix) as (eps, size):
        if operator.hermitian:
            eps.getDS().setMethod(DIVIDE_AND_CONQUER)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setDimensions(size, size)
        return _solve(eps, operator, size)


def rehearse_eigensolver(comm: Comm, prefix: str) -> None:
    """Let SLEPc read its options under `prefix` now, so that a mistake shows before the work."""
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(prefix or None)
    with blaming_options(prefix, OF_SLEPC, "an eigensolver"):
        _refuse_slicing(prefix)
        eps.setFromOptions()
    eps.destroy()


def _refuse_slicing(prefix: str) -> None:
    """An EPS that has read these crashes when it is destroyed, unless it has solved."""
    if given := given_options(prefix, "eps_(interval|all)$"):
        raise InputError(f"{given} may not choose another part of the spectrum")


def _read_options(eps: SLEPc.EPS, prefix: str) -> None:
    """They may choose the method, but not the problem."""
    which, kind = eps.getWhichEigenpairs(), eps.getProblemType()
    _refuse_slicing(prefix)
    eps.setFromOptions()
    if eps.getWhichEigenpairs() != which:
        raise InputError(f"-{prefix}eps_* may not choose another part of the spectrum")
    if kind == SLEPc.EPS.ProblemType.NHEP and eps.isHermitian():
        given = given_options(prefix, "eps_(gen_)?hermitian")
        raise InputError(f"{given} does not fit: this operator is not Hermitian")


def _own_range(operator: Shell) -> tuple[Array, int]:
    """The numbers of this rank's rows, and the number of all."""
    sizes = operator.comm.allgather(operator.size)
    return sum(sizes[: operator.comm.rank]) + np.arange(operator.size), sum(sizes)


def _own_rows(operator: Shell) -> Array:
    own, size = _own_range(operator)
    rows = np.empty((operator.size, size), operator.dtype, order="F")
    with Progress(operator.comm, f"assembling {operator.describe()[0]}") as progress:
        for start in range(0, size, COLUMN_BATCH):
            units = np.arange(start, size)[:COLUMN_BATCH, None] == own
            rows[:, start : start + COLUMN_BATCH] = operator.apply(units.astype(operator.dtype)).T
            progress.update(start / size)
    return rows


def _dense_mat(operator: Shell) -> PETSc.Mat:
    """The operator's entries. Given a shell, SLEPc's dense solver ignores its symmetry."""
    rows = _own_rows(operator)
    mat = PETSc.Mat().createDense((rows.shape,) * 2, comm=operator.comm)
    mat.setUp()
    mat.getDenseArray()[:] = rows
    mat.assemble()
    return mat


@contextmanager
def _solver(operator: Shell, mat: PETSc.Mat, prefix: str) -> Iterator[tuple[SLEPc.EPS, int]]:
    kinds = SLEPc.EPS.ProblemType
    eps = SLEPc.EPS().create(operator.comm)
    eps.setOptionsPrefix(prefix or None)
    eps.setOperators(mat)
    eps.getBV().setType(SLEPc.BV.Type.MAT)  # one long Vec, the older default, overflows 32 bits
    if operator.comm.size > 1:  # unlike CPUs would solve the small dense problem differently
        eps.getDS().setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
    eps.setProblemType(kinds.HEP if operator.hermitian else kinds.NHEP)
    with blaming_options(prefix, OF_SLEPC, f"the eigenvalues of {operator.describe()[0]}"):
        yield eps, mat.getSize()[0]
    eps.destroy()
    mat.destroy()


def _require_converged(eps: SLEPc.EPS, operator: Shell, count: int) -> None:
    if eps.getConverged() < count:
        raise ConvergenceError(
            f"the eigensolver (-{eps.getOptionsPrefix() or ''}eps_*) stopped after "
            f"{eps.getIterationNumber()} restarts with {eps.getConverged()} of {count} "
            f"eigenpairs of {operator.describe()[0]}"
        )


def _solve(eps: SLEPc.EPS, operator: Shell, count: int) -> tuple[Array, Array]:
    eps.solve()
    _require_converged(eps, operator, count)
    values = np.array([eps.getEigenvalue(i) for i in range(count)], complex)
    vectors = np.empty((count, operator.size), operator.dtype)
    vec, imaginary = eps.getOperators()[0].createVecs()
    for i in range(count):
        eps.getEigenvector(i, vec, imaginary)
        vectors[i] = operator.rows(vec)[0]
        if values[i].imag and not (COMPLEX_PETSC or operator.hermitian):
            # On pairs of reals, the eigenvector belongs to the value or to its conjugate.
            both = vectors[i] + np.array([[1j], [-1j]]) * operator.rows(imaginary)
            lengths = row_norms(operator.comm, both)
            vectors[i] = both[lengths.argmax()] / lengths.max()
            values[i] = values[i].conjugate() if lengths.argmax() else values[i]
    return values.real if operator.hermitian else values, vectors
