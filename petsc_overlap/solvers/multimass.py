"""D_u x = b for several masses in one Krylov space, for each chirality of the sources.

With C = diag(S_11, -S_22), D_n = 2 rho (C + (rho + 1/rho) / 2): the masses are shifts of one
Hermitian operator, which costs one sign application on a chiral vector. Multishift CG gives
z = D_n^-1 b, and x = D_u^H z comes free, since each Lanczos vector's sign is at hand.
"""

import math
from collections.abc import Sequence

import numpy as np

from petsc_overlap.costs.error_budget import KSP_SHARE
from petsc_overlap.kernel_spectrum.lanczos import lanczos_of
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.multishift import Shifts
from petsc_overlap.solvers.formulation import sign_tolerance
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.relaxation import relaxed


def solve_masses(
    sign: Sign, rhos: Sequence[float], b: Array, target: float, method: Method
) -> tuple[Array, int]:
    """Unchecked solutions, indexed [mass, row of b], and the number of iterations."""
    comm, halves = sign.comm, sign.kernel.chirality
    occupied = halves.occupied(b)
    if occupied.all(axis=1).any():
        parts = np.concatenate([halves.part(b, 1), halves.part(b, -1)])
        x, iterations = solve_masses(sign, rhos, parts, target / math.sqrt(2), method)
        return x[:, : len(b)] + x[:, len(b) :], iterations
    chirality = (occupied @ np.array([1, -1]))[:, None]
    x, directions = np.zeros((2, len(rhos), *b.shape), complex)
    if (b_norm := norm(comm, b)) <= target:
        return x, 0
    rho = np.array(rhos)
    shifts = Shifts((rho + 1 / rho) / 2, b_norm / (2 * rho), 2 * rho)
    base = sign_tolerance(method, rho.min(), target / b_norm)
    residuals: Array = np.full(len(rho), b_norm)
    v = signs = b  # the latest Lanczos vector, and sign(Q) times it

    def product(vector: Array) -> Array:
        nonlocal v, signs
        # Directions near the zero modes are amplified: keep pace with the solution's growth.
        growth = max(1.0, norm(comm, x[rho.argmin()]) / b_norm)
        reduction = residuals.max() / b_norm if method.relax else 1.0
        tolerance = relaxed(sign.tol or base / growth, reduction)
        v, signs = vector, sign.apply(vector, tolerance, allow_single=method.mixed_precision)
        return halves.diagonal_blocks(signs, occupied)

    recurrence, iterations = lanczos_of(comm, product, b / b_norm), 0
    with Progress(comm, "multi-mass solve") as progress:
        while (active := residuals > KSP_SHARE * target).any() and iterations < method.max_it:
            progress.update(math.log(residuals.max() / b_norm) / math.log(target / b_norm))
            factor, step = shifts.advance(*next(recurrence))
            signs *= chirality
            for m in np.flatnonzero(active):
                directions[m] *= factor[m]
                directions[m] += rho[m] * v + signs
                x[m] += step[m] * directions[m]
            residuals, iterations = np.where(active, shifts.errors, residuals), iterations + 1
    return x, iterations
