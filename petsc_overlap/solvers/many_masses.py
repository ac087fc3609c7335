"""First solutions for many masses at once, by the method that suits a solver's own."""

from collections.abc import Sequence
from dataclasses import replace

from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.check import Residual
from petsc_overlap.solvers.method import Method
from petsc_overlap.solvers.multimass import solve_masses
from petsc_overlap.solvers.row_solver import RowSolver
from petsc_overlap.solvers.shared_space import solve_shared

Start = tuple[Array, Residual | None]  # a solution, and its true residual if that is known


def suits_many_masses(solver: RowSolver) -> bool:
    """Whether they are solved together by default. A KSP that the user has named is kept."""
    method = solver.method
    has_method = solver.sign.hermitian or method.preconditioner is not None
    return has_method and method.system == "propagator" and not method.explicit_ksp


def shares_a_space(method: Method) -> bool:
    return bool(method.preconditioner) and method.form == "unitary"


def method_for_many(method: Method) -> Method:
    if shares_a_space(method):
        return replace(method, ksp_type="multimass", krylov="one search space for all masses")
    return replace(
        method, ksp_type="multimass", krylov="multi-mass CG", form="normal", preconditioner=None
    )


def solve_together(
    solver: RowSolver, rhos: Sequence[float], b: Array, target: float
) -> tuple[list[Start], int]:
    """A start for the defect correction of each mass, if any helps, and the iterations."""
    formulation, sign = solver.formulation, solver.sign
    known: list[Residual | None] = [None] * len(rhos)
    if shares_a_space(formulation.method) and len(rhos) > 1:
        x, known, iterations = solve_shared(sign, formulation, rhos, b, target, solver.method)
    elif not shares_a_space(formulation.method) and rhos and sign.hermitian:
        x, iterations = solve_masses(sign, rhos, b, target, method_for_many(formulation.method))
    else:
        return [], 0
    return list(zip(x, known, strict=True)), iterations
