"""The search for the lowest modes: in chirality +1 first, and then for what it leaves in -1.

A block with more vectors than modes holds every copy of a degenerate eigenvalue. The second search
starts from new noise, in the complement of the partners that the first has found. So it finds the
zero modes of its chirality, and also any pair that the first has missed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_overlap.lowmodes.pairing import SMALL_SIGMA, Mode, matched, plain_pair
from petsc_overlap.lowmodes.sector import Sector
from petsc_overlap.lowmodes.subspace import Subspace, blocks_of
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.spectral.blocks import gram

GUARD_SHARE, LEAST_GUARDS = 0.25, 2  # further vectors, which open a gap above the wanted ones
GUARD_SLACK = 0.02  # of its value: the residual at which a guard may rest
LARGEST_SHARE = 0.25  # of a sector's dimension; beyond it dense algebra is cheaper
MOST_CYCLES, STALLED_CYCLES, MOST_ROUNDS = 60, 5, 4
SIGN_ERROR_PER_GAP, SIGN_ERRORS = 1.2, (3e-5, 5e-3)
FINEST_RESIDUAL, ROUGHEST = 2e-14, 3e-3
DEGENERATE = 1e-6  # eigenvalues of H this close to the last wanted one are copies of it
Keep = Callable[[Subspace, Array | None], None]  # sees each new block, or None after a rotation


class TooManyModes(Exception):
    """The vectors would fill so much of the space that dense algebra should take over."""


@dataclass(frozen=True)
class Request:
    """The `count` lowest modes, but none with a modulus above `ceiling`.

    With no ceiling, the search makes sure that none is missed.
    """

    count: int
    tolerance: float
    ceiling: float = math.inf
    shift: float = math.inf  # rho - 1: modes above it may be rougher, in proportion
    beyond_zero: bool = False  # whether the count leaves out the zero modes
    eps_prefix: str | None = None

    def total(self, modes: list[Mode]) -> int:
        return self.count + self.beyond_zero * sum(mode.value == 0 for mode in modes)

    @property
    def thorough(self) -> bool:
        return self.ceiling == math.inf


def block_size(count: int) -> int:
    return count + max(LEAST_GUARDS, math.ceil(GUARD_SHARE * count)) + (count > 4)


def search_modes(sign: Sign, request: Request, known: Array, keep: Keep) -> list[Mode]:
    """`known` rows of chirality +1 start the search, and may be accurate already."""
    upper = Subspace(Sector(sign, 0, first_draw=len(known)))
    if len(known):
        upper.extend(known, request.tolerance * SMALL_SIGMA)
    del known
    other_sector, limit = Sector(sign, 1), (request.ceiling / 2) ** 2
    for _ in range(MOST_ROUNDS):
        count = _converge(upper, request, request.count, limit, keep)
        small = int((upper.sigmas[:count] < SMALL_SIGMA).sum())
        lower = Subspace(other_sector, upper.crossed[small:count] / upper.sigmas[small:count, None])
        top = upper.values[count - 1] - DEGENERATE if count >= request.count else limit
        found = _converge(lower, request, lower.sector.dimension, top, lambda *_: None)
        near = int((lower.sigmas[:found] < 2 * SMALL_SIGMA).sum())
        partners = lower.crossed[near:found] / lower.sigmas[near:found, None]
        if found == near or not request.thorough:
            break
        new = np.linalg.norm(gram(sign.comm, partners, upper.vectors), axis=1) < 0.9
        upper.extend(partners[new])
    else:
        raise ConvergenceError("the searches in the two chiralities do not agree on the low modes")
    resolution = float(np.clip(request.tolerance / 10, 1e-10, 1e-5))
    modes = matched(
        sign, upper.vectors[:small], upper.crossed[:small], lower.vectors[:near], resolution
    )
    return modes + [
        plain_pair(upper.values[i], upper.sigmas[i], upper.vectors[i], upper.crossed[i])
        for i in range(small, count)
    ]


def _converge(space: Subspace, request: Request, most: int, limit: float, keep: Keep) -> int:
    """Converge up to `most` vectors with values below `limit`, and all with a small sigma.

    Returns their number. An exhausted accuracy ends the search too, and shows in the residuals.
    """
    wanted, spare = most if limit == math.inf else 0, 0
    digits: list[float] = []  # for each cycle since the last growth, those that are missing
    slack, worst = GUARD_SLACK, math.inf
    least_cycles = 0 if limit == math.inf else 1 + request.thorough  # to show what lies below
    label = f"overlap modes of chirality {1 - 2 * space.sector.half:+d}"
    with Progress(space.comm, label) as progress:
        for _ in range(MOST_CYCLES):
            if (missing := block_size(wanted) + spare - len(space)) > 0:
                if len(space) + missing > LARGEST_SHARE * space.sector.dimension:
                    raise TooManyModes
                space.extend(space.sector.noise(missing))
                digits = []
            space.rayleigh_ritz()
            keep(space, None)
            values = space.values
            small = int((values < SMALL_SIGMA**2 / 4 + 2 * space.errors).sum())
            allowed = most + small * request.beyond_zero
            wanted = max(min(int((values < limit).sum()), allowed), small)
            if wanted == len(space):  # with no guard above them, many more may follow
                wanted = max(2 * wanted, request.count if most == request.count else 0)
                continue
            open_end = wanted < allowed
            targets = _targets(space, wanted, request, limit if open_end else -math.inf, slack)
            excess = (space.residuals + space.errors) / targets
            # As zero modes they are good already, even if pairing adds up the errors of all.
            as_zero = np.hypot(space.sigmas, 2 * space.residuals) + 2 * space.errors
            excess[as_zero * max(small, 2) ** 0.5 < 0.7 * min(request.tolerance, SMALL_SIGMA)] = 0
            digits.append(float(np.log10(np.maximum(excess[: wanted + open_end], 1)).sum()))
            before, worst = worst, space.residuals[:wanted][excess[:wanted] > 1].max(initial=0)
            if before / 5 < worst < slack * values[-1] / 10:  # a rough guard lies too near
                slack /= 100
            if len(digits) <= least_cycles:
                targets = np.clip(space.residuals / 300, FINEST_RESIDUAL, targets)
                excess[wanted:] = np.inf
            elif digits[-1] == 0:
                break
            elif len(digits) > STALLED_CYCLES and digits[-1] > 0.7 * digits[-STALLED_CYCLES]:
                if space.residuals[:wanted].max(initial=1) < 100 * FINEST_RESIDUAL:
                    break
                spare += max(len(space) // 2, 4)  # a cluster reaches past the guards
                continue
            gap = values[-1] - (values[wanted - 1] if wanted else 0)
            sign_error = float(np.clip(SIGN_ERROR_PER_GAP * gap, *SIGN_ERRORS))
            for block in space.improve(blocks_of(np.flatnonzero(excess > 1)), targets, sign_error):
                keep(space, block)
                progress.update(1 - digits[-1] / max(*digits, 1), f"{len(space)} vectors")
    return min(wanted, len(space))


def _targets(space: Subspace, wanted: int, request: Request, limit: float, slack: float) -> Array:
    """For each vector, the residual under H that is enough."""
    values, sigmas = space.values, space.sigmas
    # A pair's residual is about 2 / sigma times that of its chiral half.
    tiny = sigmas < SMALL_SIGMA
    least = sigmas[~tiny].min(initial=1)
    targets = (
        request.tolerance
        / (3 + 2 * sigmas)
        * np.where(tiny, least / max(3, tiny.sum() ** 0.5), sigmas)
    )
    targets *= np.clip(sigmas / request.shift, 1, max(ROUGHEST / request.tolerance, 1))
    # Guards must only keep clear of the wanted values. The first must show its side of the limit.
    top = values[wanted - 1] if wanted else 0.0
    targets[wanted:] = np.maximum(0.3 * (values[wanted:] - top), slack * values[wanted:])
    if limit > 0:
        clearance = max(values[wanted] - limit, 0)
        sure = clearance / 2 if request.thorough else math.sqrt(clearance * limit) + limit / 10
        targets[wanted] = min(targets[wanted], max(sure, DEGENERATE))
    return np.maximum(targets, FINEST_RESIDUAL)
