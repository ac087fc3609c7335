"""The iteration within one chirality: how many vectors it needs, and when each is good enough.

A Ritz value theta bounds an eigenvalue of H from above. A vector with the residual r has at most
the amplitude r / |theta - s| in the eigenspace of s. Both decide what a search has shown.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from petsc_overlap.costs.memory import mode_search_spinors
from petsc_overlap.overlap_eigenpairs.eigenpairs import DEGENERATE, eigenspace_end
from petsc_overlap.overlap_eigenpairs.pairing import SMALL_SIGMA, Mode
from petsc_overlap.overlap_eigenpairs.room import block_size, needs_dense_algebra, require_mode_room
from petsc_overlap.overlap_eigenpairs.subspace import Subspace, blocks_of
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array

GUARD_SLACK = 0.02  # of its value: the residual at which a guard may rest
MOST_CYCLES, STALLED_CYCLES = 80, 5
SIGN_ERROR_PER_GAP, SIGN_ERRORS = 1.2, (3e-5, 5e-3)
FINEST_RESIDUAL, ROUGHEST = 2e-14, 3e-3
CLEAR_OF_ZERO, CLEAR_OF_GAP = 0.05, 0.3  # residuals, as shares of the distance to keep
LIMIT_MARGIN = 1e-6  # under H: a value this close to a limit may lie on either side
NEAR_ZERO = 3 * SMALL_SIGMA  # every mode below this modulus takes part in counting zero modes
NEAR_TOP = 0.999  # sigma is small at the top of the spectrum too, which is left to dense algebra
Keep = Callable[[Subspace, Array | None], None]  # sees each new block, or None after a rotation


class TooManyModes(Exception):
    """The vectors would fill so much of the space that dense algebra should take over."""


class Aim(Enum):
    """What a search must establish. Each aim includes the one before."""

    DEFLATION = auto()  # vectors that speed up a solve
    INDEX = auto()  # the number of zero modes of each chirality
    EIGENSPACES = auto()  # every copy of the last eigenvalue


@dataclass(frozen=True)
class Request:
    """The `count` lowest modes, but none with a modulus above `ceiling`.

    With no ceiling, the search makes sure that none is missed. Only deflation may set one.
    """

    count: int
    tolerance: float
    aim: Aim
    ceiling: float = math.inf
    shift: float = math.inf  # rho - 1: modes above it may be rougher, in proportion
    beyond_zero: bool = False  # whether the count leaves out the zero modes
    eps_prefix: str | None = None

    def total(self, modes: list[Mode]) -> int:
        return self.count + self.beyond_zero * sum(mode.value == 0 for mode in modes)

    @property
    def thorough(self) -> bool:
        return self.ceiling == math.inf

    @property
    def certain(self) -> bool:
        return self.aim is not Aim.DEFLATION


def value_at(modulus: float) -> float:
    """The eigenvalue of H that belongs to a mode of this modulus."""
    return (modulus / 2) ** 2


def converge(
    space: Subspace,
    request: Request,
    most: int,
    limit: float,
    keep: Keep = lambda *_: None,
    least_noise: int = 0,
) -> tuple[int, bool]:
    """Converge up to `most` vectors with values below `limit`, and all that the aim adds.

    Returns their number, and whether the residuals show that the other vectors lie beyond them.
    An exhausted accuracy ends the search too, and shows in the residuals. At least
    `least_noise` random vectors join those that `space` has.
    """
    wanted, spare, shown = most if limit == math.inf else 0, 0, False
    digits: list[float] = []  # for each cycle since the last growth, those that are missing
    slack, worst = GUARD_SLACK, math.inf
    least_cycles = 0 if limit == math.inf else 1 + request.thorough  # to show what lies below
    label = f"overlap modes of chirality {1 - 2 * space.sector.half:+d}"
    with Progress(space.comm, label) as progress:
        for cycle in range(MOST_CYCLES):
            if missing := max(block_size(wanted) + spare - len(space), least_noise):
                if request.certain and len(space):
                    least_cycles = 2  # new noise beside converged vectors needs time to sink
                _grow(space, missing)
                digits, shown, least_noise = [], False, 0
            space.rayleigh_ritz()
            keep(space, None)
            values = space.values
            wanted, open_end = _wanted(space, request, most, limit)
            if wanted and values[wanted - 1] > NEAR_TOP:
                raise TooManyModes
            if wanted == len(space):  # with no guard above them, many more may follow
                wanted = max(2 * wanted, request.count if most == request.count else 0)
                shown = False
                continue
            targets = _targets(space, wanted, request, limit if open_end else -math.inf, slack)
            proof = _proof_targets(space, wanted, request, limit)
            bounds = space.residuals + space.errors
            excess, unproved = bounds / targets, bounds / proof
            excess[_good_as_zero_modes(space, request.tolerance)] = 0
            needed = np.maximum(excess * (np.arange(len(space)) < wanted + open_end), unproved)
            digits.append(float(np.log10(np.maximum(needed, 1)).sum()))
            targets, excess = np.minimum(targets, proof), np.maximum(excess, unproved)
            shown = len(digits) > least_cycles and bool(unproved.max() <= 1)
            before, worst = worst, space.residuals[:wanted][excess[:wanted] > 1].max(initial=0)
            if before / 5 < worst < slack * values[-1] / 10:  # an unconverged guard is too near
                slack /= 100
            if len(digits) <= least_cycles:
                targets = np.clip(space.residuals / 300, FINEST_RESIDUAL, targets)
                excess[wanted:] = np.inf
            elif digits[-1] == 0:
                break
            elif len(digits) > STALLED_CYCLES and digits[-1] > 0.7 * digits[-STALLED_CYCLES]:
                if shown and space.residuals[:wanted].max(initial=1) < 100 * FINEST_RESIDUAL:
                    break
                spare += max(len(space) // 2, 4)  # a cluster reaches past the guards
                continue
            if cycle == MOST_CYCLES - 1:  # values and sigmas must belong to the vectors
                break
            gap = values[-1] - (values[wanted - 1] if wanted else 0)
            sign_error = float(np.clip(SIGN_ERROR_PER_GAP * gap, *SIGN_ERRORS))
            for block in space.improve(blocks_of(np.flatnonzero(excess > 1)), targets, sign_error):
                keep(space, block)
                progress.update(1 - digits[-1] / max(*digits, 1), f"{len(space)} vectors")
    return min(wanted, len(space)), shown


def _grow(space: Subspace, missing: int) -> None:
    extent, size = space.sector.q.extent, len(space) + missing
    if needs_dense_algebra(extent, size):
        raise TooManyModes
    if len(space):  # the first vectors were checked before the search began
        require_mode_room(extent, size, mode_search_spinors(missing, 0))
    space.extend(space.sector.noise(missing))


def _wanted(space: Subspace, request: Request, most: int, limit: float) -> tuple[int, bool]:
    """The number of vectors to converge, and whether it is the limit that ends them."""
    values, lowest = space.values, space.values - 2 * space.errors
    small = int((lowest < value_at(SMALL_SIGMA)).sum())
    allowed = most + small * request.beyond_zero
    wanted = max(min(int((values < limit).sum()), allowed), small)
    if limit == math.inf and request.certain:
        wanted = max(wanted, int((lowest < value_at(NEAR_ZERO)).sum()))
    if limit == math.inf and request.aim is Aim.EIGENSPACES:
        wanted = eigenspace_end(2 * np.sqrt(np.maximum(values, 0)), wanted)
    return wanted, wanted < allowed


def _tiny(space: Subspace) -> Array:
    return (space.sigmas < SMALL_SIGMA) & (space.values < 0.5)


def _good_as_zero_modes(space: Subspace, tolerance: float) -> Array:
    """The vectors that meet the tolerance as zero modes, even if pairing adds up their errors."""
    tiny, residuals = _tiny(space), np.hypot(space.sigmas, 2 * space.residuals) + 2 * space.errors
    return tiny & (residuals * max(tiny.sum(), 2) ** 0.5 < 0.7 * min(tolerance, SMALL_SIGMA))


def _targets(space: Subspace, wanted: int, request: Request, limit: float, slack: float) -> Array:
    """For each vector, the residual under H that is enough for the tolerance."""
    values, sigmas, tiny = space.values, space.sigmas, _tiny(space)
    # A pair's residual is about 2 / sigma times that of its chiral half.
    least = sigmas[sigmas >= SMALL_SIGMA].min(initial=1)
    targets = (
        request.tolerance
        / (3 + 2 * sigmas)
        * np.where(tiny, least / max(3, tiny.sum() ** 0.5), sigmas)
    )
    targets *= np.clip(sigmas / request.shift, 1, max(ROUGHEST / request.tolerance, 1))
    # Guards must only keep clear of the wanted values. The first must show its side of the limit.
    top = values[wanted - 1] if wanted else 0.0
    guards = values[wanted:]
    resting = _finest_gap(top) if request.aim is Aim.EIGENSPACES else slack * guards
    targets[wanted:] = np.maximum(CLEAR_OF_GAP * (guards - top), resting)
    if limit > 0:
        clearance = max(values[wanted] - limit, 0)
        sure = clearance / 2 if request.thorough else math.sqrt(clearance * limit) + limit / 10
        targets[wanted] = min(targets[wanted], max(sure, LIMIT_MARGIN))
    return np.maximum(targets, FINEST_RESIDUAL)


def _proof_targets(space: Subspace, wanted: int, request: Request, limit: float) -> Array:
    """For each vector, the residual under H that the aim needs, whatever the tolerance."""
    values, targets = space.values, np.full(len(space), np.inf)
    if not request.certain:
        return targets
    # No vector that is taken for a pair, or left over, may hide a zero mode.
    shares = np.where(np.arange(len(space)) <= wanted, CLEAR_OF_ZERO, CLEAR_OF_GAP)
    targets = np.where(_tiny(space), np.inf, shares * np.maximum(values, value_at(SMALL_SIGMA)))
    if limit < math.inf:
        clearance = max((values[wanted] - limit) / 2, _finest_gap(limit) / 4)
        targets[wanted] = min(targets[wanted], clearance)
    elif request.aim is Aim.EIGENSPACES:  # the vectors on both sides must resolve the last gap
        distances = np.append(values[wanted] - values[:wanted], values[wanted] - values[wanted - 1])
        resolving = np.maximum(CLEAR_OF_GAP * distances, _finest_gap(values[wanted]))
        targets[: wanted + 1] = np.minimum(targets[: wanted + 1], resolving)
    return targets


def _finest_gap(value: float) -> float:
    """The residual that tells a value from one whose modulus is higher by DEGENERATE."""
    return CLEAR_OF_GAP * DEGENERATE * math.sqrt(max(value, value_at(SMALL_SIGMA)))
