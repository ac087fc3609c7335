"""The library in ten lines."""

import petsc_overlap as po

lattice = po.Lattice((4, 4, 4, 4))
gauge = po.generate_gauge(lattice, beta=6.0)  # or: gauge, info = po.read_gauge(path)
sign = po.sign_mat(po.wilson_mat(gauge, kappa=0.2, bc="antiperiodic"))
solver = po.OverlapSolver(sign, rho=po.rho_from_mu(0.03))
solution = solver.solve(po.make_source(lattice))
if lattice.comm.rank == 0:
    print(f"converged: {solution.converged}, true residual {solution.true_residual:.1e}")
