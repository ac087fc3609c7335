"""The public way to solve for a propagator: its checks, its file, and its contractions."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from petsc_overlap.contractions.contraction import CONTRACTION
from petsc_overlap.contractions.sources import Source
from petsc_overlap.costs.memory import MODE_SPINORS
from petsc_overlap.formats.output import is_stream, require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators.masses import mass_list, rho_as_given
from petsc_overlap.overlap_eigenpairs.planning import ModeChoice, averaging_choice
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.propagator.column_store import ColumnStore
from petsc_overlap.propagator.contracting import contracted, require_averageable
from petsc_overlap.propagator.groups import require_room_for_groups, why_no_groups
from petsc_overlap.propagator.origin import origin_of
from petsc_overlap.propagator.result import Propagator
from petsc_overlap.propagator.run import solve_columns
from petsc_overlap.propagator.solutions import SLICE_ERRORS_KEY, StoredColumns
from petsc_overlap.propagator.source_seed import seeded
from petsc_overlap.propagator.specifications import Plan, SinkChoice, SourceChoice
from petsc_overlap.propagator.verifying import solves
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import ConvergenceError, InputError, not_hermitian
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import full_report
from petsc_overlap.solvers.many_masses import suits_many_masses
from petsc_overlap.solvers.row_solver import RowSolver
from petsc_overlap.solvers.solver import OverlapSolver


def require_feasible_propagator(
    lattice: Lattice, plan: Plan, mus: Sequence[float], kernel_modes: int | None, modes: int = 0
) -> None:
    """Refuse what cannot fit in memory, before any long work."""
    (job := plan.job(mus)).require_room(lattice, kernel_modes)
    spinors = job.spinors(lattice.local_volume) + MODE_SPINORS * ((kernel_modes or 0) + modes)
    require_room_for_groups(lattice, plan.groups, spinors)
    lattice.require_indexable(plan.columns or 1)


@checked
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
    sink: str = "point",
    sink_smearing: GaussianSmearing | None = None,
    sink_momenta: Iterable[Sequence[int]] = (),
    gammas: str | Iterable[str] = (),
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
    contract: bool = True,
    pmat: PETSc.Mat | None = None,
) -> Propagator:
    """Solve D_mu x = b for the twelve spin-colour components of a source, at each mass.

    The true residual of every solution is verified. The solutions are then contracted into meson
    and nucleon correlators, unless `contract` is False. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel on a lattice.
    mus : float or iterable of float
        The masses mu, each with 0 <= mu < 1.
    source : str, numpy.ndarray or PETSc.Vec, optional
        A kind of `make_source`, a spinor Vec, or this rank's block of shape (T, Z, Y, X) or
        (T, Z, Y, X, 4, 3), whose spin and colour components are the twelve sources. A block of
        shape (T, Z, Y, X, 4, 3, 4, 3) holds any twelve spinors, which its last two axes number.
        Default: "point".
    source_file : str or os.PathLike, optional
        Instead of `source`, a .npy file with the whole of such an array. Default: None.
    position : sequence of four int, optional
        The site (x, y, z, t) of the source, from which times and phases count. Default: the
        origin, or the time slice on which a source of your own lies. To contract one that lies on
        several, you must give it.
    seed : int, optional
        The seed of a noise source, which ``settings`` reports as "source_seed". Default: that of
        the run in `file`, or else one that is derived from the gauge field, so that different
        fields get independent noise.
    grid : sequence of three int, optional
        The points of a ``z3grid`` source along x, y and z. If `modes` or `modes_file` is given,
        such a source gets low-mode substitution. Default: (2, 2, 2).
    momentum : sequence of three int, optional
        A phase exp(i p (x - position)) on the source, in units of 2 pi / L. Default: none.
    source_smearing : GaussianSmearing, optional
        The smearing of the source. Default: none.
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice, after any smearing. Like a wall source it needs
        a fixed gauge, and it has no momentum. Default: "point".
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink. Default: none.
    sink_momenta : iterable of (int, int, int), optional
        Momenta at which to contract as well, in units of 2 pi / L. Default: none.
    gammas : str or iterable of str, optional
        Further mesons, each named "SINK:SOURCE" by the gamma matrices at its ends, such as
        "tensor_xt:vector_x". Default: only the usual channels.
    mixed_masses : bool, optional
        Whether to contract the mesons of each two different masses too. Default: False.
    file : str or os.PathLike, optional
        The HDF5 file for the propagator. The run resumes from whatever earlier runs left there.
        Default: nothing is stored.
    keep : bool, optional
        Whether to hold the spinors in memory afterwards. If False, `Propagator.array` reads them
        from `file`. Default: True.
    strategy : {"auto", "multimass", "separate"}, optional
        Whether all masses share one search space, or each is solved by itself. Default: "auto",
        which shares it unless the options name a ``ksp_type``.
    columns : int, optional
        The number of right-hand sides that are solved together, from 1 to 12.
        Default: chosen from the local volume.
    groups : int, optional
        The number of groups of ranks that share the twelve sources. Each group holds the whole
        field. Default: as many as fit in memory and stay busy.
    method : str, optional
        The name of a shipped options file, such as "sumr". Default: the fastest method.
    options : mapping, optional
        PETSc options for the solver, such as ``{"ksp_rtol": 1e-10}``. Default: none.
    prefix : str, optional
        The prefix under which the solver reads PETSc's options database. Default: none.
    modes : OverlapModes or int, optional
        Low modes of the overlap operator to deflate, or the number to find. Default: the number
        that minimises the estimated cost.
    modes_file : str or os.PathLike, optional
        The HDF5 file from which those modes are read, or in which they are saved. Default: None.
    every_slice : bool, optional
        Whether to go on until each time slice is accurate relative to its own size, as the late
        times of a heavy quark need. Default: False.
    low_mode_average : bool, optional
        Whether to average the low modes' part of the mesons over all source positions. This needs
        a point source and no open boundary. Default: False.
    record : mapping, optional
        Further entries for the settings in `file`. Default: none.
    contract : bool, optional
        If False, no correlator is formed; `contract_propagator` does that later. A kernel that
        is not Hermitian needs False. Default: True.
    pmat : PETSc.Mat, optional
        A preconditioning matrix of your own, as for `OverlapSolver`. Default: None.

    Returns
    -------
    Propagator
        ``converged`` is False if a solution has not reached the tolerance; no exception is
        raised, and no finished file is written. A time slice whose error bound exceeds 1 % of the
        pion, or with ``contract=False`` of the solutions, gives a warning. With `every_slice` it
        makes ``converged`` False instead.
    """
    masses, plan = mass_list(mus), Plan(strategy, columns, groups, every_slice, keep)
    sources = SourceChoice(source, source_file, position, seed, grid, momentum, source_smearing)
    sinks = SinkChoice(sink_smearing, sink_momenta, mixed_masses, low_mode_average, sink, gammas)
    if not (contract or keep or file):
        raise InputError("with contract=False, keep=False and no file, nothing would remain")
    solver: RowSolver = OverlapSolver(
        sign,
        rho_as_given(min(masses)),
        method=method,
        options=options,
        prefix=prefix,
        modes=modes,
        modes_file=modes_file,
        pmat=pmat,
    )
    if not solver.sign.hermitian:
        _require_general(plan, solver, contract)
    has_modes = solver.choice.count != 0 and solver.choice != ModeChoice()
    substitutes = sources.kind == "z3grid" and has_modes
    solver, plan = planned(solver, plan, masses, whole_eigenspaces=low_mode_average or substitutes)
    return solved(solver, masses, sources, sinks.if_wanted(contract), plan, file, record or {})


def _require_general(plan: Plan, solver: RowSolver, contract: bool) -> None:
    """Refuse what a kernel that is not Hermitian cannot give."""
    if contract:
        raise not_hermitian(*CONTRACTION)
    if plan.every_slice:
        raise not_hermitian("-propagator_every_slice", "for which the errors are bounded")
    if plan.strategy == "multimass" and not solver.method.preconditioner:
        raise not_hermitian("the multi-mass CG", "for which D_u^H D_u keeps the chirality")


def planned(
    solver: RowSolver, plan: Plan, mus: tuple[float, ...], whole_eigenspaces: bool = False
) -> tuple[RowSolver, Plan]:
    """The solver for this job and the plan with its strategy, if they suit each other."""
    if (plan.groups or 1) > 1 and (obstacle := why_no_groups(solver)):
        raise InputError(f"{obstacle}; leave out groups")
    sign = solver.sign
    require_feasible_propagator(
        sign.kernel.lattice, plan, mus, sign.options.deflate, solver.choice.count or 0
    )
    choice = averaging_choice(solver.choice, sign.comm) if whole_eigenspaces else solver.choice
    automatic = "multimass" if len(mus) > 1 and suits_many_masses(solver) else "separate"
    plan = replace(plan, strategy=automatic) if plan.strategy == "auto" else plan
    return solver.for_job(plan.job(mus), choice), plan


def solved(
    solver: RowSolver,
    mus: tuple[float, ...],
    source: SourceChoice,
    sinks: SinkChoice | None,
    plan: Plan,
    path: PathLike | None,
    record: Mapping[str, Any],
    judged: bool = True,
) -> Propagator:
    q, wanted = solver.sign.kernel, sinks or SinkChoice()
    origin = origin_of(q, source := seeded(q, source, path), sinks)
    contraction = wanted.applied_to(origin.contraction)
    if wanted.low_mode_average:
        require_averageable(contraction, source.kind, wanted.kind)

    file, folder = None, None
    if path is not None:
        require_writable(q.comm, path, [] if source.file is None else [source.file])
        test = partial(solves, solver.sign, contraction.sources)
        file = PropagatorFile(Path(path), q.lattice, q.identity() | origin.identity, mus, test)
        file.source_seed = source.seed
        folder = None if on_root(q.comm, lambda: is_stream(Path(path))) else Path(path).parent
    with closing(ColumnStore(contraction.sources, len(mus), plan.keep, folder)) as store:
        solutions = solve_columns(solver, mus, origin, plan, store, file, bool(contraction.sink))
        propagator = contracted(solutions, sinks, contraction, judged)
        if not propagator.converged and solver.method.raises:
            raise ConvergenceError(f"not converged: {propagator.reason}")
        if file and propagator.converged:
            errors = {SLICE_ERRORS_KEY: solutions.slice_errors}
            store.write(
                file, full_report(q.comm, "propagator", propagator.report(), errors, record)
            )
    if plan.keep:
        return propagator
    finished = file.finished if file and folder and propagator.converged else None
    held = StoredColumns(finished, q.lattice, mus) if finished else None
    return replace(propagator, _solutions=replace(solutions, held=held))
