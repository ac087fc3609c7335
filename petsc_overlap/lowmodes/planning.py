"""The modes that a set of solves will use: the user's, a file's, or as many as pay."""

import math
from dataclasses import dataclass

import numpy as np

from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lowmodes.basis import ModeBasis, placed_identity
from petsc_overlap.lowmodes.finding import admit_modes, open_modes_file, provide_modes, stored_modes
from petsc_overlap.lowmodes.result import OverlapModes
from petsc_overlap.lowmodes.search import Request
from petsc_overlap.overlap.operator import wilson_of
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import InputError, require_instance

# A preconditioned solve costs about the same for any least |eigenvalue| of D_u above EASY, and
# below that grows with the logarithm. A rough mode costs two thirds of such an easy solve.
EASY, HEAVY = 0.27, 0.035
MODES_PER_SOLVE_AND_LOG, MOST_AUTOMATIC = 0.16, 200
MASSLESS_TOLERANCE = 1e-6
SOLVES_IF_SAVED = 12
TOLERANCE_PER_MASS, ROUGH_TOLERANCES = 0.01, (1e-7, 1e-3)
SMALLEST_VOLUME = 256  # below it, there are too few low modes to gain from


@dataclass(frozen=True)
class ModeChoice:
    """What the user asked for. None leaves it open."""

    given: OverlapModes | None = None
    count: int | None = None
    tolerance: float | None = None
    file: PathLike | None = None


def given_basis(sign: Sign, modes: OverlapModes) -> ModeBasis:
    require_instance("the modes", modes, OverlapModes)
    if difference := hdf5.difference(modes._basis.identity, placed_identity(sign)):
        raise InputError(f"these modes are for {difference}")
    return modes._basis


def modes_for_solves(
    sign: Sign, choice: ModeChoice, rho: float, solves: float, signs_ahead: float
) -> ModeBasis | None:
    """`rho` is the lightest. `solves` counts the work that automatic modes would speed up.

    A massless solve needs the lowest mode in any case, to see whether it has a solution.
    """
    basis = _chosen_modes(sign, choice, rho, solves, signs_ahead)
    if rho == 1:
        lowest = basis or provide_modes(
            sign, Request(1, MASSLESS_TOLERANCE), None, None, signs_ahead
        )
        if count := int((lowest.values == 0).sum()):
            raise InputError(
                f"the massless system is singular: the overlap operator has {count} zero mode(s); "
                "give the quark a mass"
            )
        basis = lowest if solves and choice.count != 0 else basis
    return basis


def _chosen_modes(
    sign: Sign, choice: ModeChoice, rho: float, solves: float, signs_ahead: float
) -> ModeBasis | None:
    if choice.count == 0:
        return None
    if choice.given:
        basis = given_basis(sign, choice.given)
        return basis.lowest(choice.count or len(basis))
    lattice, file = wilson_of(sign).lattice, open_modes_file(sign, choice.file)
    if file and file.contents:
        count = choice.count or len(file.contents.values)
        if count <= len(file.contents.values) and not choice.tolerance:
            return stored_modes(sign, file, count).lowest(count)
    else:
        count = choice.count or 0
    tolerance = choice.tolerance or float(
        np.clip(TOLERANCE_PER_MASS * (rho - 1), *ROUGH_TOLERANCES)
    )
    shift = math.inf if choice.tolerance else max(rho - 1, 1e-5)
    if count:
        admit_modes(lattice, count)
        return provide_modes(
            sign, Request(count, tolerance, shift=shift), file, None, signs_ahead
        ).lowest(count)
    solves = max(solves, SOLVES_IF_SAVED) if file else solves
    count = int(MODES_PER_SOLVE_AND_LOG * solves * math.log(EASY / max(rho - 1, 1e-4)))
    if rho - 1 > HEAVY or count < 2 or lattice.volume < SMALLEST_VOLUME:
        return None
    count = min(count, MOST_AUTOMATIC)
    while count and not _fits(sign, count):
        count //= 2
    if not count:
        return None
    return (
        provide_modes(sign, Request(count, tolerance, EASY, shift), file, None, signs_ahead) or None
    )


def _fits(sign: Sign, count: int) -> bool:
    try:
        admit_modes(wilson_of(sign).lattice, 2 * count)  # the solves need room beside them
    except InputError:
        return False
    return True
