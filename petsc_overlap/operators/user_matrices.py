"""What a user gives as Q and gamma5: a Mat, or a SciPy or NumPy matrix, and an array of signs."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.geometry import Lattice, site_coordinates
from petsc_overlap.operators.assembled import aij_from_rows
from petsc_overlap.operators.chirality import SPINOR_PATTERN
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm, as_comm, together, total
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array, entries, scalar_count

LEAST_AGREEMENT = 0.9  # of the signs on the diagonal of gamma5 Q, which is constant for Wilson's Q


def as_mat(q: Any, lattice: Lattice | None, chirality: Any) -> PETSc.Mat:
    """A Mat as it is, or a copy of a matrix of which each rank has the whole, or its own rows."""
    if isinstance(q, PETSc.Mat):
        return q
    from scipy.sparse import csr_matrix, issparse

    comm, is_kernel = lattice.comm if lattice else as_comm(), lattice or chirality is not None
    with together(comm):
        if not (issparse(q) or isinstance(q, np.ndarray)) or q.dtype.kind not in "iufc":
            raise InputError(
                "Q must be a PETSc Mat, or a SciPy or NumPy matrix of numbers, "
                f"not a {type(q).__name__}"
            )
        if q.ndim != 2:
            raise InputError(f"Q must be a matrix, and this array has the shape {q.shape}")
    is_complex = any(comm.allgather(q.dtype.kind == "c")) or is_kernel or COMPLEX_PETSC
    rows = csr_matrix(q, dtype=complex if is_complex else float, copy=True)
    rows.sum_duplicates()
    heights, widths = np.transpose(comm.allgather(q.shape))
    if (widths == (order := widths[0])).all() and order:
        if heights.sum() == order:
            return aij_from_rows(rows, comm)
        if (heights == order).all():
            return aij_from_rows(_own_rows(rows, comm, lattice, chirality), comm)
    raise InputError(
        f"the sign function needs a square matrix, not {q.shape[0]} by {q.shape[1]}"
        + "; each rank gives the whole, or its own rows" * (comm.size > 1)
    )


def _own_rows(whole: Any, comm: Comm, lattice: Lattice | None, chirality: Any) -> Any:
    """Those of the lattice's sites, of this rank's `chirality`, or else of an even share."""
    order = whole.shape[0]
    if lattice and order == 12 * lattice.volume:
        ranks, places = lattice.owners(site_coordinates(np.arange(lattice.volume), lattice.dims))
        sites = np.argsort(ranks * lattice.local_volume + places)
        in_vec = (12 * sites[:, None] + np.arange(12)).ravel()
        return whole[in_vec.reshape(comm.size, -1)[comm.rank]][:, in_vec]
    counts = comm.allgather(0 if chirality is None else np.size(chirality))
    if sum(counts) != order:
        counts = [order // comm.size + (rank < order % comm.size) for rank in range(comm.size)]
    start = sum(counts[: comm.rank])
    return whole[start : start + counts[comm.rank]]


def own_signs(chirality: Any, mat: PETSc.Mat) -> Array:
    """The diagonal of gamma5 on this rank's rows, from those signs or from all."""
    comm, (size, order) = as_comm(mat.getComm()), np.array(mat.getSizes()[0]) // scalar_count(1)
    with together(comm):
        given = np.asarray(entries(chirality) if isinstance(chirality, PETSc.Vec) else chirality)
        if given.ndim != 1 or given.dtype.kind not in "iufc":
            raise InputError("chirality must be a list of +1 and -1, the diagonal of gamma5")
        if len(wrong := given[(given != 1) & (given != -1)]):
            raise InputError(f"every entry of chirality must be +1 or -1, and one is {wrong[0]:g}")
        if len(given) not in (size, order):
            pairs = ", since this PETSc takes two rows for a complex number" * (not COMPLEX_PETSC)
            raise InputError(
                f"chirality must have an entry for each of this rank's {size} rows of Q{pairs}, "
                f"and has {len(given)}"
            )
    start = 0 if len(given) == size else mat.getOwnershipRange()[0] // scalar_count(1)
    signs = given.real[start : start + size].astype(int)
    if abs(total(comm, signs.sum())) == order:
        raise InputError("chirality must hold both +1 and -1")
    return signs


def warn_of_another_gamma5(mat: PETSc.Mat) -> None:
    """For a Mat on the spinors of a lattice, whose diagonal may show that it has another order."""
    if "aij" not in mat.getType() and "dense" not in mat.getType():
        return
    comm, diagonal = as_comm(mat.getComm()), mat.getDiagonal()
    signs = np.sign(entries(diagonal).real).reshape(-1, 12)
    agreement, count = total(comm, [(signs * SPINOR_PATTERN).sum(), np.abs(signs).sum()])
    if abs(agreement) < LEAST_AGREEMENT * count:
        warn(
            comm,
            "the signs on the diagonal of Q are not those of our gamma5, which is +1 on the first "
            "six of a site's twelve rows; for another order, give chirality= in place of lattice=",
        )
