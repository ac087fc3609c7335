"""Solves on until each time slice is accurate by its own size, as a heavy quark needs.

A residual in the 2-norm says nothing of slices that are smaller than it. So the residual is taken
with a sign function whose errors fall off with the solution. The slices on which it is small enough
are set to zero, and the ordinary solver corrects the rest, by several digits in each round.
"""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.costs.error_budget import SLICE_CHECK_SHARE
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, common_norm
from petsc_overlap.solvers.defect_correction import defect_correction
from petsc_overlap.solvers.row_solver import RowSolver

ROUND_REDUCTION = 1e-7
SMALLEST_SLICE, FINEST_TOLERANCE = 1e-130, 1e-13  # squares must not underflow; rounding
MOST_ROUNDS = 40
WIDENING, ROUNDING_MARGIN = 1.3, 3  # a second product, whose rounding differs, measures it


def slice_norms(lattice: Lattice, x: Array) -> Array:
    """Indexed [row of x, t]."""
    squares, times = np.zeros((len(x), lattice.dims[3])), lattice.block_of(lattice.comm.rank)[0]
    squares[:, times] = np.linalg.norm(x.reshape(len(x), lattice.local_dims[3], -1), axis=2) ** 2
    return np.sqrt(total(lattice.comm, squares))


@dataclass(frozen=True)
class _SliceResidual:
    """After some `rounds`: `norms` and the limits `allowed` for them are indexed [row of x, t]."""

    signs: Array
    sign_tolerance: float
    vectors: Array
    norms: Array
    allowed: Array
    rounds: int

    @property
    def open_slices(self) -> Array:
        """Slices near their limit count too, or the correction would push them over it."""
        return self.norms > self.allowed / 4

    @property
    def size(self) -> float:
        return common_norm(self.norms * self.open_slices)


def refine_slices(solver: RowSolver, b: Array, x: Array, tolerance: float) -> Array:
    """Improve the rows of x in place. Returns the slice norms of the residual, which rounding may
    hold above the tolerance.
    """
    sign, tolerance = solver.sign, max(tolerance, FINEST_TOLERANCE)
    lattice = sign.kernel.lattice
    if not (sizes := slice_norms(lattice, x)).any():
        return sizes

    def measured(rounds: int) -> _SliceResidual:
        sizes = slice_norms(lattice, x)
        allowed, occupied = tolerance * np.maximum(sizes, SMALLEST_SLICE), sizes.any(axis=1)
        error = SLICE_CHECK_SHARE * allowed[occupied].min()
        signs = sign.rational().apply_locally(x, relative := error / common_norm(sizes))
        vectors = b - solver.rho * x - sign.kernel.chirality.gamma5(signs)
        norms = slice_norms(lattice, vectors) + error * occupied[:, None]
        return _SliceResidual(signs, relative, vectors, norms, allowed, rounds)

    def improved(r: _SliceResidual) -> _SliceResidual:
        closed = ~r.open_slices[:, lattice.block_of(lattice.comm.rank)[0]]
        r.vectors.reshape(len(x), lattice.local_dims[3], -1)[closed] = 0
        target = max(ROUND_REDUCTION, r.allowed[r.open_slices].min() / r.size / 10)
        x[:] += r.size * solver.solve_rows(r.vectors / r.size, target).x
        return measured(r.rounds + 1)

    def obstacle(before: _SliceResidual, after: _SliceResidual) -> str | None:
        return "stalled" if after.size > before.size / 2 or after.rounds == MOST_ROUNDS else None

    last, _ = defect_correction(
        measured(0), lambda r: bool((r.norms <= r.allowed).all()), improved, obstacle
    )
    again = sign.rational().apply_locally(WIDENING * x, last.sign_tolerance, WIDENING) / WIDENING
    return last.norms + ROUNDING_MARGIN * slice_norms(lattice, again - last.signs)
