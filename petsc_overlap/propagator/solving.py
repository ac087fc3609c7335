"""Solves for a propagator: the checks, the automatic choices, and the file."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.sources import (
    Source,
    Sources,
    grid_twist,
    propagator_pattern,
    source_position,
)
from petsc_overlap.formats.output import is_stream, require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.gaussian import GaussianSmearing, smearer_for
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.sources import (
    DEFAULT_GRID,
    DEFAULT_SEED,
    WALLS,
    checked_momentum,
    review_position,
    with_momentum,
    with_phases,
)
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap.problem import (
    WORK_SPINORS,
    require_room,
)
from petsc_overlap.overlap_eigenpairs.planning import ModeChoice, averaging_choice
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.propagator.column_store import ColumnStore
from petsc_overlap.propagator.groups import MODE_SPINORS, admit_groups
from petsc_overlap.propagator.result import Propagator, stored_column
from petsc_overlap.propagator.run import Run
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    require_between,
    require_choice,
    require_count,
)
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import full_report
from petsc_overlap.solvers.shared_space import MOST_DIRECTIONS
from petsc_overlap.solvers.solver import OverlapSolver

STRATEGIES = ("auto", "multimass", "separate")


def propagator_spinors(mass_count: int, columns: int | None, keep: bool) -> int:
    """The memory of the solves and the contractions, without modes."""
    each = WORK_SPINORS + 6 * mass_count + 2 * MOST_DIRECTIONS * (mass_count > 1)
    return each * (columns or 1) + 12 * (mass_count if keep else 1)


def admit_propagator(
    lattice: Lattice, spinors: int, groups: int | None, deflate: int | None
) -> None:
    """Refuse what cannot fit, before any long work."""
    require_room(lattice, spinors, deflate)
    admit_groups(lattice, groups, spinors + MODE_SPINORS * (deflate or 0))


def solve_propagator(
    sign: PETSc.Mat,
    mus: float | Iterable[float],
    *,
    source: Source = "point",
    source_file: PathLike | None = None,
    position: Sequence[int] | None = None,
    seed: int | None = None,
    grid: Sequence[int] | None = None,
    momentum: Sequence[int] | None = None,
    source_smearing: GaussianSmearing | None = None,
    sink_smearing: GaussianSmearing | None = None,
    sink_momenta: Iterable[Sequence[int]] = (),
    mixed_masses: bool = False,
    file: PathLike | None = None,
    keep: bool = True,
    strategy: str = "auto",
    columns: int | None = None,
    groups: int | None = None,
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
    or else from the slice on which the source lies. `grid` and `momentum` are those of
    `make_source`; on a grid, modes that are given are substituted. Either end may be smeared.
    The correlators are also taken at `sink_momenta`, and with `mixed_masses` for each two masses.

    With a `file` the result is stored, with the entries of `record` among its settings, and what
    earlier runs left there is used. `keep=False` holds no spinors in memory.
    `strategy`, `columns` and `groups` are -propagator_method, _columns and _groups. `method`,
    `options`, `prefix`, `modes` and `modes_file` are those of OverlapSolver. `low_mode_average`
    averages the modes' part of each meson over all source positions, and needs a point source.

    `every_slice` solves on until each time slice is accurate by its own size, for heavy quarks.
    Every column is checked; a miss raises nothing, so look at `converged`.
    """
    context, masses = kernel_sign(sign), _mass_list(mus)
    q = context.kernel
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
    spinors = propagator_spinors(len(masses), columns, keep)
    admit_propagator(lattice, spinors, groups, context.deflate)
    admit_groups(lattice, groups, spinors + MODE_SPINORS * (checked.choice.count or 0))
    lattice.require_indexable(columns or 1)
    pattern = propagator_pattern(lattice, source, source_file, position, seed, grid)
    kind = source if source_file is None and isinstance(source, str) else None
    position = source_position(lattice, pattern, position, generated=kind is not None)
    provenance, bc, cuts = Provenance.of(q.gauge), q.bc or "periodic", q.open_slices()
    smearer = smearer_for(source_smearing, lattice, provenance, bc)
    grid = tuple(DEFAULT_GRID if grid is None else map(int, grid)) if kind == "z3grid" else None
    twist = grid_twist(grid, phases_of(bc))
    pattern = with_phases(
        lattice, with_momentum(lattice, pattern, position, momentum), position, twist
    )
    contraction = Contraction(
        Sources(lattice, pattern).smeared_by(smearer),
        position,
        bc,
        cuts,
        grid,
        provenance,
    ).with_sinks(sink_smearing, sink_momenta)
    _review_source(contraction, kind, momentum)
    if low_mode_average and (kind != "point" or any(contraction.open_slices)):
        raise InputError("low-mode averaging needs a point source, and no open boundary")
    choice = checked.choice
    substitutes = kind == "z3grid" and choice.count != 0 and choice != ModeChoice()
    if low_mode_average or substitutes:
        checked.choice = averaging_choice(choice, comm)
    if strategy == "auto":
        strategy = "multimass" if len(masses) > 1 and not checked.method.named else "separate"
    settings = q.settings() | q.mass_list_settings(masses)
    settings |= (
        {"source_type": kind, "source_seed": DEFAULT_SEED if seed is None else seed} if kind else {}
    )
    settings |= {"source_twist": twist} if grid else {}
    settings |= smearer.settings("source") if smearer else {}
    settings |= {
        "source_position": position,
        "source_grid": contraction.grid,
        "source_momentum": None if momentum is None else checked_momentum(momentum),
        "open_slice": next(iter(cuts[3]), None),
        "open_slices": contraction.open_slices,
        "propagator_method": strategy,
        "propagator_columns": columns,
        "propagator_groups": groups,
        "propagator_every_slice": every_slice,
        "propagator_mixed_masses": mixed_masses,
        "low_mode_average": low_mode_average,
        "low_mode_substitution": substitutes,
    }
    sources, stored, folder = contraction.sources, None, None
    if file is not None:
        require_writable(comm, file, [] if source_file is None else [source_file])
        identity = q.identity() | {
            "source_fingerprint": fingerprint(lattice, sources.pattern),
            "source_smearing": smearer and smearer.identity(),
        }
        stored = PropagatorFile(Path(file), lattice, identity, masses)
        folder = None if on_root(comm, lambda: is_stream(Path(file))) else Path(file).parent
    with closing(ColumnStore(sources, len(masses), keep, folder)) as store:
        run = Run(context, checked, masses, settings, store, spinors)
        run.solve(sources, stored)
        propagator = run.contract(contraction, smearer)
        _warn_of_undecided_slices(propagator)
        if not propagator.converged and checked.method.raises:
            raise ConvergenceError(f"not converged: {propagator.reason}")
        if stored and propagator.converged:
            store.store(stored, full_report(comm, "propagator", propagator.report(), record or {}))
            if folder and not keep and (whole := stored.finished):
                return replace(propagator, _column=partial(stored_column, whole, lattice, masses))
    return propagator if keep else replace(propagator, _column=None)


def _review_source(
    contraction: Contraction, kind: str | None, momentum: Sequence[int] | None
) -> None:
    """Warn where the source does not do what its options suggest."""
    lattice, twisted = contraction.sources.lattice, any(phases_of(contraction.bc)[:3])
    moves = momentum is not None and any(momentum)
    if not (moves or twisted or contraction.momenta):
        review_position(lattice, kind, contraction.position, counts_time=True)
    if moves and kind in ("z2", "z4", "random"):
        warn(lattice.comm, "the source's momentum only changes the noise: mesons do not see it")
    if twisted and kind == "wall":
        warn(lattice.comm, "a wall does not carry the momentum of the spatial boundary phases")
    counts = lattice.dims if kind in WALLS else contraction.grid or ()
    for axis, cuts, count in zip("xyz", contraction.open_slices, counts, strict=False):
        if cuts and count > 1:
            warn(
                lattice.comm,
                f"the boundary in {axis} is open, so the source's points are not equivalent",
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
