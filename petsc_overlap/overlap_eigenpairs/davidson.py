"""Block Davidson in single precision, for the corrections to vectors that are known in double.

The basis is the block X, whose residuals R are accurate, and new directions T, whose images
have low precision. The projected matrix is [[X^H H X, R^H T], [T^H R, T^H H T]]. So every
low-precision quantity enters multiplied by a correction, and rounding limits the residual
reduction of one call, not the final accuracy.
"""

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import hermitian_eigenpairs, orthonormalise, project_out
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.runtime.vectors import Array, overlaps, row_norms

STEPS = 9
REDUCTION = 3e-3
LOOSEST_SIGN = 0.04
DEPENDENT = 1e-4  # a squared length, below which a unit direction brings nothing new


def corrections(
    sector: Sector,
    fixed: list[Array],
    inner: Array,
    first: Array,
    targets: Array,
    sign_error: float,
) -> tuple[Array, Array, Array]:
    """The a and t of better vectors a^T X + t, and the residual norms that they should have.

    `inner` is X^H H X, and `first` is R. The directions are orthogonal to all `fixed` rows, X among
    them. A vector rests once its residual has fallen by REDUCTION, or to its entry in `targets`.
    """
    comm, count = sector.comm, len(first)
    directions, images = np.empty((2, STEPS * count, sector.size), np.complex64)
    projected = np.zeros((count + len(directions),) * 2, complex)
    projected[:count, :count] = inner
    residuals, norms = first, row_norms(comm, first)
    start, goals, used = norms, np.maximum(REDUCTION * norms, targets), 0
    ritz = np.eye(count, dtype=complex)
    # Near the end, an inexact image must not make a direction seem lower than an exact one.
    floor = inner.diagonal().real.max() + sign_error / 4 if start.max() < sign_error else -np.inf
    for _ in range(STEPS):
        if not (active := norms > goals).any():
            break
        new = sector.precondition(residuals[active] / norms[active, None].astype(np.float32))
        project_out(comm, new, *fixed, directions[:used])
        new /= np.maximum(row_norms(comm, new), 1e-30)[:, None].astype(np.float32)
        if not len(new := orthonormalise(comm, new, DEPENDENT)):
            break
        reduction = float((norms / start)[active].max())
        sector.polynomial.aim(
            min(sign_error * 2 ** int(max(-np.log2(reduction) / 2, 0)), LOOSEST_SIGN)
        )
        fresh = slice(used, used := used + len(new))
        directions[fresh], images[fresh] = new, sector.apply_in_single(new)
        project_out(comm, images[fresh], *fixed)
        rows, size = slice(count + fresh.start, count + used), count + used
        projected[rows, :count] = overlaps(comm, first, new).conj()
        projected[rows, count:size] = overlaps(comm, images[:used], new).conj()
        projected[: rows.start, rows] = projected[rows, : rows.start].conj().T
        matrix = projected[:size, :size].copy()
        values, vectors = hermitian_eigenpairs(comm, matrix[count:, count:])
        matrix[count:, count:] = vectors * np.maximum(values, floor) @ vectors.conj().T
        values, ritz = hermitian_eigenpairs(comm, matrix)
        a, b = np.split(ritz[:, :count].T.astype(np.complex64), [count], axis=1)
        residuals = a @ first + b @ images[:used]
        residuals -= (b * values[:count, None].astype(np.float32)) @ directions[:used]
        norms = row_norms(comm, residuals)
    a, b = np.split(ritz[:, :count].T, [count], axis=1)
    expected = norms + sign_error / 4 * np.linalg.norm(b, axis=1)
    return a, b.astype(np.complex64) @ directions[:used], expected
