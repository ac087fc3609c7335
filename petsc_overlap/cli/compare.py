"""petsc-overlap compare"""

from dataclasses import asdict, replace

from petsc_overlap.cli import report
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.problem import PROBLEM_OPTIONS, load_operator, rehearse_sign
from petsc_overlap.cli.solve import solution_entries
from petsc_overlap.cli.source import SOURCE_OPTIONS, load_source, source_settings
from petsc_overlap.overlap.operator import wilson_sign
from petsc_overlap.reports import plots
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import Option, choice, count, defaults, listing
from petsc_overlap.runtime.options_file import shipped_options
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.solvers import method
from petsc_overlap.studies.bounds import predicted_iterations
from petsc_overlap.studies.comparison import METHODS, run_method

NAMES = Option(
    "compare_methods",
    listing(choice(*METHODS["propagator"], *METHODS["squared"]), "NAME[,NAME...]"),
    "the options files to run",
    default_text="all four of the system",
)
EVERY = Option("compare_check_every", count(1), "hold every N-th iterate against the bounds", 1)
SHARED = (
    method.RTOL,
    method.MAX_IT,
    *(replace(option, default=False, default_text="") for option in (method.RELAX, method.MIXED)),
)
SIGNS_PER_METHOD = 250  # the solve, and as much again to measure its iterates


def _chosen() -> dict[str, str]:
    labels = METHODS[method.SYSTEM.get()]
    for name in NAMES.get() or ():
        if name not in labels:
            raise InputError(f"{name} is no method for -overlap_system {method.SYSTEM.get()}")
    return {name: labels[name] for name in NAMES.get() or labels}


def _rehearse(comm: Comm) -> None:
    for name in _chosen():
        with defaults(shipped_options(name), f"{name}_"):
            method.configure(comm, f"{name}_")[0].destroy()
    rehearse_sign(comm)


def _run(comm: Comm) -> str | None:
    report.require_outputs(comm)
    operator = load_operator(comm, admit=load_source, spinors=150)
    sign, b, rho = operator.sign(), load_source(operator.lattice), operator.rhos[0]
    report.print_rows(comm, operator.summary())
    wilson_sign(sign).set_up(SIGNS_PER_METHOD * len(_chosen()))
    shared, entries = {option.name: option.get() for option in SHARED}, []
    for name, label in _chosen().items():
        run = run_method(sign, rho, b, name, shared, EVERY.get())
        sweeps = 2 if label.startswith("two-sweep") else 1
        entries.append(
            solution_entries(run.solution)
            | {
                "name": name,
                "label": label,
                "predicted_iterations": sweeps
                * predicted_iterations(run.krylov, rho, method.RTOL.get()),
                "bound_ratios": run.bound_ratios,
                "bounds_hold": all(ratio <= 1 for ratio in run.bound_ratios.values()),
                "sweeps": [asdict(sweep) for sweep in run.sweeps],
            }
        )
    report.print_rows(comm, {"sign function": report.sign_summary(entries[0])})
    _print_tables(comm, entries)
    results = {
        **shared,
        method.SYSTEM.name: method.SYSTEM.get(),
        EVERY.name: EVERY.get(),
        "converged": all(entry["converged"] for entry in entries),
        "bounds_hold": all(entry["bounds_hold"] for entry in entries),
        "methods": entries,
    }
    parts = operator.settings(), source_settings(SOURCE_OPTIONS), results
    report.publish(comm, report.new_report(comm, "compare", *parts), plots.compare_figure)
    failures = [
        f"{e['label']} did not converge: {e['reason']}" for e in entries if not e["converged"]
    ]
    failures += [f"{e['label']} violated a bound" for e in entries if not e["bounds_hold"]]
    return "; ".join(failures) or None


def _print_tables(comm: Comm, entries: list[report.Report]) -> None:
    header = ["method", "iterations", "k(eps, rho)", "signs", "Q", "seconds", "true residual"]
    counts = ["iterations", "predicted_iterations", "sign_applications", "wilson_applications"]
    rows = [
        [
            entry["label"],
            *(entry[name] for name in counts),
            f"{entry['solve_seconds']:.2f}",
            f"{entry['true_residual']:.1e}" + ("" if entry["converged"] else " NOT CONVERGED"),
        ]
        for entry in entries
    ]
    report.print_table(comm, header, rows)
    rows = [
        [f"{entry['label']}: {name}", f"{ratio:.2g}", "holds" if ratio <= 1 else "VIOLATED"]
        for entry in entries
        for name, ratio in entry["bound_ratios"].items()
    ]
    report.print_table(comm, ["bound", "largest measured / allowed", "verdict"], rows)


OWN_OPTIONS = (method.SYSTEM, *SHARED, NAMES, EVERY, report.REPORT_FILE, report.PLOT_FILE)
COMMAND = Command("compare", (*PROBLEM_OPTIONS, *SOURCE_OPTIONS, *OWN_OPTIONS), _rehearse, _run)
