"""Finds the shift and scale of A = shift + scale U, with U unitary, from A's action alone.

Such an A obeys A^H A = conj(shift) A + shift A^H + scale^2 - |shift|^2. On a few Krylov vectors
that is an overdetermined linear system, and its misfit shows whether A has the form at all.
"""

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.operators.shell import python_context
from petsc_overlap.overlap.operator import FORMS, Overlap
from petsc_overlap.runtime.errors import InputError, not_hermitian
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, entries, norm, overlaps

PROBES = 4


def shift_and_scale(mat: PETSc.Mat, tolerance: float) -> tuple[complex, float]:
    context = python_context(mat)
    if isinstance(context, Overlap):
        if context.hermitian:
            raise InputError(
                f"SUMR needs a shifted unitary operator, and {FORMS[context.form]} is not one; "
                "use the unitary form"
            )
        if not context.sign.hermitian:
            raise not_hermitian("SUMR", "for which D_u is shifted unitary")
        return context.rho, 1.0
    rows, columns = mat.getSize()
    if rows != columns:
        raise InputError(f"SUMR needs a square operator, not {rows} by {columns}")
    vectors, images = _krylov_vectors(mat)
    comm = as_comm(mat.getComm())
    gram, cross = overlaps(comm, vectors, vectors).T, overlaps(comm, vectors, images).T
    target = overlaps(comm, images, images).T
    size = float(np.sqrt(target[0, 0].real)) or 1.0
    cross, target = cross / size, target / size**2
    terms = np.array([cross + cross.conj().T, 1j * (cross.conj().T - cross), gram], complex)
    system = terms.reshape(3, -1).view(float).T
    wanted = np.ascontiguousarray(target, complex).ravel().view(float)
    misfit = np.nan
    if np.isfinite(wanted).all():
        fit = comm.bcast(np.linalg.lstsq(system, wanted, rcond=1e-10)[0])
        misfit = np.abs(system @ fit - wanted).max()
    if not misfit <= tolerance:
        raise InputError(
            "SUMR needs a shifted unitary operator, A = shift + scale U, and this Mat misses "
            f"that form by {misfit:.1e}; use -ksp_type gmres"
        )
    shift = complex(fit[0], fit[1]) if COMPLEX_PETSC else fit[0]
    scale = norm(comm, images[0] - size * shift * vectors[0])
    return size * shift, scale or size


def _krylov_vectors(mat: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    """A few orthonormal Krylov vectors, fewer if they span an invariant space, and A times each."""
    comm, scalar = as_comm(mat.getComm()), PETSc.ScalarType
    vec, image = mat.createVecs()
    noise = gaussian(("shift probe",), np.arange(*vec.getOwnershipRange()), 1)[:, 0]
    candidate = noise if COMPLEX_PETSC else noise.real
    vectors, images = np.empty((2, 0, len(noise)), scalar)
    for _ in range(PROBES):
        before = norm(comm, candidate)
        for _ in range(2):
            candidate = candidate - overlaps(comm, vectors, candidate[None])[0] @ vectors
        if not norm(comm, candidate) > 1e-12 * before:
            break
        vectors = np.vstack([vectors, candidate / norm(comm, candidate)])
        entries(vec, write=True, dtype=scalar)[:] = vectors[-1]
        mat.mult(vec, image)
        images = np.vstack([images, entries(image, dtype=scalar)])
        candidate = images[-1]
    return vectors, images
