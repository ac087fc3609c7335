"""The Lanczos recurrence of Q^2: two fused stencil steps and one reduction an iteration."""

import math
from collections.abc import Iterator, Sequence

from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array


def lanczos(q: SquareOperator, fields: Sequence[Array]) -> Iterator[tuple[float, float]]:
    """Yield alpha_k and beta_k+1 for k = 0, 1, ..., from a unit vector in fields[0].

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
