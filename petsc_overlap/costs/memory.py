"""The memory of each task, in spinor fields of double precision, and the refusal of too much.

A count is derived from the arrays that its comment lists, unless it is marked. The estimated ones
come from the peak memory of whole processes, which benchmarks/forecast.py prints beside this model
for a solve, a propagator and a search for modes.
"""

import math
from dataclasses import dataclass

from petsc_overlap.lattice.geometry import Extent
from petsc_overlap.runtime.memory import require_memory

SPINOR_BYTES = 12 * 16
PROCESS_BYTES = 90e6  # Python with PETSc, before any field: estimated

# A heavy quark's solve: the links in three precisions, and the multishift and Krylov vectors.
HEAVY_SOLVE_SPINORS, SIGN_SPINORS = 62, 38  # estimated; the second is the sign function's part
# From this many sites a rank, the Krylov vectors and the check of the residual take turns in
# memory. Below it they do not, since allocating would cost more than the memory is worth.
LARGE_VOLUME, SMALL_VOLUME_SPINORS = 2**15, 30  # estimated
# Up to this rho - 1 a quark is light: low modes matter to its solve, and FGMRES takes more vectors.
LIGHT_LIMIT, LIGHT_SPINORS = 0.035, 6  # estimated

MOST_DIRECTIONS = 32  # of the search space that many masses share, each with its image: chosen
MASS_SPINORS = 6  # a solution, its copy, the residual before and after, a step and its remainder
SOURCE_SPINORS = 4  # the pattern, and three smeared colours
# A propagator, its subtracted copy, a source twice, and the last result.
SEQUENTIAL_SPINORS = 5 * 12
HELD_MODE_SPINORS = 1.5  # a mode of either operator, and its copy in single precision
MODE_SPINORS = 2  # the same in a group of ranks, with its share of the original
KERNEL_SEARCH_SPINORS = 3  # for each mode of Q: two in SLEPc's basis, and our copy
SURVEY_SPINORS = 24  # beside that search: the links in two precisions, and the filter: estimated
COMPARISON_SPINORS = 4 * SIGN_SPINORS  # a method and its reference solve: chosen
STENCIL_TIMING_SPINORS = 60  # the links in three precisions, and one multishift CG: estimated
RECYCLING_SPARE = 8  # products that wait for the next compression of the recycled vectors: chosen
RECYCLED_PER_SOLVE = 20  # its products: estimated
# The field, its last two states, the momenta, and a force with its temporaries; the levels of a
# smearing and their pull-back; in single precision, a dozen poles' vectors and images: estimated
CHAIN_LINK_FIELDS, KERNEL_LINK_FIELDS, DERIVATIVE_SPINORS = 9, 10, 40
USABLE_SHARE, GROUPS_SHARE = 0.85, 0.5  # of the memory, that automatic choices may fill: chosen
RECYCLING_SHARE = 0.4  # of what the work fields leave of it, before the modes of Q: chosen


def is_light(rho: float) -> bool:
    return rho - 1 <= LIGHT_LIMIT


@dataclass(frozen=True)
class Job:
    """Solves at the lightest mass `rho`, as a command, its solver and its forecast all see them.

    With no `masses` it is a single solve. `held` spinors stay beside the `columns` in work.
    """

    rho: float
    masses: int = 0
    columns: int = 1
    held: float = 0

    def spinors(self, sites: float) -> float:
        """The default method's fields, on that many sites a rank, without modes or recycling."""
        krylov = (
            SMALL_VOLUME_SPINORS if sites < LARGE_VOLUME else LIGHT_SPINORS * is_light(self.rho)
        )
        shared = MASS_SPINORS * self.masses + 2 * MOST_DIRECTIONS * (self.masses > 1)
        each = HEAVY_SOLVE_SPINORS + krylov + shared
        return each * self.columns + self.held + SOURCE_SPINORS * bool(self.masses)

    def require_room(self, extent: Extent, kernel_modes: int | None) -> None:
        require_room(extent, self.spinors(extent.local_volume), kernel_modes)


def recycling_spinors(count: int, solves: float = math.inf) -> float:
    """The vectors and two for each spare product, in single precision, as `solves` fill them."""
    return min(count / 2 + RECYCLING_SPARE, RECYCLED_PER_SOLVE * solves) if count else 0


def usable_spinors(memory: float, sites: float) -> float:
    """What automatic choices may fill of a rank's `memory`, if that rank has so many sites."""
    return USABLE_SHARE * (memory - PROCESS_BYTES) / (SPINOR_BYTES * sites)


def most_kernel_modes(usable: float, beside: float) -> float:
    """The modes of Q whose search fits, and which then fit `beside` so many other fields."""
    found = (usable - SURVEY_SPINORS) / KERNEL_SEARCH_SPINORS
    return min(found, (usable - beside) / HELD_MODE_SPINORS)


def with_kernel_modes(spinors: float, modes: int) -> float:
    """The peak of a run that searches for so many modes of Q, and then holds them."""
    return max(spinors + HELD_MODE_SPINORS * modes, SURVEY_SPINORS + KERNEL_SEARCH_SPINORS * modes)


def contraction_spinors(mixed_masses: bool, held: int) -> float:
    """A quark, its temporaries, the antiquark of another mass, and the masses that are held."""
    return 12 * (2 + mixed_masses + held)


def low_part_spinors(modes: int, smeared_ends: int) -> float:
    """Of averaging or substitution: the smeared modes, and the matrices between the modes."""
    return modes * (smeared_ends + 0.5)


def mode_search_spinors(vectors: int, block: int) -> float:
    """Half spinors: each vector with two images and a single copy, and the block's directions."""
    return SIGN_SPINORS + 2.3 * vectors + 8 * min(vectors, block)  # estimated


def stored_modes_spinors(count: int) -> float:
    """The modes in double and in single precision, beside a sign function."""
    return SIGN_SPINORS + HELD_MODE_SPINORS * count


def quadrature_spinors(modes: int) -> float:
    """A sign function, the noise, a short recurrence, and the overlap modes that are left out."""
    return SIGN_SPINORS + 12 + modes  # 12 is chosen


def chain_spinors(ratios: int, solvers: int, kernels: int) -> float:
    """Links count three spinors, and a ratio holds its noise, a solution and a residual."""
    solves = (
        solvers * (HEAVY_SOLVE_SPINORS + SMALL_VOLUME_SPINORS + DERIVATIVE_SPINORS) + 3 * ratios
    )
    return 3 * CHAIN_LINK_FIELDS + kernels * (3 * KERNEL_LINK_FIELDS + SIGN_SPINORS) + solves


def spectrum_spinors(count: int) -> float:
    """A mode gives two eigenvectors for each of three operators, and each block holds it twice."""
    return 130 + 10 * count  # 130 is chosen


def require_spinors(extent: Extent, spinors: float, purpose: str) -> None:
    require_memory(extent.comm, spinors * SPINOR_BYTES * extent.local_volume, purpose)


def require_room(extent: Extent, spinors: float, kernel_modes: int | None) -> None:
    """Refuse a lattice on which `spinors` work fields and so many modes of Q do not fit."""
    needed = with_kernel_modes(spinors, min(kernel_modes or 0, 3 * extent.volume))
    require_spinors(extent, needed, f"this run on {extent.title}")
    extent.require_indexable()
