"""Solves for a propagator: the checks, the automatic choices, and the file."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.propagator import PropagatorFile, StoredPropagator
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.measure.averaging import averaged, averaging_choice
from petsc_overlap.measure.columns import PropagatorSolver
from petsc_overlap.measure.propagator import Propagator, held_column
from petsc_overlap.measure.sources import Source, propagator_pattern
from petsc_overlap.overlap.masses import rho_as_given
from petsc_overlap.overlap.operator import wilson_of, wilson_sign
from petsc_overlap.overlap.problem import (
    WORK_SPINORS,
    kernel_settings,
    mass_list_settings,
    require_room,
)
from petsc_overlap.runtime.errors import InputError, require_between, require_choice, require_count
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import full_report
from petsc_overlap.solvers.shared_space import MOST_DIRECTIONS
from petsc_overlap.solvers.solver import MET, OverlapSolver

STRATEGIES = ("auto", "multimass", "separate")


def admit_propagator(
    lattice: Lattice, mass_count: int, columns: int | None, keep: bool, deflate: int | None
) -> None:
    """Refuse what cannot fit in memory, before any long work."""
    spinors = (WORK_SPINORS + 6 * mass_count + 2 * MOST_DIRECTIONS * (mass_count > 1)) * (
        columns or 1
    ) + (8 + 12 * keep) * mass_count
    require_room(lattice, spinors, deflate)


def solve_propagator(
    sign: PETSc.Mat,
    mus: float | Iterable[float],
    *,
    source: Source = "point",
    source_file: PathLike | None = None,
    position: Sequence[int] = (0, 0, 0, 0),
    seed: int = 1,
    file: PathLike | None = None,
    keep: bool = True,
    strategy: str = "auto",
    columns: int | None = None,
    method: str | None = None,
    options: Mapping[str, object] | None = None,
    prefix: str = "",
    modes: OverlapModes | int | None = None,
    modes_file: PathLike | None = None,
    low_mode_average: bool = False,
    record: Mapping[str, Any] | None = None,
) -> Propagator:
    """D_mu^-1 on the 12 spin-colour components of a source, for each mass. Collective.

    `source` is a kind of `make_source`, a spinor Vec, or this rank's block of shape (T, Z, Y, X)
    or (T, Z, Y, X, 4, 3); `source_file` is such an array as .npy. Times count from `position`.

    With a `file` the result is stored, with the entries of `record` among its settings, and a
    killed run resumes. `keep=False` holds no spinors in memory. `strategy` and `columns` are
    -propagator_method and -propagator_columns. `method`, `options`, `prefix`, `modes` and
    `modes_file` are those of OverlapSolver. `low_mode_average` averages the modes' part of each
    meson over all source positions, and needs a point source.

    Every column is checked; a miss raises nothing, so look at `converged`.
    """
    context, masses = wilson_sign(sign), _mass_list(mus)
    q = wilson_of(context)
    lattice, comm = q.lattice, q.comm
    require_choice("the propagator's strategy", strategy, STRATEGIES)
    if columns is not None:
        require_count("the number of columns", columns, 1, 12)
    checked = OverlapSolver(
        sign,
        rho_as_given(min(masses)),
        method=method,
        options=options,
        prefix=prefix,
        modes=modes,
        modes_file=modes_file,
    )
    if checked.method.system != "propagator":
        raise InputError("propagator solves D_u x = b; -overlap_system squared is for solve")
    admit_propagator(lattice, len(masses), columns, keep, context.deflate)
    pattern = propagator_pattern(lattice, source, source_file, position, seed)
    if low_mode_average:
        if source_file is not None or not (isinstance(source, str) and source == "point"):
            raise InputError("low-mode averaging needs a point source")
        checked.choice = averaging_choice(checked.choice, comm)
    stored = None
    if file is not None:
        require_writable(comm, file, [] if source_file is None else [source_file])
        identity = {
            **q.identity(),
            "overlap_mu": list(masses),
            "source_fingerprint": fingerprint(lattice, pattern),
            "ksp_rtol": checked.method.rtol,
        }
        stored = PropagatorFile(Path(file), lattice, identity)
    if strategy == "auto":
        many = len(masses) > 1 and not checked.method.named
        strategy = "multimass" if many else "separate"
    columns = columns or q.columns_that_pay
    solver = PropagatorSolver(context, checked, masses, strategy == "multimass")
    started, signs = time.perf_counter(), context.applications
    solver.set_up()
    ready, products = time.perf_counter(), q.applications
    tally = solver.run(pattern, position[3], columns, stored, keep)
    results = [s.result(r) for s, r in zip(tally.correlators, tally.residuals, strict=True)]
    if low_mode_average and checked.basis:
        results = averaged(lattice, checked.basis, pattern, position[3], results)
    settings = kernel_settings(lattice, q.kappa, q.bc) | mass_list_settings(q.kappa, masses)
    if source_file is None and isinstance(source, str):
        settings |= {"source_type": source, "source_seed": seed}
    settings |= {"source_position": tuple(position), **checked.settings(solver.method)}
    propagator = Propagator(
        lattice=lattice,
        mus=masses,
        true_residuals=tally.residuals,
        converged=tally.failure is None,
        reason=tally.failure or MET,
        method=str(solver.method),
        resumed_columns=len(tally.resumed),
        iterations=tally.iterations,
        sign_applications=context.applications - signs,
        wilson_applications=round(q.applications - products),
        setup_seconds=ready - started,
        solve_seconds=time.perf_counter() - ready,
        masses=results,
        settings=settings
        | {
            "propagator_method": strategy,
            "propagator_columns": columns,
            "low_mode_average": low_mode_average,
        },
        _column=partial(held_column, tally.spinors) if keep else None,
    )
    if stored and propagator.converged:
        report = full_report(comm, "propagator", propagator.report(), record or {})
        stored.join(np.array(masses), pattern, report)
        if not keep and on_root(comm, stored.path.is_file):
            whole = on_root(comm, lambda: StoredPropagator.describe(stored.path))
            return replace(propagator, _column=partial(whole.column, lattice))
    return propagator


def _mass_list(mus: float | Iterable[float]) -> tuple[float, ...]:
    masses = list(mus) if isinstance(mus, Iterable) else [mus]
    if not masses:
        raise InputError("a propagator needs at least one mass")
    for mu in masses:
        require_between("mu", mu, 0, 1)
    return tuple(map(float, masses))
