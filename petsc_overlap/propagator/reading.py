"""A stored propagator of any release."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from petsc_overlap.contractions.contraction import ColumnSource, Contraction
from petsc_overlap.contractions.sources import Sources, grid_twist, occupied_slices
from petsc_overlap.costs.memory import contraction_spinors, require_spinors
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.hdf5 import is_hermitian
from petsc_overlap.formats.stored.propagator import StoredPropagator, identity_in
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.propagator.contracting import contracted
from petsc_overlap.propagator.result import Propagator, place_of
from petsc_overlap.propagator.solutions import (
    SLICE_ERRORS_KEY,
    Solutions,
    StoredColumns,
    Work,
    residual_targets,
    stored_errors,
    uniform_errors,
)
from petsc_overlap.propagator.specifications import SinkChoice
from petsc_overlap.propagator.verifying import LinksTest
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import Array

WORK_KEYS = tuple(field.name for field in fields(Work))
NEEDED_KEYS = (*WORK_KEYS, "source_position", "lattice_bc", "ksp_rtol", "masses")
RESULT_KEYS = (*WORK_KEYS, "masses", "mixed_masses", "converged", "reason", SLICE_ERRORS_KEY)


@checked
def read_propagator(
    path: PathLike,
    *,
    mu: float | None = None,
    keep: bool = True,
    comm: Any = None,
    rank_grid: Sequence[int] | None = None,
    sink: str = "point",
    sink_smearing: GaussianSmearing | None = None,
    sink_momenta: Iterable[Sequence[int]] = (),
    gammas: str | Iterable[str] = (),
    mixed_masses: bool = False,
    contract: bool = True,
) -> Propagator:
    """Read a propagator from a file of any release, on any number of ranks.

    The correlators are contracted afresh. Those that needed the overlap operator's low modes are
    taken from the run that wrote the file. The call is collective.

    Parameters
    ----------
    path : str or os.PathLike
        The HDF5 file that `solve_propagator` or the ``propagator`` command wrote.
    mu : float, optional
        The one mass to read. Default: all masses.
    keep : bool, optional
        Whether to hold the spinors in memory. If False, each is read when it is needed.
        Default: True.
    comm : mpi4py.MPI.Intracomm or PETSc.Comm, optional
        The ranks that share the propagator. Default: PETSc's world.
    rank_grid : sequence of four int, optional
        The number of ranks along x, y, z and t. Default: automatic.
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice, after any smearing. Like a wall source it needs
        a fixed gauge, and it has no momentum. Default: "point".
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink, which must name its links. Default: none.
    sink_momenta : iterable of (int, int, int), optional
        Momenta at which to contract as well, in units of 2 pi / L. Default: none.
    gammas : str or iterable of str, optional
        Further mesons, each named "SINK:SOURCE" by the gamma matrices at its ends, such as
        "tensor_xt:vector_x". Default: only the usual channels.
    mixed_masses : bool, optional
        Whether to contract the mesons of each two different masses too. Default: False.
    contract : bool, optional
        If False, no correlator is formed; `contract_propagator` does that later. Default: True.

    Returns
    -------
    Propagator
        ``converged`` says whether every stored residual meets the tolerance of the run.
    """
    choice = SinkChoice(sink_smearing, sink_momenta, mixed_masses, kind=sink, gammas=gammas)
    sinks = choice.if_wanted(contract)
    comm, path = as_comm(comm), Path(as_path(path))
    stored = StoredPropagator.open(path, comm)
    lattice = Lattice(stored.dims, comm, rank_grid)
    if missing := [key for key in NEEDED_KEYS if key not in stored.settings]:
        raise InputError(f"{path}: its settings lack '{missing[0]}'")
    places = list(range(len(stored.mus))) if mu is None else [place_of(mu, stored.mus)]
    require_spinors(
        lattice, contraction_spinors(mixed_masses, keep * len(places)), f"reading {path}"
    )
    return contracted(_solutions(stored, lattice, places, keep), sinks)


def _solutions(
    stored: StoredPropagator, lattice: Lattice, places: list[int], keep: bool
) -> Solutions:
    saved, mus = stored.settings, tuple(stored.mus[place] for place in places)
    contraction = _contraction(stored, lattice)
    columns: ColumnSource = StoredColumns(stored, lattice, mus)
    if keep:
        columns = partial(_held, [[columns(m, c) for c in range(12)] for m in range(len(mus))])
    norms = contraction.sources.norms()
    bounds = stored.bounds[places]
    reason = f"read from {stored.path}"
    targets = residual_targets(saved["ksp_rtol"], saved.get("ksp_atol", 0), norms)
    errors = uniform_errors(bounds, norms, mus, lattice.dims[3])
    if unconverged := int((~(bounds <= targets)).sum()):
        reason = f"{unconverged} solution(s) in {stored.path} have not converged; solve again"
        warn(lattice.comm, reason)
    settings = {
        k: v for k, v in saved.items() if k not in RESULT_KEYS and not k.startswith("sink_")
    }
    for key in settings.keys() & {"overlap_mu", "overlap_rho", "quark_mass"}:
        settings[key] = [settings[key][place] for place in places]
    is_twisted = saved["lattice_bc"] == "twisted"  # the others are known by their names
    identity = identity_in(saved if is_twisted else saved | {"lattice_phases": None})
    if identity["kernel_signature"]:  # which alone names a kernel of the user's
        identity |= dict.fromkeys(("gauge_fingerprint", "lattice_bc", "lattice_phases"))
    return Solutions(
        mus=mus,
        held=columns,
        residuals=stored.residuals[places],
        slice_errors=errors if unconverged else stored_errors(saved, mus, errors),
        converged=not unconverged,
        reason=reason,
        work=Work(**{key: saved[key] for key in WORK_KEYS}),
        settings=settings,
        identity=identity,
        contraction=contraction,
        substitutes=bool(saved.get("low_mode_substitution")),
        reported=saved,
    )


def _contraction(stored: StoredPropagator, lattice: Lattice) -> Contraction:
    pattern, rows = stored.source(lattice), stored.smeared_source(lattice)
    if pattern is None:
        assert rows is not None
        sources = Sources.general(lattice, rows)
    else:
        sources = Sources(lattice, pattern, rows)
    saved, (*place, time) = stored.settings, stored.settings["source_position"]
    # Version 0.1.0 counted from slice 0 for a source from a file, wherever that lay.
    if "source_position" not in saved.get("options", ["source_position"]):
        time = slices[0] if len(slices := occupied_slices(lattice, sources.pattern)) == 1 else time
    bc = saved.get("lattice_phases") or saved["lattice_bc"] or "periodic"
    grid = saved.get("source_grid")
    cuts = [] if saved.get("open_slice") is None else [saved["open_slice"]]
    untwisted = any(grid_twist(grid, phases_of(bc))) and "source_twist" not in saved
    if untwisted:
        warn(
            lattice.comm,
            f"{stored.path}: its grid source lacks the boundary's phases, so its nucleon is "
            "undefined; the mesons are right, and a new file gives both",
        )
    return Contraction(
        sources,
        (*place, time),
        bc,
        saved.get("open_slices", [(), (), (), cuts]),
        grid and tuple(grid),
        Provenance.stored(saved, LinksTest(stored, sources)),
        has_nucleon=not untwisted,
        has_mesons=is_hermitian(saved),
    )


def _held(held: list[list[Array]], mass: int, column: int) -> Array:
    return held[mass][column]
