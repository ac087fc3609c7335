"""The modes for a set of solves: the user's, a file's, or the number that minimises the cost."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.costs.work import EASY_MODULUS, best_overlap_mode_count
from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.overlap_eigenpairs.convergence import Aim, Request
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs, placed_identity
from petsc_overlap.overlap_eigenpairs.finding import DEFAULT_COUNT, DEFAULT_TOLERANCE, provide_modes
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.overlap_eigenpairs.room import require_room_for_modes
from petsc_overlap.overlap_eigenpairs.stored import open_modes_file, stored_modes
from petsc_overlap.runtime.errors import ConvergenceError, InputError, require_instance
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.sign.function import Sign

MOST_AUTOMATIC = 200
MASSLESS_TOLERANCE = 1e-6
SOLVES_IF_SAVED = 12
TOLERANCE_PER_MASS, DEFLATION_TOLERANCES = 0.01, (1e-7, 1e-3)
SMALLEST_VOLUME = 256  # below it, there are too few low modes to gain from


@dataclass(frozen=True)
class ModeChoice:
    """What the user asked for. None leaves it open."""

    given: OverlapModes | None = None
    count: int | None = None
    tolerance: float | None = None
    file: PathLike | None = None
    whole: bool = False  # whether the count must be extended to the end of an eigenspace


def averaging_choice(
    choice: ModeChoice, comm: Comm, count: int = DEFAULT_COUNT, tolerance: float = DEFAULT_TOLERANCE
) -> ModeChoice:
    """Whole eigenspaces. `count` and `tolerance` are the defaults for modes yet to be found."""
    if choice.count == 0:
        raise InputError("low-mode averaging needs at least one overlap mode")
    if choice.given or (choice.file and on_root(comm, Path(choice.file).exists)):
        return replace(choice, whole=True)
    count, tolerance = choice.count or count, choice.tolerance or tolerance
    return replace(choice, count=count, tolerance=tolerance, whole=True)


def whole_eigenspaces(modes: OverlapModes, identity: Mapping[str, Any]) -> OverlapEigenpairs:
    """The modes, extended to the end of their last eigenspace, for a result of that `identity`."""
    basis, held = modes._basis, modes._whole
    if difference := hdf5.difference(identity, basis.identity):
        raise InputError(f"the propagator is for {difference} than these modes")
    if held.doubt:
        raise InputError(f"these modes may end inside an eigenspace: {held.doubt}")
    return _extended(held, len(basis))


def given_basis(sign: Sign, modes: OverlapModes) -> OverlapEigenpairs:
    require_instance("the modes", modes, OverlapModes)
    if difference := hdf5.difference(modes._basis.identity, placed_identity(sign)):
        raise InputError(f"these modes are for {difference}")
    return modes._basis


def modes_for_solves(
    sign: Sign, choice: ModeChoice, rho: float, solves: float
) -> OverlapEigenpairs | None:
    """`rho` is the lightest. `solves` counts the work that automatic modes would speed up.

    A massless solve needs the lowest mode in any case, to see whether it has a solution.
    """
    _review(sign.comm, choice)
    held, count = _chosen_modes(sign, choice, rho, solves)
    basis = held and (_extended(held, count) if choice.whole else held.lowest(count))
    if not basis and choice.count != 0:
        _warn_of_unused(
            sign.comm, choice, "no low modes speed up this solve; -overlap_modes N asks for some"
        )
    if rho == 1 and sign.hermitian:
        if not held or held.doubt:
            request = Request(1, MASSLESS_TOLERANCE, Aim.INDEX)
            held = provide_modes(sign, request, None)
        _require_no_zero_mode(held)
        if not basis and solves and choice.count != 0:
            return held
    return basis or None


def _require_no_zero_mode(lowest: OverlapEigenpairs) -> None:
    if lowest.doubt:
        raise ConvergenceError(
            f"it is undetermined whether the massless system is singular: {lowest.doubt}; "
            "give the quark a mass"
        )
    if count := int((lowest.values == 0).sum()):
        raise InputError(
            f"the massless system is singular: the overlap operator has {count} zero mode(s); "
            "give the quark a mass"
        )


def _extended(held: OverlapEigenpairs, count: int) -> OverlapEigenpairs:
    if held.doubt:
        raise ConvergenceError(f"the overlap modes may end inside an eigenspace: {held.doubt}")
    basis = held.whole_eigenspaces(count)
    if len(basis) > count:
        notice(
            basis.comm,
            f"using {len(basis)} overlap modes instead of {count}, because low-mode "
            "averaging and substitution take whole eigenspaces",
        )
    return basis


def _review(comm: Comm, choice: ModeChoice) -> None:
    if choice.count == 0:
        _warn_of_unused(comm, choice, "-overlap_modes 0 turns deflation off")
        if choice.given:
            warn(comm, "the given modes have no effect: -overlap_modes 0 turns deflation off")
    elif choice.given:
        _warn_of_unused(comm, choice, "the modes are given as an OverlapModes object")


def _warn_of_unused(comm: Comm, choice: ModeChoice, reason: str) -> None:
    for name, value in ("file", choice.file), ("tol", choice.tolerance):
        if value is not None:
            warn(comm, f"-overlap_modes_{name} has no effect: {reason}")


def _chosen_modes(
    sign: Sign, choice: ModeChoice, rho: float, solves: float
) -> tuple[OverlapEigenpairs | None, int]:
    """The modes at hand, with all their zero modes, and how many of them are asked for."""
    if choice.count == 0:
        return None, 0
    if choice.given:
        asked, held = len(given_basis(sign, choice.given)), choice.given._whole
        if (count := choice.count or asked) > len(held):
            warn(sign.comm, f"-overlap_modes asks for {count}, but only {len(held)} are given")
        return held, count
    extent, file = sign.kernel.extent, open_modes_file(sign, choice.file)
    count, tolerance = choice.count or 0, choice.tolerance
    if file and file.contents:
        count = count or len(file.contents.values)
        if count <= len(file.contents.values) and not tolerance:
            if not choice.whole:
                return stored_modes(sign, file, count), count
            stored = file.contents
            tolerance = max(stored.settings["overlap_modes_tol"], stored.residuals.max())
    if choice.whole:
        request = Request(count or DEFAULT_COUNT, tolerance or DEFAULT_TOLERANCE, Aim.EIGENSPACES)
    elif tolerance:
        request = Request(count, tolerance, Aim.DEFLATION)
    else:
        loose = float(np.clip(TOLERANCE_PER_MASS * (rho - 1), *DEFLATION_TOLERANCES))
        request = Request(count, loose, Aim.DEFLATION, shift=max(rho - 1, 1e-5))
    if request.count:
        require_room_for_modes(extent, request.count)
        return provide_modes(sign, request, file), request.count
    if count := _automatic_count(sign, rho, max(solves, SOLVES_IF_SAVED) if file else solves):
        request = replace(request, count=count, ceiling=EASY_MODULUS)
        found = provide_modes(sign, request, file)
        return found, len(found)
    return None, 0


def _automatic_count(sign: Sign, rho: float, solves: float) -> int:
    count = best_overlap_mode_count(rho, solves)
    if count < 2 or sign.kernel.extent.volume < SMALLEST_VOLUME:
        return 0
    count = min(count, MOST_AUTOMATIC)
    while count and not _fits(sign, count):
        count //= 2
    return count


def _fits(sign: Sign, count: int) -> bool:
    try:
        require_room_for_modes(sign.kernel.extent, 2 * count)  # the solves need room beside them
    except InputError:
        return False
    return True
