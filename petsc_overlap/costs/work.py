"""The work of each task, in applications of Q, and the choices that minimise it.

A constant is estimated unless it is marked. The condition number is that of |Q| beyond its
projected modes.
"""

import math
from typing import Any

from petsc_overlap.costs.memory import (
    GROUPS_SHARE,
    RECYCLING_SHARE,
    RECYCLING_SPARE,
    SPINOR_BYTES,
    Job,
    is_light,
    usable_spinors,
)
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.memory import memory_per_rank

# CG on Q^2 takes ln(2 / eps) / 2 iterations for each unit of the condition number, each of two
# applications. A solve's products have eps near 1e-4 on average. From these it is derived.
STEPS_PER_CONDITION = 10
PROJECTION_STEPS = 0.3  # derived: a mode is read twice, and the stencil moves 6 to 7 spinors
# The time of a search for each mode of Q and unit of the condition: the set-up in scaling.py
SEARCH_STEPS, SEARCH_OVERHEAD = 28, 4
# A solve to 1e-8 in sign applications at full accuracy: methods.py
SIGNS_PER_SOLVE = {"preconditioned": 14, "relaxed": 105, "plain": 200}
SIGNS_PER_MODE_AND_DIGIT = 1.5  # of the overlap operator: the 24 modes in light.py

# A preconditioned solve costs about the same for any least |eigenvalue| of D_u above EASY_MODULUS,
# and below that grows with the logarithm. An unconverged mode costs two thirds of an easy solve.
EASY_MODULUS, MODES_PER_SOLVE_AND_LOG = 0.27, 0.16  # light.py

# The shares of a solve's steps in each precision, and its time over theirs. These, down to
# OVERLAP_SEARCH_TIME, serve the forecast alone, which forecast.py compares with real runs.
PRECISION_SHARES, OVERHEAD = {"double": 0.06, "single": 0.38, "half": 0.56}, 2.3
SET_UP_STEPS, PROCESS_SECONDS = 900, 0.6  # the spectral interval and the preconditioner; the start
# A search's own applications for a mode of Q, their growth with the condition, and its overhead.
MODE_STEPS, MODE_STEPS_PER_CONDITION, SEARCH_TIME = 100, 4.2, 2.1
MASSES_POWER = 0.8  # of their number, by which a shared solve grows
OVERLAP_SEARCH_TIME = 1.7  # of its sign applications, with its preconditioner and its algebra
# A share of a solve grows as mu^-0.55 down to the lightest mass, and the rest is fixed: light.py
MASS_SHARE, MASS_POWER, LIGHTEST = 0.6, 0.55, 0.001
UNSMEARED_FACTOR = 3  # for a field whose Q has near-zero modes: scaling.py

# No script varies the recycling or the clover term. To check their constants, time the cases of
# light.py with -overlap_recycle or -nested_pc_wilson_csw.
RECYCLING_LIMIT = 0.1  # the rho - 1 up to which it pays for several solves; for one, a light quark
# The vectors that are worth their time: for a moderate mass, and for a light one on 16^4. The low
# modes grow in number with the volume, but the higher ones among them matter less.
FEW_RECYCLED, LIGHT_RECYCLED = 24, 48
LEAST_RECYCLING_VOLUME = 2**11  # on fewer sites, its small dense algebra costs more than it saves

# A clover term in WilsonPC saves time from so many sites on, and up to this rho, with its set-up
# and without.
CLOVER_RHOS, LEAST_CLOVER_VOLUME = (1.07, 1.25), 8**4

# A group's block should stay in the cache; a larger one's halos count little. Both are chosen.
LARGEST_GROUP_BLOCK, LEAST_BUSY_SHARE = 2**15, 0.85


def kernel_search_steps(counts: Any, conditions: Any) -> Any:
    """Of finding so many modes of Q."""
    return SEARCH_STEPS * (counts + SEARCH_OVERHEAD) * conditions


def sign_steps(counts: Any, conditions: Any) -> Any:
    """Of one sign application with so many modes projected."""
    return STEPS_PER_CONDITION * conditions + PROJECTION_STEPS * counts


def _effort(mu: float) -> float:
    """Of a solve without low modes, relative to one at mu 0.03."""
    return float(1 - MASS_SHARE + MASS_SHARE * (0.03 / max(mu, LIGHTEST)) ** MASS_POWER)


def preconditioned_signs(rho: float, solves: float, learns: bool, volume: int = 16**4) -> float:
    """With a method that `learns` the low modes, only the first solve feels a light mass."""
    first = _effort((rho - 1) / (rho + 1))
    if first > 1 and volume < 16**4:  # a small box has fewer low modes
        first = 1 + (first - 1) * volume / 16**4
    later = min(first, 1.0) if learns else first
    return SIGNS_PER_SOLVE["preconditioned"] * (first + (solves - 1) * later)


def best_recycled_count(job: Job, solves: float, volume: int, sites: float, memory: float) -> int:
    """The most vectors worth recycling, on so many `sites` and bytes of `memory` a rank."""
    pays = job.rho - 1 <= RECYCLING_LIMIT if solves > 1 else is_light(job.rho)
    if not pays or volume < LEAST_RECYCLING_VOLUME:
        return 0
    room = RECYCLING_SHARE * (usable_spinors(memory, sites) - job.spinors(sites))
    wanted = LIGHT_RECYCLED if is_light(job.rho) else FEW_RECYCLED
    wanted = int(wanted * max(volume / 16**4, 1) ** 0.5)
    count = min(wanted, int(2 * (room - RECYCLING_SPARE)))
    return count if count >= 2 * RECYCLING_SPARE else 0


def clover_saves_time(lattice: Lattice, rho: float, is_built: bool = False) -> bool:
    return lattice.volume >= LEAST_CLOVER_VOLUME and rho <= CLOVER_RHOS[is_built]


def mode_search_signs(vectors: int, tolerance: float) -> float:
    """Of a search for overlap modes with so many vectors, in sign applications."""
    return SIGNS_PER_MODE_AND_DIGIT * (vectors + 2) * -math.log10(tolerance)


def best_overlap_mode_count(rho: float, solves: float) -> int:
    """The number of overlap modes that minimises the cost of their search and of the solves."""
    if not is_light(rho):
        return 0
    return int(MODES_PER_SOLVE_AND_LOG * solves * math.log(EASY_MODULUS / max(rho - 1, 1e-4)))


def best_group_count(lattice: Lattice, columns: int, spinors: float) -> int:
    """The most groups of ranks that stay busy with so many columns, and fit in memory."""
    room = GROUPS_SHARE * memory_per_rank(lattice.comm) / (spinors * SPINOR_BYTES)
    return max(
        (
            count
            for count in range(2, columns + 1)
            if lattice.comm.size % count == 0
            and count * lattice.local_volume <= min(room, LARGEST_GROUP_BLOCK)
            and columns >= LEAST_BUSY_SHARE * count * math.ceil(columns / count)
        ),
        default=1,
    )


def run_seconds(step: dict[str, float], signs: float, modes: int, condition: float) -> float:
    """Of a process with so many sign applications and modes of Q, from a step in each precision."""
    mixed = sum(share * step[name] for name, share in PRECISION_SHARES.items())
    search = SEARCH_TIME * modes * (MODE_STEPS + MODE_STEPS_PER_CONDITION * condition)
    steps = SET_UP_STEPS + signs * sign_steps(modes, condition)
    return float(PROCESS_SECONDS + search * step["double"] + OVERHEAD * steps * mixed)
