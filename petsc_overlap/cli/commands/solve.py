"""petsc-overlap solve"""

from collections.abc import Callable
from functools import partial

from petsc_overlap.cli.common import outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.source import (
    SOURCE_OPTIONS,
    bare_source,
    load_source,
    source_settings,
)
from petsc_overlap.costs.memory import Job, require_room
from petsc_overlap.formats.stored.spinor import write_spinor
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators.requests import requesting
from petsc_overlap.operators.wilson import wilson_mat
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import PATH, Option
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.results import Report
from petsc_overlap.sign.sign_mat import sign_mat
from petsc_overlap.solvers.method import METHOD_OPTIONS, PIECE_OPTIONS, configure
from petsc_overlap.solvers.solver import OverlapSolver, Solution

SOLUTION_FILE = Option(
    "solution_file", PATH, "Write the solution to this .npy file, if the solve converges."
)


def rehearse_solver(comm: Comm) -> None:
    configure(comm, "", hermitian=not problem.POTENTIAL.get())[0].destroy()
    problem.rehearse_sign(comm)


def load_system(
    call: Call, spinors: Callable[[Lattice, float], float]
) -> tuple[problem.GivenKernel, float, Report]:
    """The kernel, rho and the record, for one source. `spinors` gives the memory from rho."""
    rho, mu = problem.given_mass()

    def check_lattice(lattice: Lattice) -> None:
        require_room(lattice, spinors(lattice, rho), problem.DEFLATE.get())
        bare_source(lattice)

    kernel = problem.load_kernel(call.comm, check_lattice)
    masses = kernel.q.mass_settings(rho, mu)
    return kernel, rho, outputs.announce(call, kernel, masses, source_settings(SOURCE_OPTIONS))


def _run(solve: Callable[[problem.Problem], Solution], call: Call) -> str | None:
    outputs.require_outputs(call, SOLUTION_FILE)
    kernel, rho, known = load_system(call, lambda on, rho: Job(rho).spinors(on.local_volume))
    given = kernel.problem(rho, load_source(kernel))
    with requesting(call.comm, csw=given.csw, chemical_potential=given.chemical_potential):
        solution = solve(given)
    if solution.converged and SOLUTION_FILE.given():
        write_spinor(SOLUTION_FILE.get(), kernel.lattice, solution.x)
    outputs.publish(call, solution.report(), known, text.solve_text, plots.solve_figure)
    return None if solution.converged else f"not converged: {solution.reason}"


def solve_command(solve: Callable[[problem.Problem], Solution]) -> Command:
    files = (SOLUTION_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE)
    options = (*problem.PROBLEM_OPTIONS, *SOURCE_OPTIONS, *METHOD_OPTIONS, *files)
    return Command("solve", options, rehearse_solver, partial(_run, solve), PIECE_OPTIONS)


def _solve(given: problem.Problem) -> Solution:
    q = wilson_mat(
        given.gauge,
        given.kappa,
        csw=given.csw,
        chemical_potential=given.chemical_potential,
        bc=given.bc,
        simd=given.simd,
    )
    return OverlapSolver(sign_mat(q, **given.sign_options), given.rho).solve(given.source)


COMMAND = solve_command(_solve)
