"""Groups of ranks that share a propagator's sources. Fewer ranks to a solve mean fewer halos."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from petsc_overlap.contractions.sources import Sources
from petsc_overlap.costs.memory import MODE_SPINORS, require_spinors
from petsc_overlap.costs.work import best_group_count
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.propagator.column_store import ColumnStore
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.propagator.specifications import Plan
from petsc_overlap.runtime.errors import ConvergenceError, InputError
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.progress import speaking
from petsc_overlap.runtime.ranks import root_cause, together
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.row_solver import RowSolver


def require_room_for_groups(lattice: Lattice, count: int | None, spinors: float) -> None:
    """Refuse a number of groups that does not fit the ranks, or `spinors` for each in memory."""
    if count is None:
        return
    if (ranks := lattice.comm.size) % count:
        raise InputError(f"{ranks} rank(s) cannot form {count} equal groups (-propagator_groups)")
    require_spinors(lattice, count * spinors, f"a propagator in {count} groups")


def why_no_groups(solver: RowSolver) -> str | None:
    if not solver.sign.kernel.can_regroup:
        return "a kernel of your own cannot be copied to groups of ranks"
    if solver.options.pmat is not None:
        return "a preconditioning matrix of your own cannot be copied to groups of ranks"
    return None


def with_groups(plan: Plan, solver: RowSolver, columns: int) -> Plan:
    """The plan with its number of groups, for so many open columns, once the modes are known."""
    lattice, spinors = solver.sign.kernel.lattice, solver.spinors(MODE_SPINORS)
    require_room_for_groups(lattice, plan.groups, spinors)
    if plan.groups or why_no_groups(solver) or solver.options.watch_a_ksp:
        return plan
    return replace(plan, groups=best_group_count(lattice, columns, spinors))


def solve_in_groups(
    plan: Plan,
    solver: ColumnSolver,
    store: ColumnStore,
    missing: list[int],
    targets: Array,
    file: PropagatorFile | None,
) -> int:
    """As `store.solve`, with the modes that `solver` has found. Each group saves its own columns.

    Returns the number of columns that a group solves at a time.
    """
    count = plan.groups or 1
    sign, sources = solver.sign, store.sources
    groups = Regrouping(sources.lattice, count)
    lattice, own = groups.lattice, solver.on(groups)
    width = own.block_width(plan.columns)
    smeared = None if sources.smeared is None else groups.spread_spinors(sources.smeared)
    shares = [part.tolist() for part in np.array_split(missing, count)]
    part = store.like(Sources(lattice, groups.spread(sources.pattern), smeared))
    with closing(part):
        _hand_out(groups, store, part, shares)
        with speaking(groups.own == 0):
            error = _caught(
                lambda: part.solve(
                    own, shares[groups.own], targets, width, file and file.on(lattice)
                )
            )
        ends = sign.comm.allgather((error, own.account(), part.residuals, part.bounds))
        errors, accounts, residuals, bounds = zip(*ends[:: lattice.comm.size], strict=True)
        if error := next(filter(None, errors), None):
            raise error
        for group, share in enumerate(shares):
            solver.credit(accounts[group])
            for number in share:
                column = store.empty_column()
                column.residuals = residuals[group][:, number]
                column.bounds = bounds[group][:, number]
                for mass, spinor in enumerate(column.spinors):
                    held = part.column(mass, number) if group == groups.own else None
                    spinor[:] = groups.collect(held, group)
                part.forget(number)
                store.take(number, column)
    own = solver  # drops the group's PETSc objects
    free_dropped_objects(lattice.comm)
    return width


def _hand_out(
    groups: Regrouping, store: ColumnStore, part: ColumnStore, shares: list[list[int]]
) -> None:
    """Give each group the earlier solutions that its columns start from."""
    for group, share in enumerate(shares):
        for number in filter(store.knows, share):
            column = store.copy_of(number)
            column.spinors = groups.spread_spinors(column.spinors)
            with together(store.sources.lattice.comm):  # a full disk stops all groups
                if group == groups.own:
                    part.take(number, column)
            store.forget(number)


def _caught(work: Callable[[], None]) -> Exception | None:
    """Our own errors meet a whole group, and the others can raise them too. Any other may not."""
    try:
        work()
    except Exception as error:  # petsc4py and slepc4py wrap ours, each version in its own way
        cause = root_cause(error)
        if not isinstance(cause, InputError | ConvergenceError):
            raise
        return type(cause)(str(cause))
    return None
