"""The solves that are left to do for a propagator, and the account of them."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_overlap.contractions.slice_errors import local_errors
from petsc_overlap.contractions.sources import occupied_slices
from petsc_overlap.costs.memory import low_part_spinors, require_spinors
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.propagator.column_store import ORDER, ColumnStore
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.propagator.groups import solve_in_groups, with_groups
from petsc_overlap.propagator.origin import Origin
from petsc_overlap.propagator.solutions import (
    MODE_USES,
    Solutions,
    Work,
    residual_targets,
    stored_errors,
    uniform_errors,
)
from petsc_overlap.propagator.specifications import Plan
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.row_solver import MET, RowSolver

SOLVER_KEYS = ("sign_", "ksp_", "overlap_", "preconditioner")


def solve_columns(
    solver: RowSolver,
    mus: tuple[float, ...],
    origin: Origin,
    plan: Plan,
    store: ColumnStore,
    file: PropagatorFile | None,
    smears_sink: bool,
) -> Solutions:
    """Fill `store` from the file, and solve for what that lacks."""
    sign, method, q = solver.sign, solver.method, solver.sign.kernel
    columns = ColumnSolver(solver, mus, plan.strategy == "multimass", plan.every_slice)
    norms = store.sources.norms()
    targets, bounds = residual_targets(method.rtol, method.atol, norms), store.resume(file)
    open_solves = (bounds > targets) | plan.every_slice
    missing = [column for column in ORDER if open_solves[:, column].any()]
    if file and np.isfinite(bounds).any():
        used = f"{(bounds <= targets).sum()} of {bounds.size} stored solutions"
        notice(
            q.comm,
            f"{file.path}: using {used}; {12 - len(missing)} of 12 columns are done "
            "(one for each right-hand side)",
        )
    finished = file.finished_with(bounds) if file and not (missing or solver.choice.whole) else None

    started, signs = time.perf_counter(), sign.applications
    if not finished:
        columns.set_up(open_solves)
        _require_room_with_modes(solver, bool(origin.smearer) + smears_sink)
    ready, products = time.perf_counter(), q.applications
    plan = with_groups(plan, solver, len(missing)) if missing else plan
    if missing and (plan.groups or 1) > 1:
        width = solve_in_groups(plan, columns, store, missing, targets, file)
    else:
        width = columns.block_width(plan.columns)
        store.solve(columns, missing, targets, width, file)
    work = Work(
        method=finished.settings["method"] if finished else str(columns.method),
        resumed_columns=12 - len(missing),
        iterations=columns.iterations,
        sign_applications=sign.applications - signs,
        wilson_applications=round(q.applications - products),
        setup_seconds=ready - started,
        solve_seconds=time.perf_counter() - ready,
    )

    settings = q.settings() | q.mass_list_settings(mus) | origin.settings
    settings |= replace(plan, groups=plan.groups or 1, columns=width).settings()
    errors, reported = _slice_errors(columns, solver, mus, origin, store, norms), None
    if finished:
        saved, tolerances = finished.settings, {"ksp_rtol": method.rtol, "ksp_atol": method.atol}
        settings = solver_settings(saved) | settings | tolerances
        if saved["source_position"][3] == origin.contraction.position[3]:
            errors = stored_errors(saved, mus, errors)
            reported = None if any(map(saved.get, MODE_USES)) else saved
    else:
        settings |= solver.settings(columns.method, targets.min())
    return Solutions(
        mus=mus,
        held=store.column,
        residuals=store.residuals,
        slice_errors=errors,
        converged=columns.failure is None,
        reason=columns.failure or MET,
        work=work,
        settings=settings,
        identity=q.identity() | origin.identity,
        contraction=origin.contraction,
        substitutes=solver.choice.whole and origin.contraction.grid is not None,
        modes=solver.basis if solver.choice.whole else None,
        source_smearer=origin.smearer,
        reported=reported,
    )


def _require_room_with_modes(solver: RowSolver, smeared_ends: int) -> None:
    """Only now is their number known, and the contractions need their memory after all solves."""
    lattice, modes = solver.sign.kernel.lattice, len(solver.basis or ())
    spinors = solver.spinors() + low_part_spinors(modes, smeared_ends) * solver.choice.whole
    if modes:
        require_spinors(lattice, spinors, f"a propagator with {modes} overlap modes")


def solver_settings(saved: dict[str, Any]) -> dict[str, Any]:
    """The choices of the run that solved it, which cost nothing to repeat."""
    return {k: saved[k] for k in saved if k.startswith(SOLVER_KEYS) and k != "sign_applications"}


def _slice_errors(
    columns: ColumnSolver,
    solver: RowSolver,
    mus: tuple[float, ...],
    origin: Origin,
    store: ColumnStore,
    norms: Array,
) -> Array:
    """Bounds on the error of all columns, indexed [mass, time from the source's]."""
    sources, time = store.sources, origin.contraction.position[3]
    lattice, lowest = sources.lattice, abs(solver.basis.values[0]) / 2 if solver.basis else 0.0
    floors = [mu or lowest for mu in mus]
    errors = uniform_errors(store.bounds, norms, floors, lattice.dims[3])
    if (
        not columns.every_slice
        or columns.failure
        or occupied_slices(lattice, sources.pattern) != [time]
    ):
        return errors
    for mass, floor in enumerate(floors):
        squares = origin.contraction.slice_sizes(store.column(mass, c) for c in range(12)) ** 2
        residuals = np.roll(columns.slice_squares[mass] ** 0.5, -time)
        sizes = floor or np.nan, lattice.volume // lattice.dims[3], float(np.linalg.norm(norms))
        errors[mass] = np.fmin(errors[mass], local_errors(squares, residuals, *sizes))
    return errors
