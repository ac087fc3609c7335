"""Propagators from a source that was made of another propagator, and so has an error of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.stored.sequential import sequential_file
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.propagator.result import Propagator
from petsc_overlap.propagator.solving import planned, solved
from petsc_overlap.propagator.specifications import Plan, SourceChoice
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.solvers.solver import OverlapSolver

PLAN_KEYWORDS = ("columns", "groups", "every_slice")
SOLVER_KEYWORDS = ("method", "options", "prefix", "modes", "modes_file", "pmat")
# A stored source may differ from ours by our own error, within these relative limits.
SOURCE_ROUNDING, LARGEST_CHANGE = 1e-13, 1e-4
GAIN_MARGIN = 2  # over the larger of two samples of how S carries a vector across a distance


@dataclass(frozen=True)
class Quark:
    """Twelve rows of a subtracted propagator, with their norm and its error on each time slice."""

    rows: Array
    sizes: Array
    errors: Array


class SequentialSolver:
    """Solves for sources on time slices after that of the `parent`, with one set-up.

    `solving` holds keywords of `solve_propagator`. `runs` has the report of each propagator so far.
    """

    def __init__(
        self,
        sign: PETSc.Mat,
        parent: Propagator,
        mu: float,
        folder: Path | None,
        solving: Mapping[str, Any],
    ) -> None:
        def given(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: solving[name] for name in names if name in solving}

        self._parent, self._mu, self._folder = parent, mu, folder
        solver = OverlapSolver(sign, rho_as_given(mu), **given(SOLVER_KEYWORDS))
        plan = replace(Plan(every_slice=parent._solutions.is_refined), **given(PLAN_KEYWORDS))
        self._solver, self.plan = planned(solver, plan, (mu,))
        self.runs: list[dict[str, Any]] = []

    def solve(self, rows: Array, sink_time: int, error: float, gains: Array) -> Quark:
        """S times `rows`, which lie at `sink_time` from the parent's source and are overwritten.

        `error` is that of the rows. `gains` are the factors by which S changed the norm of the
        parent's source over each distance in time.
        """
        lattice, mu, file = self._parent.lattice, self._mu, None
        # At a late sink the source is tiny, and an absolute tolerance would accept zero for Y.
        size = norm(lattice.comm, rows) or 1
        rows /= (unit := 2.0 ** np.round(np.log2(size)))
        if self._folder:
            identity = self._solver.sign.kernel.identity() | {"overlap_mu": mu}
            allowed = np.fmin(np.fmax(error, SOURCE_ROUNDING * size), LARGEST_CHANGE * size) / unit
            file, change = sequential_file(self._folder, lattice, identity, rows, allowed)
            error += unit * change
        block = rows.T.reshape(*lattice.local_dims[::-1], 4, 3, 4, 3)
        time = (self._parent._contraction.position[3] + sink_time) % lattice.dims[3]
        source = SourceChoice(block, position=(0, 0, 0, time))
        run = solved(self._solver, (mu,), source, None, self.plan, file, {}, judged=False)
        self.runs.append(run.report() | {"true_residual": float(run.true_residuals.max())})
        solution = run._contraction.quark(run._solutions.column, 0, mu)[0]
        solution *= unit
        sizes = run._contraction.slice_sizes(solution)
        errors = unit * run._solutions.slice_errors[0] / (1 - mu)
        # The source's error passes through S as well, whose norm is at most 1 / mu.
        gains = np.maximum(gains, sizes / size)
        gains = GAIN_MARGIN * np.maximum(gains, np.roll(gains[::-1], 1))
        errors += error * np.minimum(gains, 1 / mu if mu else np.inf)
        return Quark(solution, np.roll(sizes, sink_time), np.roll(errors, sink_time))
