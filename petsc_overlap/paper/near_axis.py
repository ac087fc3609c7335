"""The eigenvalues of a non-Hermitian Q that make its sign function hard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import KERNEL_SEARCH_SPINORS
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import ConvergenceError, require_count
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.general import automatic_series
from petsc_overlap.sign.half_planes import Rectangle
from petsc_overlap.sign.oblique_modes import eigenpairs_near_axis
from petsc_overlap.sign.sign_mat import as_operator

DEFAULT_COUNT = 12


@dataclass(frozen=True)
class AxisSpectrum(Result):
    """The eigenvalues of Q near the imaginary axis, as `eigenvalues_near_axis` returns them.

    Attributes
    ----------
    q_eigenvalues : numpy.ndarray
        The complex eigenvalues that were found, by rising distance from the axis. A degenerate one
        may be listed only once.
    q_residuals : numpy.ndarray
        The true residual of each.
    axis_distance : float
        The least modulus of their real parts. The sign function is not defined if it is zero.
    real_bound : float
        A bound on the modulus of the real part of every eigenvalue.
    imaginary_bound : float or None
        The same for the imaginary part, or None if the Mat has no adjoint.
    wilson_applications : int
        The number of applications of Q.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    q_eigenvalues: Array
    q_residuals: Array
    axis_distance: float
    real_bound: float
    imaginary_bound: float | None
    wilson_applications: int
    settings: dict[str, Any]


@checked
def eigenvalues_near_axis(q: PETSc.Mat | Array, count: int = DEFAULT_COUNT) -> AxisSpectrum:
    """Find the eigenvalues of a square Mat that lie near the imaginary axis.

    They are those with the least real part of p(lambda)^2, where p is the polynomial that
    preconditions the sign function. If the imaginary parts are large, as at a potential of 1, a
    nearer one may be left out. SLEPc reads the options ``-q_eps_*``. The call is collective.

    Parameters
    ----------
    q : PETSc.Mat, scipy.sparse matrix or numpy.ndarray
        The result of `wilson_mat`, usually with a chemical potential, or any square Mat.
    count : int, optional
        The number of eigenvalues. Default: 12.

    Returns
    -------
    AxisSpectrum
        The eigenvalues, and a rectangle that holds the whole spectrum.
    """
    operator = as_operator(q)
    require_count("the number of eigenvalues", count, 1, max(operator.global_size // 4, 1))
    needed = 16 * operator.size * (2 * KERNEL_SEARCH_SPINORS * count + 40)
    require_memory(operator.comm, max(operator.comm.allgather(needed)), f"{count} eigenvalues")
    products, box = operator.applications, Rectangle.around(operator)
    series = automatic_series(operator, box)
    values, _, residuals = eigenpairs_near_axis(operator, box, series, count, "q_")
    if not len(values):
        raise ConvergenceError("the eigensolver (-q_eps_*) found no accurate eigenvector of Q")
    unit = operator.unit
    values, residuals = unit * values, unit * residuals
    order = np.argsort(np.abs(values.real))
    return AxisSpectrum(
        q_eigenvalues=values[order],
        q_residuals=residuals[order],
        axis_distance=float(np.abs(values.real).min()),
        real_bound=unit * box.high,
        imaginary_bound=box.width and unit * box.width,
        wilson_applications=round(operator.applications - products),
        settings=(operator.settings() if isinstance(operator, Kernel) else {}) | {"eps_nev": count},
    )
