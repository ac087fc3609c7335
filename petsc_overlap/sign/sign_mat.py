"""The public way to the sign function, which takes the method that suits Q."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.boundary import Boundary, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Extent, Lattice
from petsc_overlap.operators.chirality import SPINOR_PATTERN, Chirality
from petsc_overlap.operators.masses import wilson_mass_from_kappa
from petsc_overlap.operators.mat_kernel import MatKernel
from petsc_overlap.operators.shell import python_context
from petsc_overlap.operators.square import AnyMat, SquareOperator
from petsc_overlap.operators.user_matrices import as_mat, own_signs, warn_of_another_gamma5
from petsc_overlap.operators.wilson import Wilson, WilsonM
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.options import MAX_IT, SignOptions


@checked
def sign_mat(
    q: PETSc.Mat | Array,
    *,
    chirality: Sequence[complex] | Array | PETSc.Vec | None = None,
    lattice: Lattice | None = None,
    gauge: GaugeField | None = None,
    bc: Boundary | None = None,
    tol: float | None = None,
    poles: int | None = None,
    deflate: int | None = None,
    interval: tuple[float, float] | None = None,
    max_it: int = MAX_IT,
    modes_file: str | Path | None = None,
    prefix: str = "",
    degree: int | None = None,
) -> PETSc.Mat:
    """Create the matrix sign function of a square matrix Q.

    For a Hermitian Q it is Zolotarev's rational approximation, applied by multishift CG, with the
    lowest modes of Q projected out and treated exactly. Any other Q must have no eigenvalue on the
    imaginary axis. It gets Arnoldi's method with polynomial preconditioning, whose error is only
    estimated. The set-up takes place on first use, and again when Q changes. The call is
    collective, and so is each product.

    Parameters
    ----------
    q : PETSc.Mat, scipy.sparse matrix or numpy.ndarray
        The result of `wilson_mat`, or any square matrix. One of SciPy or NumPy is copied into a
        Mat. Each rank gives either the whole of it, or its own rows in the order of the ranks.
    chirality : array_like, optional
        The diagonal of gamma5, as +1 or -1 for each of this rank's rows, or for all rows. It makes
        a matrix of your own a kernel, as the overlap operator and its solvers need, without any
        lattice. Default: our gamma5 if there is a lattice, and else none.
    lattice : Lattice, optional
        The lattice on whose spinors a Mat of your own acts. It makes that Mat a kernel with our
        gamma5, for which propagators and files work too. Default: that of a `wilson_mat`, and else
        none.
    gauge : GaugeField, optional
        The links of your own kernel, for whatever needs them, such as Gaussian smearing. It needs
        `lattice`. Default: those of a `wilson_mat`, and else unknown.
    bc : str or sequence of four float, optional
        The boundary condition of your own kernel, in the form that `wilson_mat` takes. It needs
        `lattice`. Default: that of a `wilson_mat`, and else unknown, which a propagator's smearing
        and contractions take as periodic.
    tol : float, optional
        The error allowed in each product, relative to the norm of the vector. Default: 1e-10,
        or inside an `OverlapSolver` what the solve needs.
    poles : int, optional
        The number of poles of the rational approximation, for a Hermitian Q.
        Default: what the tolerance needs.
    deflate : int, optional
        The number of low modes of Q to project out. Default: the number that minimises the
        estimated cost, or 0 if Q is not Hermitian.
    interval : (float, float), optional
        The spectral interval for a Hermitian Q. It must hold the modulus of every eigenvalue
        that is not projected out, which is checked. Default: computed.
    max_it : int, optional
        The iteration limit of the multishift CG, or of Arnoldi's method. Default: 100000.
    modes_file : str or os.PathLike, optional
        The file from which the low modes of a Hermitian kernel are read if it exists, and in which
        they are saved if not. Default: None.
    prefix : str, optional
        The options prefix. SLEPc reads ``-<prefix>sign_eps_*`` for the modes, and
        ``-<prefix>sign_interval_eps_*`` for the interval. Any ``-<prefix>sign_mfn_*`` option
        selects SLEPc's MFN for a non-Hermitian Q. Default: none.
    degree : int, optional
        The degree of the preconditioning polynomial for a non-Hermitian Q, rounded down to an odd
        number; 1 turns it off. Default: 47, or less for a small matrix, or if that might move an
        eigenvalue across the imaginary axis.

    Returns
    -------
    PETSc.Mat
        A shell Mat for sign(Q). A product that cannot reach its accuracy raises `ConvergenceError`.
        Rounding limits that accuracy, for an ill-conditioned Q to as little as 1e-8.
    """
    operator = as_operator(q, lattice, gauge, bc, chirality)
    if isinstance(q, PETSc.Mat) and isinstance(python_context(q), WilsonM):
        warn(operator.comm, "this is the sign function of M; the overlap operator's is that of Q")
    options = SignOptions(tol, poles, deflate, interval, max_it, modes_file, prefix, degree)
    return Sign(operator, options).as_mat()


def as_operator(
    q: Any,
    lattice: Lattice | None = None,
    gauge: GaugeField | None = None,
    bc: Boundary | None = None,
    chirality: Sequence[complex] | Array | PETSc.Vec | None = None,
) -> SquareOperator:
    if lattice is not None:
        require_instance("the lattice", lattice, Lattice)
    context = python_context(mat := as_mat(q, lattice, chirality))
    signs = None if chirality is None else own_signs(chirality, mat)
    if signs is not None and (lattice or isinstance(context, Wilson)):
        is_ours = (signs == np.resize(SPINOR_PATTERN, len(signs))).all()
        if not all(as_comm(mat.getComm()).allgather(is_ours)):
            raise InputError(
                "on a lattice, gamma5 is +1 on the first six of a site's twelve rows, and this "
                "chirality differs; give it with a matrix of your own, and without the lattice"
            )
    if isinstance(context, Wilson):
        return _wilson_kernel(context, lattice, gauge, bc)
    if lattice is not None:
        if gauge is not None:
            require_instance("the gauge field", gauge, GaugeField)
            lattice.require_same(gauge.lattice, "the gauge field is")
        ours = Chirality(lattice.comm, sites=lattice.local_volume)
        kernel = MatKernel(mat, ours, lattice, gauge, bc)
        if signs is None:
            warn_of_another_gamma5(mat)
        return kernel
    if gauge is not None or bc is not None:
        raise InputError("gauge and bc describe a kernel, so they need its lattice too")
    if signs is None:
        # A real-scalar PETSc holds a complex array in pairs of rows, with each eigenvalue twice.
        is_complex = not isinstance(q, PETSc.Mat) and mat.getSize()[0] == 2 * q.shape[1]
        return AnyMat(mat, complex) if is_complex else AnyMat(mat)
    own = Chirality(comm := as_comm(mat.getComm()), signs)
    return MatKernel(mat, own, Extent(comm, len(signs), own.dimensions))


def _wilson_kernel(
    context: Wilson, lattice: Lattice | None, gauge: GaugeField | None, bc: Boundary | None
) -> Wilson:
    if lattice is not None:
        lattice.require_same(context.lattice, "the Wilson operator is")
    same_bc = bc is None or phases_of(bc) == phases_of(context.bc)
    if gauge not in (None, context.gauge) or not same_bc:
        raise InputError("gauge and bc contradict those of the wilson_mat; leave them out")
    _review_kernel(context)
    return context


def _review_kernel(q: Wilson) -> None:
    if any(phases := phases_of(q.bc)):
        for axis, phase, cuts in zip("xyzt", phases, q.open_slices(), strict=True):
            if phase and cuts:
                warn(q.comm, f"the boundary in {axis} is open, so its phase has no physical effect")
    mass = wilson_mass_from_kappa(q.kappa)
    if -2 < mass < 0:
        return
    if mass < 0:
        meaning = "on a smooth field, the overlap operator then has light doublers"
    else:
        meaning = "the overlap operator then has no light quark"
        meaning += f"; for the domain-wall height M0 = {mass:g}, give -{mass:g}" * (0 < mass < 2)
    warn(q.comm, f"the Wilson mass {mass:.4g} (kappa {q.kappa:.4g}) is outside (-2, 0): {meaning}")
