"""Your own Krylov method beside ours, on one problem, with a plot of each residual.

The method here is Orthomin(1), the minimal residual step with one kept direction. Put yours in its
place. Inside an OverlapSolver it gets the same check of the true residual as ours.
"""

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_overlap as po


class Orthomin:
    """A Python KSP type. It calls the monitors and the convergence test itself."""

    def solve(self, ksp, b, x):
        operator = ksp.getOperators()[0]
        residual, image = b.copy(), b.duplicate()
        direction, direction_image = 0 * b, 0 * b
        for iteration in range(ksp.max_it + 1):
            ksp.setIterationNumber(iteration)
            ksp.monitor(iteration, residual.norm())
            if reason := ksp.callConvergenceTest(iteration, residual.norm()):
                break
            operator.mult(residual, image)
            overlap = image.dot(direction_image)  # u.dot(v) is v^H u
            direction.aypx(-overlap, residual)
            direction_image.aypx(-overlap, image)
            direction.scale(1 / direction_image.normalize())
            step = residual.dot(direction_image)
            x.axpy(step, direction)
            residual.axpy(-step, direction_image)
        ksp.setConvergedReason(reason or PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)


gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=10)  # or po.read_gauge(path)[0]
sign, b, rho = po.sign_mat(po.wilson_mat(gauge)), po.make_source(gauge.lattice), 1.2
solvers = {
    "Orthomin(1), yours": po.OverlapSolver(
        sign, rho, options={"ksp_python_type": f"{__name__}.Orthomin"}
    ),
    "SUMR": po.OverlapSolver(sign, rho, method="sumr"),
    "the default, preconditioned": po.OverlapSolver(sign, rho),
}

figure = Figure(layout="constrained")
axes = figure.subplots()
for label, solver in solvers.items():
    found = solver.solve(b)
    PETSc.Sys.Print(f"{label}: converged: {found.converged}, {found.wilson_applications} of Q")
    axes.semilogy(*np.transpose(found.history), ".-", label=label)
axes.set(xlabel="applications of $Q$", ylabel="relative residual")
axes.legend()
if gauge.lattice.comm.rank == 0:
    figure.savefig("own_krylov.png")
