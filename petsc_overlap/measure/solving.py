"""Solves for a propagator: the checks, the automatic choices, and the file."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.output import is_stream, require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.propagator import StoredPropagator
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.measure.averaging import averaged, averaging_choice
from petsc_overlap.measure.columns import ColumnSolver
from petsc_overlap.measure.propagator import Propagator, held_column, stored_column
from petsc_overlap.measure.slice_errors import local_errors
from petsc_overlap.measure.sources import (
    Source,
    column_norms,
    occupied_slices,
    propagator_pattern,
    source_position,
)
from petsc_overlap.measure.tally import Tally
from petsc_overlap.overlap.masses import rho_as_given
from petsc_overlap.overlap.operator import wilson_of, wilson_sign
from petsc_overlap.overlap.problem import (
    WORK_SPINORS,
    kernel_settings,
    mass_list_settings,
    require_room,
)
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    require_between,
    require_choice,
    require_count,
)
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import full_report
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.shared_space import MOST_DIRECTIONS
from petsc_overlap.solvers.solver import MET, OverlapSolver

STRATEGIES = ("auto", "multimass", "separate")
SOLVER_KEYS = ("sign_", "ksp_", "overlap_", "preconditioner")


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
    position: Sequence[int] | None = None,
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
    every_slice: bool = False,
    low_mode_average: bool = False,
    record: Mapping[str, Any] | None = None,
) -> Propagator:
    """D_mu^-1 on the 12 spin-colour components of a source, for each mass. Collective.

    `source` is a kind of `make_source`, a spinor Vec, or this rank's block of shape (T, Z, Y, X)
    or (T, Z, Y, X, 4, 3); `source_file` is such an array as .npy. Times count from `position`,
    or else from the slice on which the source lies.

    With a `file` the result is stored, with the entries of `record` among its settings, and what
    earlier runs left there is used. `keep=False` holds no spinors in memory.
    `strategy` and `columns` are -propagator_method and -propagator_columns. `method`, `options`,
    `prefix`, `modes` and `modes_file` are those of OverlapSolver. `low_mode_average` averages the
    modes' part of each meson over all source positions, and needs a point source.

    `every_slice` solves on until each time slice is accurate by its own size, for heavy quarks.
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
    lattice.require_indexable(columns or 1)
    pattern = propagator_pattern(lattice, source, source_file, position, seed)
    generated = source_file is None and isinstance(source, str)
    position, open_slice = (
        source_position(lattice, pattern, position, generated),
        q.gauge.open_slice(),
    )
    if low_mode_average:
        if not (generated and source == "point") or open_slice is not None:
            raise InputError("low-mode averaging needs a point source, and no open boundary")
        checked.choice = averaging_choice(checked.choice, comm)
    if strategy == "auto":
        strategy = "multimass" if len(masses) > 1 and not checked.method.named else "separate"
    settings = kernel_settings(lattice, q.kappa, q.bc) | mass_list_settings(q.kappa, masses)
    settings |= {"source_type": source, "source_seed": seed} if generated else {}
    settings |= {
        "source_position": position,
        "open_slice": open_slice,
        "propagator_method": strategy,
        "propagator_columns": columns or q.columns_that_pay,
        "propagator_every_slice": every_slice,
        "low_mode_average": low_mode_average,
    }
    stored = None
    if file is not None:
        require_writable(comm, file, [] if source_file is None else [source_file])
        identity = q.identity() | {"source_fingerprint": fingerprint(lattice, pattern)}
        stored = PropagatorFile(Path(file), lattice, identity, masses)
    propagator = _run(context, checked, masses, pattern, stored, keep, settings)
    _warn_of_undecided_slices(propagator)
    if not propagator.converged and checked.method.raises:
        raise ConvergenceError(f"not converged: {propagator.reason}")
    if stored and propagator.converged:
        stored.join(pattern, full_report(comm, "propagator", propagator.report(), record or {}))
        if not keep and not on_root(comm, lambda: is_stream(stored.path)):
            whole = StoredPropagator.open(stored.path, comm)
            return replace(propagator, _column=partial(stored_column, whole, lattice, masses))
    return propagator


def _run(
    sign: Sign,
    checked: OverlapSolver,
    mus: tuple[float, ...],
    pattern: Array,
    stored: PropagatorFile | None,
    keep: bool,
    settings: dict[str, Any],
) -> Propagator:
    q, source_time = wilson_of(sign), settings["source_position"][3]
    lattice, every_slice = q.lattice, settings["propagator_every_slice"]
    solver = ColumnSolver(
        sign, checked, mus, settings["propagator_method"] == "multimass", every_slice
    )
    norms = column_norms(lattice, pattern)
    targets = np.maximum(checked.method.rtol, checked.method.atol / np.where(norms, norms, 1))
    bounds = stored.bounds() if stored else np.full((len(mus), 12), np.inf)
    open_solves = (bounds > targets) | every_slice
    done, finished = ~open_solves.any(axis=0), stored and stored.finished
    if stored and np.isfinite(bounds).any():
        used = f"{(bounds <= targets).sum()} of {bounds.size} stored solutions"
        notice(q.comm, f"note: {stored.path}: using {used}; {done.sum()} of 12 columns are done")
    started, signs = time.perf_counter(), sign.applications
    idle = finished and done.all() and not settings["low_mode_average"]
    if not idle:
        solver.set_up(open_solves)
    ready, products = time.perf_counter(), q.applications
    tally = Tally(lattice, mus, pattern, source_time, keep)
    tally.run(solver, done, targets, settings["propagator_columns"], stored)
    results = []
    for mass, (mu, sums) in enumerate(zip(mus, tally.correlators, strict=True)):
        floor = mu or (abs(checked.basis.values[0]) / 2 if checked.basis else math.nan)  # of |D_mu|
        errors = np.full(lattice.dims[3], np.linalg.norm(tally.bounds[mass] * norms) / floor)
        if (
            every_slice
            and not solver.failure
            and occupied_slices(lattice, pattern) == [source_time]
        ):
            residuals = np.roll(solver.slice_squares[mass] ** 0.5, -source_time)
            sizes = floor, lattice.volume // lattice.dims[3], float(np.linalg.norm(norms))
            errors = np.fmin(errors, local_errors(sums.pion_unsubtracted, residuals, *sizes))
        results.append(sums.result(tally.residuals[mass], errors, settings["open_slice"]))
    if every_slice and any(mass.undecided_slices for mass in results):
        solver.failure = solver.failure or "rounding or the tolerance leaves time slices undecided"
    if settings["low_mode_average"] and checked.basis:
        results = averaged(lattice, checked.basis, pattern, source_time, results)
    if finished and idle:  # the choices of the run that solved it, at no cost
        earlier = {
            k: v
            for k, v in finished.settings.items()
            if k.startswith(SOLVER_KEYS) and k != "sign_applications"
        }
        settings = (
            earlier | settings | {"ksp_rtol": checked.method.rtol, "ksp_atol": checked.method.atol}
        )
    else:
        settings = settings | checked.settings(solver.method, targets.min())
    return Propagator(
        lattice=lattice,
        mus=mus,
        true_residuals=tally.residuals,
        converged=solver.failure is None,
        reason=solver.failure or MET,
        method=finished.settings["method"] if finished and idle else str(solver.method),
        resumed_columns=int(done.sum()),
        iterations=solver.iterations,
        sign_applications=sign.applications - signs,
        wilson_applications=round(q.applications - products),
        setup_seconds=ready - started,
        solve_seconds=time.perf_counter() - ready,
        masses=results,
        settings=settings,
        _column=partial(held_column, tally.spinors) if keep else None,
    )


def _warn_of_undecided_slices(propagator: Propagator) -> None:
    for mass in propagator.masses if propagator.converged else []:
        if slices := mass.undecided_slices:
            warn(
                propagator.lattice.comm,
                f"at mu {mass.mu:g} the residual does not decide the pion on {len(slices)} time "
                f"slices from t = {slices[0]} to {slices[-1]}; -propagator_every_slice solves on",
            )


def _mass_list(mus: float | Iterable[float]) -> tuple[float, ...]:
    masses = list(mus) if isinstance(mus, Iterable) else [mus]
    if not masses:
        raise InputError("a propagator needs at least one mass")
    for mu in masses:
        require_between("mu", mu, 0, 1, or_equal=True)
    return tuple(map(float, masses))
