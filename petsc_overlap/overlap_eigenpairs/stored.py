"""Modes from a file, and what they can be trusted to show.

A file proves that its vectors are modes. That none is missing is known only if the search that
wrote it says so, or once new noise has found nothing below them in either chirality.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from petsc_overlap.costs.memory import stored_modes_spinors
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.kernel_spectrum.blocks import orthonormalise
from petsc_overlap.overlap_eigenpairs.convergence import (
    NEAR_ZERO,
    Aim,
    Request,
    TooManyModes,
    converge,
    value_at,
)
from petsc_overlap.overlap_eigenpairs.eigenpairs import (
    DEGENERATE,
    NOT_COUNTED,
    OverlapEigenpairs,
    eigenspace_end,
    owner,
)
from petsc_overlap.overlap_eigenpairs.room import require_mode_room
from petsc_overlap.overlap_eigenpairs.search import PAIRING_TOLERANCE
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.overlap_eigenpairs.subspace import Subspace
from petsc_overlap.runtime.progress import notice
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign

WHOLE = "whole_eigenspaces"  # the setting by which a search vouches for the index and the last mode
PROBE_DRAW = -1000  # noise that no search has used
PROBE_TOLERANCE = 1e-2  # a missing mode is only to be noticed
KERNEL_RESIDUAL = 1e-11  # to which a stored mode of Q is believed
CHECK_SHARE = 0.01  # of a stored residual, as the accuracy of its test


def open_modes_file(sign: Sign, path: PathLike | None) -> ModesFile | None:
    """Refuses a file for another operator. The kernel's modes in it spare the sign their search."""
    if path is None:
        return None
    q = sign.kernel
    file = ModesFile(Path(as_path(path)), q.lattice, q.identity(), partial(_is_mode, sign))
    if file.contents and (count := file.contents.kernel_modes):
        sign.supply.offer(count, lambda most: file.vectors("Q", most))
    return file


def _is_mode(sign: Sign, group: str, value: complex, vector: Array, residual: float) -> bool:
    """Whether a stored eigenpair of Q, or of the overlap operator, keeps its residual here."""
    x = vector[None]
    if group == "Q":
        q, unit = sign.q, sign.q.unit
        return norm(q.comm, q.apply(x) - value / unit * x) <= residual / unit + KERNEL_RESIDUAL
    signs, error = sign.apply_with_bound(x, CHECK_SHARE * residual, checking=True)
    return norm(sign.comm, (1 - value) * x + sign.kernel.chirality.flip(signs)) - error <= residual


def stored_modes(sign: Sign, file: ModesFile, count: int | None) -> OverlapEigenpairs:
    """The file's lowest modes, or all, and in any case its zero modes."""
    held = file.contents
    assert held is not None
    count = min(max(count or len(held.values), int((held.values == 0).sum())), len(held.values))
    require_mode_room(sign.kernel.lattice, count, stored_modes_spinors(count))
    vectors = file.vectors("overlap", count)
    held = file.contents or held  # another job may have replaced the file by a better one
    notice(sign.comm, f"{count} overlap modes read from {file.path}")
    values, chiralities, residuals = (
        a[:count] for a in (held.values, held.chiralities, held.residuals)
    )
    doubt = None if held.settings.get(WHOLE) else NOT_COUNTED
    return OverlapEigenpairs(*owner(sign), values, chiralities, vectors, residuals, doubt)


def serving_modes(sign: Sign, file: ModesFile, request: Request) -> OverlapEigenpairs | None:
    """The file's modes, if they are as many and as accurate as requested. They may be in doubt."""
    held, count = file.contents, request.count
    if not held or not (len(held.values) >= count or held.settings["all_modes"]):
        return None
    if request.certain:
        near_zero = int((np.abs(held.values) < NEAR_ZERO).sum())
        count = eigenspace_end(held.values, max(count, near_zero), held.residuals)
    elif request.thorough and not held.settings["complete"]:
        return None
    accurate = (held.residuals[:count] <= request.tolerance).all()
    return stored_modes(sign, file, count) if accurate else None


def verified(sign: Sign, basis: OverlapEigenpairs) -> OverlapEigenpairs | None:
    """The basis without its doubt, if it holds every mode up to its last and no false zero mode."""
    moduli, zero = np.abs(basis.values), basis.values == 0
    if (basis.residuals > moduli / 4)[~zero].any():
        return None
    could_be_pairs = basis.zero_modes(1) and basis.zero_modes(-1)
    if could_be_pairs and basis.residuals[zero].max() > PAIRING_TOLERANCE:
        return None
    top = (moduli + basis.residuals).max() + DEGENERATE
    limit = value_at(max(top, NEAR_ZERO, 2 * float(np.linalg.norm(basis.residuals[zero]))))
    if basis.holds_all or all(_nothing_below(sign, basis, half, limit) for half in (0, 1)):
        return replace(basis, doubt=None)
    return None


def _nothing_below(sign: Sign, basis: OverlapEigenpairs, half: int, limit: float) -> bool:
    """Whether the modes' complement in one chirality lies above `limit`.

    By interlacing, H then has no more eigenvalues below the limit than there are modes.
    """
    locked = sign.kernel.chirality.half_of(basis.vectors, half)[basis.chiralities != 2 * half - 1]
    if (count := len(locked)) and len(locked := orthonormalise(sign.comm, locked, 0.1)) < count:
        return False
    sector = Sector(sign, half, PROBE_DRAW)
    if count > sector.dimension / 2:
        return False
    try:
        found, shown = converge(
            Subspace(sector, locked), Request(1, PROBE_TOLERANCE, Aim.INDEX), 1, limit
        )
    except TooManyModes:
        return False
    return shown and not found
