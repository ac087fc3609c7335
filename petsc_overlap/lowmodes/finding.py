"""Low modes on request: read from their file, found, or extended."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.lattice.spin import half_of
from petsc_overlap.lowmodes import dense
from petsc_overlap.lowmodes.basis import ModeBasis, placed_identity
from petsc_overlap.lowmodes.pairing import checked_basis
from petsc_overlap.lowmodes.result import OverlapModes, observables
from petsc_overlap.lowmodes.search import (
    LARGEST_SHARE,
    Request,
    TooManyModes,
    block_size,
    search_modes,
)
from petsc_overlap.lowmodes.slepc_start import is_configured, slepc_start
from petsc_overlap.lowmodes.subspace import BLOCK, Subspace
from petsc_overlap.overlap.operator import wilson_of, wilson_sign
from petsc_overlap.overlap.problem import SPINOR_BYTES, WORK_SPINORS, kernel_settings
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import require_between, require_count
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.vectors import Array

DEFAULT_COUNT, DEFAULT_TOLERANCE = 12, 1e-8
LOOSEST_TOLERANCE = 1e-2  # a rougher search could take a zero mode for a pair
SIGNS_PER_DIGIT = 1.5  # a mode's cost, in sign applications at full accuracy
SPINORS_PER_VECTOR, SPINORS_PER_BLOCK_VECTOR = 2.3, 8


def overlap_modes(
    sign: PETSc.Mat,
    count: int = DEFAULT_COUNT,
    *,
    tol: float = DEFAULT_TOLERANCE,
    file: PathLike | None = None,
    record: Mapping[str, Any] | None = None,
) -> OverlapModes:
    """The `count` lowest modes of 1 + gamma5 sign(Q), the zero modes and the index. Collective.

    A zero mode counts one, and so does a pair; a count beyond their number gives all. Each has a
    true residual, and `converged` says that all are within `tol`. A `file` is read if it has
    enough, and else extended or made, with the entries of `record` among its settings. A killed
    run resumes. If an -eps_* option is set, that solver of SLEPc's gives the first vectors.
    """
    context = wilson_sign(sign)
    q, started = wilson_of(context), time.perf_counter()
    require_between("the modes' tolerance", tol, 0, 1)
    admit_modes(q.lattice, count)
    products = q.applications
    basis = provide_modes(
        context,
        Request(count, tol, eps_prefix=context.prefix),
        open_modes_file(context, file),
        record,
    )
    settings = kernel_settings(q.gauge, q.kappa, q.bc) | context.settings(tol)
    return OverlapModes(
        converged=bool((basis.residuals[:count] <= tol).all()),
        wilson_applications=round(q.applications - products),
        seconds=time.perf_counter() - started,
        settings=settings | {"overlap_modes": count, "overlap_modes_tol": tol},
        **observables(q.lattice, basis, count),
    )


def admit_modes(lattice: Lattice, count: int) -> None:
    """Refuse a count that the lattice does not have, or whose search cannot fit in memory."""
    require_count("the number of overlap modes", count, 1, 12 * lattice.volume)
    if block_size(count) > LARGEST_SHARE * 6 * lattice.volume:
        _require_dense_room(lattice)
    else:
        size = block_size(count)
        _require_room(
            lattice, count, SPINORS_PER_VECTOR * size + SPINORS_PER_BLOCK_VECTOR * min(size, BLOCK)
        )


def _require_room(lattice: Lattice, count: int, spinors: float) -> None:
    needed = (WORK_SPINORS / 2 + spinors) * SPINOR_BYTES * lattice.local_volume
    purpose = f"a set of {count} overlap modes on a {format_dims(lattice.dims)} lattice"
    require_memory(lattice.comm, needed, purpose)


def _require_dense_room(lattice: Lattice) -> None:
    needed = dense.MATRICES * 16 * (6 * lattice.volume) ** 2
    require_memory(lattice.comm, needed, "the dense algebra for so many overlap modes")


def open_modes_file(sign: Sign, path: PathLike | None) -> ModesFile | None:
    """Refuses a file for another operator. The kernel's modes in it spare the sign their search."""
    if path is None:
        return None
    q = wilson_of(sign)
    file = ModesFile(Path(as_path(path)), q.lattice, q.identity())
    if file.contents and (count := file.contents.kernel_modes):
        sign.offer(count, lambda most: file.vectors("Q", most))
    return file


def stored_modes(sign: Sign, file: ModesFile, count: int | None) -> ModeBasis:
    """The file's lowest modes, or all, and in any case its zero modes."""
    held = file.contents
    assert held is not None
    count = min(max(count or len(held.values), int((held.values == 0).sum())), len(held.values))
    _require_room(wilson_of(sign).lattice, count, 1.5 * count)
    vectors = file.vectors("overlap", count)
    notice(sign.comm, f"note: {count} overlap modes read from {file.path}")
    values, chiralities, residuals = (
        a[:count] for a in (held.values, held.chiralities, held.residuals)
    )
    return ModeBasis(sign.comm, placed_identity(sign), values, chiralities, vectors, residuals)


def signs_for(request: Request) -> float:
    """The work of a search, in sign applications at full accuracy."""
    return SIGNS_PER_DIGIT * (block_size(request.count) + 2) * -np.log10(request.tolerance)


def provide_modes(
    sign: Sign,
    request: Request,
    file: ModesFile | None,
    record: Mapping[str, Any] | None = None,
    signs_ahead: float = 0,
) -> ModeBasis:
    """At least what is asked for. A file never loses modes, nor accuracy."""
    q, held = wilson_of(sign), file.contents if file else None
    if file and held:
        enough = len(held.values) >= request.count or held.settings["all_modes"]
        accurate = (held.residuals[: request.count] <= request.tolerance).all()
        if enough and accurate and (held.settings["complete"] or not request.thorough):
            return stored_modes(sign, file, request.count)
        tolerance = min(
            request.tolerance, max(held.settings["overlap_modes_tol"], held.residuals.max())
        )
        request = Request(max(request.count, len(held.values)), tolerance)
        admit_modes(q.lattice, request.count)
    if file:
        require_writable(q.comm, file.path)
    request = replace(request, tolerance=min(request.tolerance, LOOSEST_TOLERANCE))

    def keep(space: Subspace, block: Array | None) -> None:
        if file:
            file.save_search(space.vectors, block)

    kernel = sign.set_up(signs_ahead + signs_for(request)).modes
    try:
        if block_size(request.count) > LARGEST_SHARE * q.global_size / 2:
            raise TooManyModes
        modes = search_modes(sign, request, _start(sign, request, file), keep)
        everything = False
    except TooManyModes:
        _require_dense_room(q.lattice)
        modes = dense.all_modes(sign)
        everything = len(modes) <= request.count
    basis = checked_basis(sign, modes, request.total(modes), request.tolerance)
    del modes
    if file and len(basis) and not (held and _worse(basis.residuals, held.residuals, request)):
        settings = {
            **(record or {}),
            "smearing": q.gauge.smearing,
            "overlap_modes_tol": request.tolerance,
            "complete": request.thorough,
            "all_modes": everything,
        }
        pairs = [(each.values, each.vectors, each.residuals) for each in (basis, kernel)]
        file.save(pairs[0], basis.chiralities, pairs[1], settings)
        notice(q.comm, f"note: {len(basis)} overlap modes saved in {file.path}")
    elif file and not len(basis):
        file.forget_search()
    return basis


def _worse(new: Array, old: Array, request: Request) -> bool:
    return bool(new.max() > max(old.max(), request.tolerance))


def _start(sign: Sign, request: Request, file: ModesFile | None) -> Array:
    """The upper spins from which a search goes on."""
    if file and (left := file.load_search()) is not None:
        notice(sign.comm, f"note: resuming the search for modes with {len(left)} vectors")
        return left
    if file and file.contents:
        stored = stored_modes(sign, file, None)
        return half_of(stored.vectors, 0)[stored.chiralities >= 0]
    if request.eps_prefix is not None and is_configured(request.eps_prefix):
        return slepc_start(sign, request.count, request.tolerance, request.eps_prefix)
    return np.empty((0, sign.size // 2), complex)
