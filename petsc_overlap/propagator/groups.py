"""Groups of ranks that share a propagator's sources. Fewer ranks to a solve mean fewer halos."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np
from petsc4py import PETSc

from petsc_overlap.contractions.sources import Sources
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.overlap.problem import SPINOR_BYTES
from petsc_overlap.propagator.column_store import ColumnStore
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.runtime.errors import ConvergenceError, InputError, require_count
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.memory import memory_per_rank, require_memory
from petsc_overlap.runtime.progress import speaking
from petsc_overlap.runtime.ranks import root_cause, together
from petsc_overlap.runtime.vectors import Array

LARGEST_BLOCK = 2**15  # sites a rank; a larger block leaves the cache, and its halos count little
MEMORY_SHARE, LEAST_BUSY = 0.5, 0.85
MODE_SPINORS = 2  # a mode, its copy in single precision, and its share of the original


def admit_groups(lattice: Lattice, count: int | None, spinors: float) -> None:
    """Refuse a number of groups that does not fit the ranks, or `spinors` for each in memory."""
    if count is None:
        return
    require_count("the number of groups", count, 1, 12)
    if (ranks := lattice.comm.size) % count:
        raise InputError(f"{ranks} rank(s) cannot form {count} equal groups (-propagator_groups)")
    needed = count * spinors * SPINOR_BYTES * lattice.local_volume
    require_memory(lattice.comm, needed, f"a propagator in {count} groups")


def groups_that_pay(lattice: Lattice, columns: int, spinors: float, is_watched: bool) -> int:
    """The most that stay busy and fit. One if any options watch a KSP, as lines would mix."""
    room = MEMORY_SHARE * memory_per_rank(lattice.comm) / (spinors * SPINOR_BYTES)
    if is_watched:
        return 1
    return max(
        (
            count
            for count in range(2, columns + 1)
            if lattice.comm.size % count == 0
            and count * lattice.local_volume <= min(room, LARGEST_BLOCK)
            and columns >= LEAST_BUSY * count * math.ceil(columns / count)
        ),
        default=1,
    )


def solve_in_groups(
    count: int,
    solver: ColumnSolver,
    store: ColumnStore,
    missing: list[int],
    targets: Array,
    width: int | None,
    file: PropagatorFile | None,
) -> int:
    """As `store.solve`, with the modes that `solver` has found. Each group saves its own columns.

    Returns the number of columns that a group solves at a time.
    """
    sign, sources = solver.sign, store.sources
    groups = Regrouping(sources.lattice, count)
    lattice, own = groups.lattice, solver.on(groups)
    width = width or own.sign.kernel.block_width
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
                column.residuals, column.bounds = (
                    residuals[group][:, number],
                    bounds[group][:, number],
                )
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
    except (InputError, ConvergenceError, PETSc.Error) as error:
        cause = root_cause(error)
        if not isinstance(cause, InputError | ConvergenceError):
            raise
        return type(cause)(str(cause))
    return None
