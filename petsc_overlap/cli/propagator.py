"""petsc-overlap propagator"""

import time
from pathlib import Path

import numpy as np

from petsc_overlap.cli import report, source
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.problem import (
    PROBLEM_OPTIONS,
    WORK_SPINORS,
    Operator,
    load_operator,
    mass_parameters,
)
from petsc_overlap.cli.solve import rehearse_solver
from petsc_overlap.formats.stored.propagator import PropagatorFile
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.measure.correlators import CHANNELS, effective_mass
from petsc_overlap.measure.propagator import Propagator, PropagatorSolver
from petsc_overlap.overlap.operator import wilson_sign
from petsc_overlap.reports import plots
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import PATH, Option, choice, count, or_automatic
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers import method

MULTIMASS_FROM = 8  # fewer masses cost less apart, where each has a preconditioner
FILE = Option("propagator_file", PATH, "the propagators as HDF5; a killed run resumes")
STRATEGY = Option(
    "propagator_method",
    choice("auto", "multimass", "separate"),
    f"one Krylov space for all masses (auto: from {MULTIMASS_FROM} masses on), or one each",
    "auto",
)
COLUMNS = Option(
    "propagator_columns",
    or_automatic(count(1, 12)),
    "sources solved together, in one pass over the links",
    default_text="from the local volume",
)
CACHED_SITES = 4096  # sites times columns for which the work fields stay in the cache


def _run(comm: Comm) -> str | None:
    if method.SYSTEM.get() != "propagator":
        raise InputError("propagator solves D_u x = b; -overlap_system squared is for solve")
    report.require_outputs(comm, FILE)
    mass_count = len(mass_parameters(mass_list=True)[0])
    spinors = (WORK_SPINORS + 2 * mass_count) * (COLUMNS.get() or 1) + 8 * mass_count
    operator = load_operator(comm, source.load_pattern, mass_list=True, spinors=spinors)
    pattern, sign = source.load_pattern(operator.lattice), operator.sign()
    file = _open_file(operator, pattern)
    report.print_rows(comm, operator.summary())
    automatic = STRATEGY.get() == "auto" and not method.KSP_TYPE.given()
    multimass = STRATEGY.get() == "multimass" or (automatic and mass_count >= MULTIMASS_FROM)
    columns = COLUMNS.get() or _columns_that_pay(operator.lattice.local_volume)
    solver, context = PropagatorSolver(sign, operator.rhos, multimass), wilson_sign(sign)
    started = time.perf_counter()
    solver.set_up()
    ready, products = time.perf_counter(), context.q.applications
    result = solver.run(pattern, source.POSITION.get()[3], columns, file)
    results = {
        STRATEGY.name: "multimass" if multimass else "separate",
        COLUMNS.name: columns,
        "method": str(solver.method),
        "converged": result.failure is None,
        "resumed_columns": len(result.resumed),
        "iterations": result.iterations,
        "sign_applications": context.applications,
        "wilson_applications": round(context.q.applications - products),
        "setup_seconds": ready - started,
        "solve_seconds": time.perf_counter() - ready,
        "masses": _masses(operator, result),
    }
    parts = operator.settings(mass_list=True), source.source_settings(source.PATTERN_OPTIONS)
    results = report.new_report(
        comm, "propagator", *parts, solver.solver.settings(solver.method), results
    )
    _print(comm, results)
    if file and not result.failure:
        file.join(np.array(operator.mus), pattern, results)
    report.publish(comm, results, plots.propagator_figure)
    return result.failure and f"not converged: {result.failure}"


def _columns_that_pay(local_volume: int) -> int:
    return max(n for n in (1, 2, 4, 6, 12) if n == 1 or n * local_volume <= CACHED_SITES)


def _open_file(operator: Operator, pattern: Array) -> PropagatorFile | None:
    if not FILE.given():
        return None
    identity = {
        "gauge_fingerprint": operator.field.gauge.fingerprint(),
        "wilson_kappa": operator.kappa,
        "lattice_bc": operator.bc,
        "lattice_dims": list(operator.lattice.dims),
        "overlap_mu": list(operator.mus),
        "source_fingerprint": fingerprint(operator.lattice, pattern),
        "ksp_rtol": method.RTOL.get(),
    }
    return PropagatorFile(Path(FILE.get()), operator.lattice, identity)


def _masses(operator: Operator, result: Propagator) -> list[report.Report]:
    rows = zip(operator.mus, operator.rhos, result.correlators, result.residuals, strict=True)
    return [
        {
            "mu": mu,
            "rho": rho,
            "true_residual": residuals.max(),
            "pion": sums.channel("pseudoscalar"),
            "pion_unsubtracted": sums.pion_unsubtracted,
            "effective_mass": effective_mass(sums.channel("pseudoscalar")),
            "ward_identity_mass": sums.ward_identity_mass(),
            "mesons": {name: sums.channel(name) for name in CHANNELS},
        }
        for mu, rho, sums, residuals in rows
    ]


def _print(comm: Comm, results: report.Report) -> None:
    worst = max(mass["true_residual"] for mass in results["masses"])
    verdict = "converged" if results["converged"] else "NOT CONVERGED"
    rows = {
        "sign function": report.sign_summary(results),
        "method": f"{results['method']}; {results[COLUMNS.name]} column(s) at a time",
        "work": f"{results['sign_applications']} sign applications, "
        f"{results['wilson_applications']} of Q",
        "time": f"{results['setup_seconds']:.2f} s set-up, {results['solve_seconds']:.2f} s solve",
        "true residual": f"{worst:.2e} at worst, tolerance {results['ksp_rtol']:g}: {verdict}",
    }
    report.print_rows(comm, rows)
    formats = {"pion": ".8e", "effective_mass": ".5f", "ward_identity_mass": ".5f"}
    for mass in results["masses"]:
        table = [
            [
                f"t = {t}",
                *(
                    "-" if mass[key][t] is None else f"{mass[key][t]:{f}}"
                    for key, f in formats.items()
                ),
            ]
            for t in range(len(mass["pion"]))
        ]
        header = [f"mu {mass['mu']:.6g}", "pion", "effective mass", "Ward identity mass"]
        report.print_table(comm, header, table)


OWN_OPTIONS = (FILE, STRATEGY, COLUMNS, report.REPORT_FILE, report.PLOT_FILE)
SOLVER_OPTIONS = tuple(option for option in method.METHOD_OPTIONS if option != method.ATOL)
COMMAND = Command(
    "propagator",
    (*PROBLEM_OPTIONS, *source.PATTERN_OPTIONS, *SOLVER_OPTIONS, *OWN_OPTIONS),
    rehearse_solver,
    _run,
    method.PIECE_OPTIONS,
)
