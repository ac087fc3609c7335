"""Solve the overlap equation, with the options of `petsc-overlap solve`.

python examples/solve.py -ksp_type python -options_file options/sumr.opts
"""

import sys

import petsc_overlap as po


def solve(problem):
    """`problem` holds the gauge field, the source and the parameters that the options chose."""
    # Q = gamma5 (1 - kappa D_W) and sign(Q) are PETSc shell Mats.
    q = po.wilson_mat(
        problem.gauge,
        problem.kappa,
        csw=problem.csw,
        chemical_potential=problem.chemical_potential,
        bc=problem.bc,
        simd=problem.simd,
    )
    sign = po.sign_mat(q, **problem.sign_options)

    # The options choose the KSP; it is solver.ksp, for a monitor of your own.
    solver = po.OverlapSolver(sign, problem.rho)

    # The Solution holds x as a Vec, its true residual, and whether that met the tolerance.
    return solver.solve(problem.source)


if __name__ == "__main__":
    sys.exit(po.run_solve(solve))
