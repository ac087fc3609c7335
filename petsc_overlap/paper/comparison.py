"""The paper's Krylov methods on one problem, each against its bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

from petsc_overlap.costs.memory import COMPARISON_SPINORS, require_room
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.paper.audit import Auditor, Sweep
from petsc_overlap.paper.bounds import predicted_iterations
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between, require_choice, require_count
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import norm
from petsc_overlap.sign.function import vector_rows
from petsc_overlap.solvers.method import MAX_IT, RTOL
from petsc_overlap.solvers.solver import OverlapSolver, Solution

# The options file of each method, and its name in the paper.
METHODS = {
    "propagator": {
        "sumr": "SUMR",
        "minres": "MINRES",
        "cgne": "CGNE",
        "cg_chiral": "CG, chiral projection",
    },
    "squared": {
        "cg_squared": "CG",
        "sumr_squared": "two-sweep SUMR",
        "minres_squared": "two-sweep MINRES",
        "cg_blocks_squared": "CG, chiral blocks apart",
    },
}
SIGNS_PER_METHOD = 250  # the solve, and as much again to measure its iterates


@dataclass(frozen=True)
class MethodRun(Solution):
    """The `Solution` of one method in a `Comparison`, with these further attributes.

    Attributes
    ----------
    name : str
        The name of the method's options file.
    label : str
        The name of the method in tables and plots.
    predicted_iterations : int
        The number of iterations within which the convergence bound promises the tolerance.
    bound_ratios : dict of str to float
        For each bound, the largest ratio of the measured value to the allowed one. A ratio above 1
        is a violation.
    bounds_hold : bool
        Whether no ratio exceeds 1.
    sweeps : list of Sweep
        The convergence history of each KSP solve that the method made.
    """

    name: str
    label: str
    predicted_iterations: int
    bound_ratios: dict[str, float]
    bounds_hold: bool
    sweeps: list[Sweep]


@dataclass(frozen=True)
class Comparison(Result):
    """The runs of several Krylov methods on one problem, as `compare_methods` returns them.

    Attributes
    ----------
    converged : bool
        Whether every method reached the tolerance.
    bounds_hold : bool
        Whether every method kept within its convergence bounds.
    methods : list of MethodRun
        One entry for each method.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    converged: bool
    bounds_hold: bool
    methods: list[MethodRun]
    settings: dict[str, Any]


def chosen_methods(system: str, names: Sequence[str] | None) -> dict[str, str]:
    """The options files to run, with their labels."""
    require_choice("the system", system, METHODS)
    labels = METHODS[system]
    names = [names] if isinstance(names, str) else list(labels if names is None else names)
    for name in names or ["an empty list"]:
        if name not in labels:
            raise InputError(
                f"{name} is no method for -overlap_system {system}; there are {', '.join(labels)}"
            )
    return {name: labels[name] for name in names}


@checked
def compare_methods(
    sign: PETSc.Mat,
    rho: float,
    source: PETSc.Vec,
    *,
    system: str = "propagator",
    methods: Sequence[str] | None = None,
    check_every: int = 1,
    rtol: float = RTOL.default,
    atol: float = 0.0,
    max_it: int = MAX_IT.default,
    relax: bool = False,
    mixed_precision: bool = False,
) -> Comparison:
    """Solve one system by each Krylov method of Arnold et al., and test their convergence bounds.

    The tests of the bounds are left out of the counts and the times. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel, with a lattice or a chirality.
    rho : float
        The shift of D_u = rho + gamma5 sign(Q). It must exceed 1 for the bounds to exist.
    source : PETSc.Vec
        The right-hand side b.
    system : {"propagator", "squared"}, optional
        Whether to solve D_u x = b, or D_n y = b with D_n = D_u^H D_u. Default: "propagator".
    methods : sequence of str, optional
        Names of shipped options files: "sumr", "minres", "cgne", "cg_chiral" for the first system,
        and "cg_squared", "sumr_squared", "minres_squared", "cg_blocks_squared" for the second. Each
        reads PETSc's options with its name as the prefix. Default: all four.
    check_every : int, optional
        The number of iterations from one test of the bounds to the next. Default: 1.
    rtol : float, optional
        The true relative residual to reach. Default: 1e-8.
    atol : float, optional
        A true absolute residual that also suffices. Default: 0.
    max_it : int, optional
        The iteration limit of each method. Default: 10000.
    relax : bool, optional
        Whether to lower the accuracy of the sign function as the residual falls. Default: False.
    mixed_precision : bool, optional
        Whether to apply the sign function in single precision where that is accurate enough.
        Default: False.

    Returns
    -------
    Comparison
        Look at ``converged`` and ``bounds_hold``; no exception is raised if one is False.
    """
    context = kernel_sign(sign, "the comparison of methods", "which the paper's bounds assume")
    labels = chosen_methods(system, methods)
    q = context.kernel
    require_count("the distance between checked iterates", check_every, 1)
    require_between("rho, for which the bounds exist,", rho, 1)
    require_between("the tolerance", rtol, 0, 1, or_equal=True)
    require_between("the absolute tolerance", atol, 0, or_equal=True)
    eps = max(rtol, atol / (norm(q.comm, vector_rows(context, source, "the source")) or 1))
    require_room(q.extent, COMPARISON_SPINORS, context.options.deflate)
    shared = {
        "ksp_rtol": rtol,
        "ksp_atol": atol,
        "ksp_max_it": max_it,
        "overlap_relax": relax,
        "overlap_mixed_precision": mixed_precision,
    }
    runs = []
    for name, label in labels.items():
        solver = OverlapSolver(sign, rho, method=name, options=shared, prefix=f"{name}_")
        context.set_up(SIGNS_PER_METHOD * len(labels))
        auditor = Auditor(sign, rho, solver, check_every)
        solver.ksp.setMonitor(auditor)
        solution = solver.solve(source)
        sweeps = 2 if label.startswith("two-sweep") else 1
        runs.append(
            MethodRun(
                **vars(replace(solution, solve_seconds=solution.solve_seconds - auditor.seconds)),
                name=name,
                label=label,
                predicted_iterations=sweeps * predicted_iterations(solver.method.krylov, rho, eps),
                bound_ratios=auditor.ratios,
                bounds_hold=all(ratio <= 1 for ratio in auditor.ratios.values()),
                sweeps=auditor.sweeps,
            )
        )
    settings = q.settings() | q.mass_settings(rho) | shared
    return Comparison(
        converged=all(run.converged for run in runs),
        bounds_hold=all(run.bounds_hold for run in runs),
        methods=runs,
        settings=settings | {"overlap_system": system, "compare_check_every": check_every},
    )
