"""The eigenvalues of a non-Hermitian Q near the imaginary axis, with both their eigenvectors."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import gram, orthonormalise, project_out, rotate
from petsc_overlap.kernel_spectrum.eigensolver import invariant_subspace
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import Comm, broadcast
from petsc_overlap.runtime.vectors import Array, common_norm, norm, overlaps
from petsc_overlap.sign.half_planes import Polynomial, Rectangle

TOLERANCE, SPARE = 1e-13, 2
RESIDUAL_LIMIT, SAME_VALUE = 1e-11, 1e-8  # relative to the spectrum's extent
NEW_DIRECTION = 1e-6


@dataclass(frozen=True)
class ObliqueModes:
    """Rows of unit `right` eigenvectors, and rows of `left` ones that are dual to them.

    Errors in the left ones only leave some of the modes to the iteration, and do no harm.
    `errors` estimate |sign(Q) v - sign(lambda) v| for each mode, over the norm of sign(Q).
    """

    comm: Comm
    values: Array
    right: Array
    left: Array
    errors: Array

    def __len__(self) -> int:
        return len(self.values)

    def split(self, x: Array, adjoint: bool) -> tuple[Array, Array, float]:
        """The modes' part of sign(Q) x or of its adjoint, the rest of x, and the first's error."""
        spanning, testing = (self.left, self.right) if adjoint else (self.right, self.left)
        amplitudes = overlaps(self.comm, testing, x)
        parts = [
            weights @ spanning for weights in (amplitudes * np.sign(self.values.real), amplitudes)
        ]
        signed, own = parts if x.dtype == complex else (part.real for part in parts)
        return signed, x - own, common_norm((np.abs(amplitudes) * self.errors).sum(axis=1))


def modes_near_axis(
    q: SquareOperator, box: Rectangle, series: Array, count: int, prefix: str
) -> ObliqueModes:
    """Up to `count` modes. Of a degenerate eigenvalue, there may be only one copy."""
    if not q.has_adjoint:
        raise InputError(
            "-sign_deflate needs the left eigenvectors, and so the Mat's multHermitian"
        )
    values, right, residuals = eigenpairs_near_axis(q, box, series, count + SPARE, prefix)
    others, left, _ = eigenpairs_near_axis(q, box, series, count + SPARE, prefix, adjoint=True)
    pairs, free = list[tuple[int, int]](), np.full(len(others), True)
    for place, value in enumerate(values):
        matches = np.flatnonzero(free & (np.abs(others.conj() - value) < SAME_VALUE * box.high))
        if len(matches) and len(pairs) < count:
            pairs.append((place, matches[0]))
            free[matches[0]] = False
    if not pairs:
        raise ConvergenceError(
            f"the eigensolver (-{prefix}eps_*) found no matching left eigenvector"
        )
    own, theirs = np.transpose(pairs)
    right, left = right[own], left[theirs]
    duals = broadcast(q.comm, np.linalg.pinv(gram(q.comm, right, left), 1e-8))
    # To the other half plane: to the eigenvalues found there, and to the others, which lie beyond.
    beyond = np.abs(values.real) + np.abs(values.real).max()
    opposite = np.outer(values.real, values.real) < 0
    gaps = np.where(opposite, np.abs(values - values[:, None]), beyond[:, None]).min(axis=1)
    errors = 2 * (residuals + np.finfo(float).eps * box.high) / np.maximum(gaps, 1e-300)
    return ObliqueModes(q.comm, values[own], right, rotate(left, duals), errors[own])


def eigenpairs_near_axis(
    q: SquareOperator, box: Rectangle, series: Array, count: int, prefix: str, adjoint: bool = False
) -> tuple[Array, Array, Array]:
    """Of Q or its adjoint, by rising Re p(lambda)^2: the values, the rows, and the residuals."""
    comm, p = q.comm, Polynomial(q, box.high, series, adjoint)
    multiply = q.apply_adjoint if adjoint else q.apply
    with Progress(comm, "eigenvalues near the imaginary axis") as progress:
        basis = invariant_subspace(p, count, TOLERANCE, q.random("axis"), prefix, progress)
    basis = orthonormalise(comm, basis, 0.1)  # to a real-scalar SLEPc, v and i v are two vectors
    # The square does not tell lambda from -lambda, so a vector may be a mixture of the two.
    more = np.vstack([multiply(row[None]) for row in basis]) / box.high
    project_out(comm, more, basis)
    more = orthonormalise(comm, more, NEW_DIRECTION**2)
    project_out(comm, more, basis)
    basis = np.concatenate([basis, more])
    projected = np.vstack([overlaps(comm, basis, multiply(row[None])) for row in basis]).T
    values, rotation = broadcast(comm, np.linalg.eig(projected.astype(complex)))
    order = comm.bcast(
        np.argsort((np.polynomial.chebyshev.chebval(values / box.high, series) ** 2).real)
    )
    values, vectors = values[order], rotate(basis.astype(complex, copy=False), rotation[:, order])

    def residual(value: complex, row: Array) -> float:
        image = (
            multiply(row) if q.dtype == complex else multiply(row.real) + 1j * multiply(row.imag)
        )
        return norm(comm, image - value * row)

    residuals = np.array(list(map(residual, values, vectors[:, None])))
    good = np.flatnonzero(residuals < RESIDUAL_LIMIT * box.high)[:count]
    return values[good], vectors[good], residuals[good]
