"""Propagators from a source that was made of another propagator, and so has an error of its own."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.stored.sequential_source import adopt_or_store
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.propagator.result import Propagator
from petsc_overlap.propagator.solving import fitted, solved
from petsc_overlap.propagator.specifications import Plan, SourceChoice
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.solvers.solver import OverlapSolver

PLAN_KEYWORDS = ("columns", "groups", "every_slice")
SOLVER_KEYWORDS = ("method", "options", "prefix", "modes", "modes_file", "pmat")
SOURCE_ROUNDING = 1e-13
GAIN_MARGIN = 2  # over the larger of two samples of how S carries a vector across a distance


@dataclass(frozen=True)
class Quark:
    """Twelve rows of a subtracted propagator, with their norm and its error on each time slice."""

    rows: Array
    sizes: Array
    errors: Array


class SequentialSolver:
    """Solves for sources on the slice `sink_time` after that of the `parent`, with one set-up.

    `solving` holds keywords of `solve_propagator`. `runs` has the report of each propagator so far.
    """

    def __init__(
        self,
        sign: PETSc.Mat,
        parent: Propagator,
        mu: float,
        sink_time: int,
        folder: Path | None,
        solving: Mapping[str, Any],
    ) -> None:
        def given(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: solving[name] for name in names if name in solving}

        self._parent, self._mu, self._sink_time, self._folder = parent, mu, sink_time, folder
        self._solver = OverlapSolver(sign, rho_as_given(mu), **given(SOLVER_KEYWORDS))
        plan = replace(Plan(every_slice=parent._solutions.is_refined), **given(PLAN_KEYWORDS))
        self.plan = fitted(plan, self._solver, (mu,))
        self.runs: list[dict[str, Any]] = []

    def solve(self, rows: Array, error: float, gains: Array, name: Mapping[str, Any]) -> Quark:
        """S times `rows`, which are overwritten. Times count from the parent's source.

        `error` is that of the rows. `gains` are the factors by which S changed the norm of the
        parent's source over each distance in time. `name` tells this source from its siblings.
        """
        lattice, mu, file = self._parent.lattice, self._mu, None
        if self._folder:
            error += self._adopt_or_store(self._folder, rows, error, name)
        # At a late sink the source is tiny, and an absolute tolerance would accept zero for Y.
        size = norm(lattice.comm, rows) or 1
        rows /= (unit := 2.0 ** np.round(np.log2(size)))
        block = rows.T.reshape(*lattice.local_dims[::-1], 4, 3, 4, 3)
        if self._folder:
            columns = np.ascontiguousarray(rows.T).reshape(lattice.local_volume, -1)
            file = self._folder / f"sequential-{fingerprint(lattice, columns)}.h5"
            del columns
        time = (self._parent._contraction.position[3] + self._sink_time) % lattice.dims[3]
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
        return Quark(solution, np.roll(sizes, self._sink_time), np.roll(errors, self._sink_time))

    def _adopt_or_store(
        self, folder: Path, rows: Array, error: float, name: Mapping[str, Any]
    ) -> float:
        parent = self._parent
        settings = parent._solutions.identity | {"overlap_mu": self._mu, **name}
        settings["source_position"] = parent._contraction.position
        # A signature differs by rounding, and a parent that was read lists its unused keys too.
        facts = {k: v for k, v in plain(settings).items() if v and k != "kernel_signature"}
        digest = hashlib.blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=8)
        allowed = np.fmax(error, SOURCE_ROUNDING * norm(parent.lattice.comm, rows))
        path = folder / f"source-{digest.hexdigest()}.h5"
        return adopt_or_store(path, parent.lattice, rows, allowed, settings)
