"""Low modes on request: read from their file, found, or extended."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import mode_search_spinors
from petsc_overlap.costs.work import mode_search_signs
from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs import dense
from petsc_overlap.overlap_eigenpairs.convergence import Aim, Request, TooManyModes
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs, eigenspace_end
from petsc_overlap.overlap_eigenpairs.pairing import checked_basis
from petsc_overlap.overlap_eigenpairs.result import OverlapModes, observables
from petsc_overlap.overlap_eigenpairs.room import (
    block_size,
    needs_dense_algebra,
    require_dense_room,
    require_room_for_modes,
)
from petsc_overlap.overlap_eigenpairs.search import search_modes
from petsc_overlap.overlap_eigenpairs.slepc_start import is_configured, slepc_start
from petsc_overlap.overlap_eigenpairs.stored import (
    WHOLE,
    open_modes_file,
    serving_modes,
    stored_modes,
    verified,
)
from petsc_overlap.overlap_eigenpairs.subspace import BLOCK, Subspace
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign

DEFAULT_COUNT, DEFAULT_TOLERANCE = 12, 1e-8
LOOSEST_TOLERANCE = 1e-2
OVERLAP_MODES = "the search for overlap modes", "for which they lie on the Ginsparg-Wilson circle"


@checked
def overlap_modes(
    sign: PETSc.Mat,
    count: int = DEFAULT_COUNT,
    *,
    tol: float = DEFAULT_TOLERANCE,
    file: PathLike | None = None,
    record: Mapping[str, Any] | None = None,
) -> OverlapModes:
    """Find the lowest modes of 1 + gamma5 sign(Q), its zero modes and its index.

    The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel, with a lattice or a chirality. The search chooses its
        own accuracy for the sign function.
    count : int, optional
        The number of modes. A zero mode counts as one, and so does a complex conjugate pair. A
        count beyond their number gives all. Default: 12.
    tol : float, optional
        The true residual that each mode must reach. The index does not depend on it. Default: 1e-8.
    file : str or os.PathLike, optional
        The HDF5 file for the modes. It is read if it has enough, and else extended or created, and
        an interrupted run resumes. Without stored vectors, an ``-eps_*`` option lets that SLEPc
        solver supply the starting vectors. Default: nothing is stored.
    record : mapping, optional
        Further entries for the settings in `file`. Default: none.

    Returns
    -------
    OverlapModes
        ``converged`` is False if a residual exceeds `tol` or the index is undetermined; no
        exception is raised.
    """
    context = kernel_sign(sign, *OVERLAP_MODES)
    q, started = context.kernel, time.perf_counter()
    require_between("the modes' tolerance", tol, 0, 1)
    require_room_for_modes(q.extent, count)
    products = q.applications
    basis = provide_modes(
        context,
        Request(count, tol, Aim.EIGENSPACES, eps_prefix=context.options.prefix),
        open_modes_file(context, file),
        record,
    )
    settings = q.settings() | context.settings(tol)
    return OverlapModes(
        converged=not basis.doubt and bool((basis.residuals[:count] <= tol).all()),
        wilson_applications=round(q.applications - products),
        seconds=time.perf_counter() - started,
        settings=settings | {"overlap_modes": count, "overlap_modes_tol": tol},
        **observables(q.extent, basis, count),
    )


def signs_for(request: Request) -> float:
    """The work of a search, in sign applications at full accuracy."""
    return mode_search_signs(block_size(request.count), request.tolerance)


def provide_modes(
    sign: Sign, request: Request, file: ModesFile | None, record: Mapping[str, Any] | None = None
) -> OverlapEigenpairs:
    """At least what is asked for. A file never loses modes, nor accuracy."""
    basis = _read_or_found(sign, request, file, record)
    if len(basis) < request.count and basis.holds_all:
        warn(
            sign.comm, f"{request.count} overlap modes were asked for; there are only {len(basis)}"
        )
    return basis


def _read_or_found(
    sign: Sign, request: Request, file: ModesFile | None, record: Mapping[str, Any] | None
) -> OverlapEigenpairs:
    q, held = sign.kernel, file.contents if file else None
    basis = serving_modes(sign, file, request) if file else None
    suspect = bool(basis and basis.doubt and request.certain)
    if basis and suspect:
        sign.set_up(signs_for(request))
        basis = verified(sign, basis)
    if basis:
        _review_slepc_options(sign, request, "the modes are read from their file")
        return basis
    if request.tolerance > LOOSEST_TOLERANCE and not suspect:
        warn(
            q.comm,
            f"the modes' tolerance {request.tolerance:g} is tightened to {LOOSEST_TOLERANCE:g}, "
            "the loosest at which the search works",
        )
    request = replace(request, tolerance=min(request.tolerance, LOOSEST_TOLERANCE))
    if held:
        reached = max(held.settings["overlap_modes_tol"], held.residuals.max())
        request = Request(
            max(request.count, len(held.values)),
            min(request.tolerance, reached),
            Aim.EIGENSPACES if held.settings.get(WHOLE) else request.aim,
            eps_prefix=request.eps_prefix,
        )
        require_room_for_modes(q.extent, request.count)
    if file and suspect:
        notice(q.comm, f"{file.path} may lack some of the lowest modes; searching for them")
    target = file if file and _may_write(sign, file, optional=suspect) else None
    sign.supply.expect(signs_for(request), mode_search_spinors(block_size(request.count), BLOCK))
    kernel = sign.set_up().modes
    basis = _found(sign, request, file, target)
    if target and len(basis) and not (held and _worse(basis.residuals, held.residuals, request)):
        settings = {
            **(record or {}),
            "smearing": q.settings()["smearing"],
            "overlap_modes_tol": request.tolerance,
            "complete": request.thorough,
            "all_modes": basis.holds_all,
            WHOLE: request.aim is Aim.EIGENSPACES and not basis.doubt,
        }
        own = basis.values, basis.vectors, basis.residuals
        if target.save(own, basis.chiralities, kernel.stored(q.unit), settings):
            notice(q.comm, f"{len(basis)} overlap modes saved in {target.path}")
    elif target and not len(basis):
        target.search.forget()
    return basis


def _may_write(sign: Sign, file: ModesFile, optional: bool) -> bool:
    """A file that holds what was asked for may be read-only, even if it has to be completed."""
    try:
        require_writable(sign.comm, file.path)
    except InputError as error:
        if not optional:
            raise
        warn(sign.comm, f"the completed modes are not saved: {error}")
        return False
    return True


def _found(
    sign: Sign, request: Request, source: ModesFile | None, target: ModesFile | None
) -> OverlapEigenpairs:
    def keep(space: Subspace, block: Array | None) -> None:
        if target:
            target.search.save(space.vectors, block)

    extent, whole = sign.kernel.extent, request.aim is Aim.EIGENSPACES
    try:
        if needs_dense_algebra(extent, block_size(request.count)):
            _review_slepc_options(sign, request, "so many modes are found by dense algebra")
            raise TooManyModes
        modes, doubt = search_modes(sign, request, *_start(sign, request, source), keep)
        count = len(modes) if whole else request.total(modes)
    except TooManyModes:
        require_dense_room(extent)
        modes, doubt = dense.all_modes(sign), None
        values = np.array(sorted((mode.value for mode in modes), key=abs))
        count = eigenspace_end(values, request.count) if whole else request.total(modes)
    basis = checked_basis(sign, modes, count, request.tolerance, doubt)
    return basis.whole_eigenspaces(request.count) if whole else basis


def _review_slepc_options(sign: Sign, request: Request, reason: str) -> None:
    if request.eps_prefix is not None and is_configured(request.eps_prefix):
        warn(sign.comm, f"the options -{request.eps_prefix}eps_* have no effect: {reason}")


def _worse(new: Array, old: Array, request: Request) -> bool:
    return bool(new.max() > max(old.max(), request.tolerance))


def _start(sign: Sign, request: Request, file: ModesFile | None) -> tuple[Array, bool]:
    """The upper spins from which a search goes on, and whether they are its checkpoint."""
    if file and (left := file.search.load()) is not None:
        notice(sign.comm, f"resuming the search for modes with {len(left)} vectors")
        _review_slepc_options(sign, request, "the search goes on from its checkpoint")
        return left, True
    if file and file.contents:
        _review_slepc_options(sign, request, "the search goes on from the modes in the file")
        stored = stored_modes(sign, file, None)
        return sign.kernel.chirality.half_of(stored.vectors, 0)[stored.chiralities >= 0], False
    if request.eps_prefix is not None and is_configured(request.eps_prefix):
        return slepc_start(sign, request.count, request.tolerance, request.eps_prefix), False
    return np.empty((0, sign.kernel.chirality.sizes[0]), complex), False
