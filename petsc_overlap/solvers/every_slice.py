"""Solves on until each time slice is accurate by its own size, as a heavy quark needs.

A residual in the 2-norm says nothing of slices that are smaller than it. So the residual is taken
with a sign function whose errors fall off with the solution. The slices on which it is small enough
are set to zero, and the ordinary solver corrects the rest, which gains several digits a round.
"""

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import gamma5
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, common_norm
from petsc_overlap.solvers.solver import OverlapSolver

ROUND_GAIN = 1e-7
SIGN_SHARE = 0.05
SMALLEST_SLICE, FINEST_TOLERANCE = 1e-130, 1e-13  # squares must not underflow; rounding
MOST_ROUNDS = 40
WIDENING, ROUNDING_MARGIN = 1.3, 3  # a second product, whose rounding differs, measures it


def slice_norms(lattice: Lattice, x: Array) -> Array:
    """Indexed [row of x, t]."""
    squares, times = np.zeros((len(x), lattice.dims[3])), lattice.block_of(lattice.comm.rank)[0]
    squares[:, times] = np.linalg.norm(x.reshape(len(x), lattice.local_dims[3], -1), axis=2) ** 2
    return np.sqrt(total(lattice.comm, squares))


def refine_slices(sign: Sign, solver: OverlapSolver, b: Array, x: Array, tolerance: float) -> Array:
    """Improve the rows of x in place. Returns the slice norms of the residual, which rounding may
    hold above the tolerance.
    """
    lattice, tolerance = sign.kernel.lattice, max(tolerance, FINEST_TOLERANCE)
    times, largest = lattice.block_of(lattice.comm.rank)[0], np.inf
    for rounds in range(MOST_ROUNDS + 1):
        sizes = slice_norms(lattice, x)
        allowed, length = tolerance * np.maximum(sizes, SMALLEST_SLICE), common_norm(sizes)
        if length == 0:
            return sizes
        error = SIGN_SHARE * allowed[sizes.any(axis=1)].min()
        signs = sign.apply_locally(x, error / length)
        residual = b - solver.rho * x - gamma5(signs)
        norms = slice_norms(lattice, residual) + error * sizes.any(axis=1)[:, None]
        if (norms <= allowed).all():
            break
        # Slices near their limit go in too, or the correction would push them over it.
        open_slices = norms > allowed / 4
        size = common_norm(norms * open_slices)
        if size > largest / 2 or rounds == MOST_ROUNDS:
            break
        residual.reshape(len(x), lattice.local_dims[3], -1)[~open_slices[:, times]] = 0
        target = max(ROUND_GAIN, allowed[open_slices].min() / size / 10)
        x += size * solver.solve_rows(residual / size, target).x
        largest = size
    again = sign.apply_locally(WIDENING * x, error / length, WIDENING) / WIDENING
    return norms + ROUNDING_MARGIN * slice_norms(lattice, again - signs)
