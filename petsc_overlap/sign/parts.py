"""The public parts of the sign function, from which a user can build a force or another method."""

from dataclasses import dataclass, field, replace

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import KERNEL_SEARCH_SPINORS
from petsc_overlap.kernel_spectrum.eigenpairs import rayleigh_ritz
from petsc_overlap.kernel_spectrum.eigensolver import all_eigenpairs
from petsc_overlap.kernel_spectrum.interval import ModeFinder
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.shell import context_of
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import require_between, require_count
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.options import DEFAULT_TOLERANCE, FINEST_TOLERANCE
from petsc_overlap.sign.zolotarev import Zolotarev

DENSE_MATRICES = 6  # that a rank holds while it finds all eigenpairs


@dataclass(frozen=True)
class KernelModes(Result):
    """The eigenpairs of Q nearest to zero, as `kernel_modes` returns them.

    Attributes
    ----------
    values : numpy.ndarray
        The real eigenvalues, by rising modulus.
    vectors : numpy.ndarray
        This rank's block of the orthonormal eigenvectors, read-only. On a lattice it has the shape
        (mode, T, Z, Y, X, 4, 3), and else (mode, rows).
    residuals : numpy.ndarray
        The norm of Q v - lambda v for each pair.
    settings : dict
        The operator's parameters, under the names of their options.
    """

    unreported = ("vectors",)

    values: Array
    vectors: Array = field(repr=False)
    residuals: Array
    settings: dict[str, object]


@checked
def kernel_modes(sign: PETSc.Mat, count: int | None = None) -> KernelModes:
    """Give the eigenpairs of a Hermitian Q that lie nearest to zero.

    The modes that the sign function projects cost nothing further. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat`.
    count : int, optional
        The number of eigenpairs. None is left out below the last. Default: exactly those modes
        that the sign function projects, which with `rational_approximation` make up sign(Q).

    Returns
    -------
    KernelModes
        The eigenvalues, the eigenvectors and their residuals, for the present Q.
    """
    context = context_of(sign, Sign, "kernel_modes needs a sign_mat")
    q = context.q
    if count is not None:
        require_count("the number of kernel modes", count, 1, q.global_size)
        is_dense = count > q.global_size // 4
        rows = DENSE_MATRICES * q.global_size if is_dense else KERNEL_SEARCH_SPINORS * count
        length = q.global_size if is_dense else max(q.comm.allgather(q.size))
        require_memory(q.comm, 16 * rows * length, f"a set of {count} kernel modes")
    method = context.rational("kernel_modes")
    modes = method.modes
    if count and (count > len(modes) or abs(modes.values[count - 1]) > method.spectrum.low):
        if is_dense:
            modes = rayleigh_ritz(q, all_eigenpairs(q, "")[1], count, np.inf)
        else:
            known = modes.lowest(count)
            modes = ModeFinder(q, context.options.slepc_prefix, known).lowest_modes(count)
    values, vectors, residuals = modes.lowest(count or len(modes)).stored(q.unit)
    if isinstance(q, Kernel):
        vectors = vectors.reshape(len(values), *q.extent.block_shape)
    vectors.flags.writeable = False
    return KernelModes(values, vectors, residuals, q.settings() if isinstance(q, Kernel) else {})


@checked
def rational_approximation(sign: PETSc.Mat, tol: float | None = None) -> Zolotarev:
    """Give the poles and weights of the rational function that stands for sign(Q).

    It holds for all of a Hermitian Q but the modes of ``kernel_modes(sign)``. The call is
    collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat`.
    tol : float, optional
        The tolerance of the products for which it is meant. Default: that of `sign`, or 1e-10.

    Returns
    -------
    Zolotarev
        Its ``weights`` and ``shifts``, its interval and its error, for the present Q.
    """
    context = context_of(sign, Sign, "rational_approximation needs a sign_mat")
    if tol is not None:
        require_between("the sign function's tolerance", tol, FINEST_TOLERANCE / 2, 1)
    found = context.rational().approximation(tol or context.tol or DEFAULT_TOLERANCE)
    unit = context.q.unit
    ends = {"low": unit * found.low, "high": unit * found.high}
    return replace(found, weights=unit * found.weights, shifts=unit * found.shifts * unit, **ends)
