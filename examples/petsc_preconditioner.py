"""PETSc's own preconditioners, on a Wilson matrix that the solver assembles or on one of yours."""

from petsc4py import PETSc

import petsc_overlap as po

gauge = po.generate_gauge(po.Lattice((2, 2, 4, 4)), sweeps=10)
sign = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic"))
own_matrix = po.wilson_matrix(gauge, 0.13, bc="antiperiodic", hermitian=False)

solvers = {
    "no preconditioner": po.OverlapSolver(sign, 1.1, options={"pc_type": "none"}),
    "block ILU(1)": po.OverlapSolver(
        sign, 1.1, options={"pc_type": "bjacobi", "sub_pc_factor_levels": 1}
    ),
    "additive Schwarz on your matrix": po.OverlapSolver(
        sign, 1.1, options={"pc_type": "asm"}, pmat=own_matrix
    ),
    "block ILU inside NestedPC": po.OverlapSolver(sign, 1.1, options={"nested_pc_type": "bjacobi"}),
}
for label, solver in solvers.items():
    solution = solver.solve(po.make_source(gauge.lattice))
    PETSc.Sys.Print(f"{label}: converged: {solution.converged}, {solution.iterations} iterations")
