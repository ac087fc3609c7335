"""Under mpiexec: the package inside a program that owns PETSc, MPI and its garbage collector."""

import gc

import petsc4py
from mpi4py import MPI

petsc4py.init(["guest", "-own_ksp_type", "minres"])
import petsc_overlap as po  # noqa: E402

world = MPI.COMM_WORLD
gc.disable()
for comm in world.Split(int(world.rank > 0)), world:
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 6), comm), sweeps=2)
    for prefix in "own_", "", "own_":
        solver = po.OverlapSolver(
            po.sign_mat(po.wilson_mat(gauge, 0.1), deflate=2), 2.0, prefix=prefix
        )
        solution = solver.solve(po.make_source(gauge.lattice))
        assert solution.converged
        assert ("MINRES" in solution.method) == bool(prefix)
        solver.cycle = solver  # only the collector can free it, and only rank 0 runs that
        del solver
        if comm.rank == 0:
            gc.collect()
        norms = world.allgather(solution.solution_norm)
        assert max(norms) - min(norms) < 1e-7
print("finished")
