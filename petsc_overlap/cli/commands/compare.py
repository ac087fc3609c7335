"""petsc-overlap compare"""

from dataclasses import replace

from petsc_overlap.cli.commands.solve import load_system
from petsc_overlap.cli.common import outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.source import SOURCE_OPTIONS, load_source
from petsc_overlap.costs.memory import COMPARISON_SPINORS
from petsc_overlap.paper.comparison import METHODS, chosen_methods, compare_methods
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import Option, choice, count, defaults, keywords, listing
from petsc_overlap.runtime.options_file import shipped_options
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.solvers import method

NAMES = Option(
    "compare_methods",
    listing(choice(*METHODS["propagator"], *METHODS["squared"]), "NAME[,NAME...]"),
    "The methods to run, by the names of their shipped options files.",
    default_text="all four for the chosen system",
)
EVERY = Option(
    "compare_check_every", count(1), "Test every N-th iterate against the convergence bounds.", 1
)
SHARED = (
    method.RTOL,
    method.ATOL,
    method.MAX_IT,
    *(replace(option, default=False, default_text="") for option in (method.RELAX, method.MIXED)),
)


def _rehearse(comm: Comm) -> None:
    for name in chosen_methods(method.SYSTEM.get(), NAMES.get()):
        with defaults(shipped_options(name), f"{name}_"):
            method.configure(comm, f"{name}_")[0].destroy()
    method.configure(comm, "reference_")[0].destroy()
    problem.rehearse_sign(comm)


def _run(call: Call) -> str | None:
    outputs.require_outputs(call)
    kernel, rho, known = load_system(call, lambda *_: COMPARISON_SPINORS)
    choices = keywords(method.SYSTEM, NAMES, EVERY, *SHARED)
    comparison = compare_methods(kernel.sign(), rho, load_source(kernel), **choices)
    outputs.publish(call, comparison.report(), known, text.compare_text, plots.compare_figure)
    runs = comparison.methods
    failures = [f"{run.label} did not converge: {run.reason}" for run in runs if not run.converged]
    failures += [f"{run.label} violated a bound" for run in runs if not run.bounds_hold]
    return "; ".join(failures) or None


OWN_OPTIONS = (method.SYSTEM, *SHARED, NAMES, EVERY, outputs.REPORT_FILE, outputs.PLOT_FILE)
COMMAND = Command(
    "compare", (*problem.PROBLEM_OPTIONS, *SOURCE_OPTIONS, *OWN_OPTIONS), _rehearse, _run
)
