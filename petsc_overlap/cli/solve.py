"""petsc-overlap solve"""

from collections.abc import Callable
from functools import partial

from petsc_overlap.cli import report
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.problem import PROBLEM_OPTIONS, Problem, load_operator, rehearse_sign
from petsc_overlap.cli.source import SOURCE_OPTIONS, load_source, source_settings
from petsc_overlap.formats.stored.spinor import write_spinor
from petsc_overlap.operators.wilson import wilson_mat
from petsc_overlap.overlap.sign import sign_mat
from petsc_overlap.reports import plots
from petsc_overlap.runtime.options import PATH, Option
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.solvers.method import ATOL, METHOD_OPTIONS, PIECE_OPTIONS, configure
from petsc_overlap.solvers.solver import OverlapSolver, Solution

SOLUTION_FILE = Option("solution_file", PATH, "the solution as .npy, written only if it converged")


def rehearse_solver(comm: Comm) -> None:
    configure(comm, "")[0].destroy()
    rehearse_sign(comm)


def solution_entries(solution: Solution) -> report.Report:
    entries = {
        name: value for name, value in vars(solution).items() if name not in ("x", "settings")
    }
    return solution.settings | entries


def _run(solve: Callable[[Problem], Solution], comm: Comm) -> str | None:
    report.require_outputs(comm, SOLUTION_FILE)
    operator = load_operator(comm, admit=load_source)
    report.print_rows(comm, operator.summary())
    solution = solve(operator.problem(load_source(operator.lattice)))
    squared, rtol = solution.settings["overlap_system"] == "squared", solution.settings["ksp_rtol"]
    atol = f" or {ATOL.get():g} absolute" if ATOL.get() else ""
    verdict = "converged" if solution.converged else "NOT CONVERGED"
    passes = f" in {solution.passes} passes" if solution.passes > 1 else ""
    rows = {
        "sign function": report.sign_summary(solution.settings),
        "method": f"{'D_n y' if squared else 'D_u x'} = b by {solution.method}",
        "work": f"{solution.iterations} iterations{passes}, {solution.sign_applications} sign "
        f"applications, {solution.wilson_applications} of Q",
        "time": f"{solution.setup_seconds:.2f} s set-up, {solution.solve_seconds:.2f} s solve",
        "solution norm": f"{solution.solution_norm:.9g}",
        "true residual": f"{solution.true_residual:.2e}, tolerance {rtol:g}{atol}: {verdict}",
    }
    report.print_rows(comm, rows)
    if solution.converged and SOLUTION_FILE.given():
        write_spinor(SOLUTION_FILE.get(), operator.lattice, solution.x)
    parts = operator.settings(), source_settings(SOURCE_OPTIONS), solution_entries(solution)
    report.publish(comm, report.new_report(comm, "solve", *parts), plots.solve_figure)
    return None if solution.converged else f"not converged: {solution.reason}"


def solve_command(solve: Callable[[Problem], Solution]) -> Command:
    outputs = (SOLUTION_FILE, report.REPORT_FILE, report.PLOT_FILE)
    options = (*PROBLEM_OPTIONS, *SOURCE_OPTIONS, *METHOD_OPTIONS, *outputs)
    return Command("solve", options, rehearse_solver, partial(_run, solve), PIECE_OPTIONS)


def _solve(problem: Problem) -> Solution:
    q = wilson_mat(problem.gauge, problem.kappa, bc=problem.bc, simd=problem.simd)
    return OverlapSolver(sign_mat(q, **problem.sign_options), problem.rho).solve(problem.source)


COMMAND = solve_command(_solve)
