"""The Lanczos recurrence, and the Gauss rule of its tridiagonal matrix."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import Comm, total
from petsc_overlap.runtime.vectors import Array, inner, norm

LEAST_GAP = 4 * np.finfo(float).eps  # between nodes, relative to the largest
NODES_AT_ONCE = 64


def lanczos(q: SquareOperator, fields: Sequence[Array]) -> Iterator[tuple[float, float]]:
    """Yield alpha_k and beta_k+1 of Q^2 for k = 0, 1, ..., from a unit vector in fields[0].

    An iteration takes two fused stencil steps and one reduction.

    The last field is scratch, and the others form a ring whose entry k holds beta_k v_k. They stay
    unnormalised, so that their norm and the next alpha travel in the same reduction. Between two
    steps the fields may be swapped for copies of another precision. Ends at an invariant subspace.
    """
    alpha = float(total(q.comm, q.step(fields[-1], fields[0], measure=True)))
    beta, previous_beta, k, shared = 1.0, math.inf, 0, q.comm.size > 1
    while True:
        *ring, scratch = fields
        before, current, after = (ring[(k + offset) % len(ring)] for offset in (-1, 0, 1))
        older = (-beta / previous_beta, before if k else None)
        own = q.step(after, scratch, 1 / beta, (-alpha / beta, current), older, measure=True)
        squares = [own, q.step(scratch, after, measure=True)]
        if shared:
            squares = total(q.comm, squares).tolist()
        if not math.isfinite(sum(squares)):
            raise ConvergenceError("the inner iteration of the sign function met a NaN")
        previous_beta, beta = beta, math.sqrt(squares[0])
        yield alpha, beta
        if beta == 0:
            return
        alpha, k = squares[1] / squares[0], k + 1


def lanczos_of(
    comm: Comm, apply: Callable[[Array], Array], v: Array
) -> Iterator[tuple[float, float]]:
    """The same for any Hermitian operator, from the unit vector v."""
    previous, beta = v, 0.0
    while True:
        w = apply(v) - beta * previous
        alpha = inner(comm, v, w).real
        w -= alpha * v
        yield alpha, (beta := norm(comm, w))
        if beta == 0:
            return
        previous, v = v, w / beta


def gauss_rule(alphas: Sequence[float], betas: Sequence[float]) -> tuple[Array, Array, Array]:
    """The rising Ritz values, their weights in the first vector, and their residuals.

    With the eigenvalues x of the tridiagonal T, and y of T without its first row and column, the
    first and last components of an eigenvector obey
        first_i^2 = prod_j (x_i - y_j) / p_i,   first_i last_i = prod_k beta_k / p_i,
    where p_i is the product of x_i - x_j over j != i. That takes quadratic time, where LAPACK's
    eigenvectors take cubic time or fail on the copies of a converged value. Such copies share
    their weight arbitrarily, but its sum is right.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    if (size := len(alphas)) == 1:
        return np.array(alphas), np.ones(1), np.array(betas)
    whole = eigvalsh_tridiagonal(alphas, betas[:-1], lapack_driver="sterf")
    part = alphas[1:]
    if size > 2:
        part = eigvalsh_tridiagonal(part, betas[1:-1], lapack_driver="sterf")
    # The two sets interlace strictly, which keeps the weights positive. Rounding must not undo it.
    both = np.sort(np.concatenate([whole, part]))
    ramp = LEAST_GAP * np.abs(both).max() * np.arange(len(both))
    both = np.maximum.accumulate(both - ramp) + ramp
    x, (log_weights, log_products) = both[::2], np.empty((2, size))
    for start in range(0, size, NODES_AT_ONCE):
        block = slice(start, start + NODES_AT_ONCE)
        gaps = np.abs(x[block, None] - both)
        logs = np.log(gaps, out=gaps, where=gaps > 0)
        log_products[block] = logs[:, ::2].sum(axis=1)
        log_weights[block] = logs[:, 1::2].sum(axis=1) - log_products[block]
    log_lasts = np.log(betas[:-1]).sum() - log_products - log_weights / 2
    return x, np.exp(log_weights), betas[-1] * np.exp(np.minimum(log_lasts, 0))
