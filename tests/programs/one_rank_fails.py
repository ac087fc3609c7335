"""Under mpiexec: rank 1 fails while the others wait for it."""

import sys

import petsc_overlap as po
from petsc_overlap.cli import execute

execute.PATIENCE_SECONDS = 0.5


def solve(problem):
    if problem.gauge.lattice.comm.rank == 1:
        raise RuntimeError("only here")
    return po.OverlapSolver(po.sign_mat(po.wilson_mat(problem.gauge))).solve(problem.source)


sys.exit(po.run_solve(solve))
