"""A preconditioner of your own: a few GMRES steps on a Wilson operator near the critical mass.

It deflates low modes and serves many masses, as those of the package do. A command takes it too:

    PYTHONPATH=examples petsc-overlap solve -pc_python_type own_preconditioner.WilsonGMRES
"""

from petsc4py import PETSc

import petsc_overlap as po


class WilsonGMRES(po.OverlapPC):
    is_linear = False  # a Krylov method is not a linear map, so the outer KSP must be flexible

    def build(self, pc):
        self.inner = PETSc.KSP().create(pc.getComm())
        self.inner.setOperators(po.wilson_mat(self.gauge, 0.14, bc=self.bc, hermitian=False))
        self.inner.setTolerances(rtol=0.05, max_it=8)
        self.inner.getPC().setType("none")

    def precondition(self, r, z):
        """D_u^-1 is near a + b / M, where b falls with the mass."""
        self.inner.solve(r, z)
        z.axpby(0.3, 0.25 / self.rho, r)


if __name__ == "__main__":
    gauge = po.generate_gauge(po.Lattice((2, 2, 4, 4)), sweeps=10)
    sign, source = (
        po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic")),
        po.make_source(gauge.lattice),
    )
    options = {"pc_python_type": f"{__name__}.WilsonGMRES"}

    for choice in {"pc_type": "none"}, options:
        solution = po.OverlapSolver(sign, 1.1, options=choice).solve(source)
        PETSc.Sys.Print(f"{solution.method}: {solution.iterations} iterations")
    propagator = po.solve_propagator(sign, [0.1, 0.3], options=options, modes=2)
    PETSc.Sys.Print(f"{propagator.method}: converged: {propagator.converged}")
