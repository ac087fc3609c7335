"""The search for the lowest modes: in chirality +1 first, and then for what it leaves in -1.

A block with more vectors than modes holds every copy of a degenerate eigenvalue. The second search
starts from new noise, in the complement of the partners that the first has found. So it finds the
zero modes of its chirality, and also any pair that the first has missed.

The chiralities share every eigenvalue but zero. So the index is the difference of their numbers of
vectors near zero, once both have shown that all their other vectors lie clear of these.
"""

from dataclasses import replace

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import gram
from petsc_overlap.overlap_eigenpairs.convergence import (
    LIMIT_MARGIN,
    Aim,
    Keep,
    Request,
    converge,
    value_at,
)
from petsc_overlap.overlap_eigenpairs.eigenpairs import NOT_COUNTED
from petsc_overlap.overlap_eigenpairs.pairing import SMALL_SIGMA, Mode, matched, plain_pair
from petsc_overlap.overlap_eigenpairs.room import LEAST_GUARDS
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.overlap_eigenpairs.subspace import Subspace
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign

MOST_ROUNDS = 6
PAIRING_TOLERANCE = 1e-8  # at which tiny pairs are told from zero modes of both chiralities


def search_modes(
    sign: Sign, request: Request, known: Array, resumed: bool, keep: Keep
) -> tuple[list[Mode], str | None]:
    """The modes, and the reason why they may be incomplete, if there is one.

    `known` rows of chirality +1 start the search, and may be accurate already. Unless they are the
    whole block of a `resumed` search, they could never find a mode that they lack, so noise joins.
    """
    upper = Subspace(Sector(sign, 0, first_draw=len(known)))
    if len(known):
        upper.extend(known, request.tolerance * SMALL_SIGMA)
    noise = LEAST_GUARDS if request.certain and not resumed else 0
    del known
    other_sector = Sector(sign, 1)
    for rounds_left in reversed(range(MOST_ROUNDS)):
        count, upper_shown = converge(
            upper, request, request.count, value_at(request.ceiling), keep, noise
        )
        noise = 0
        small = int((upper.sigmas[:count] < SMALL_SIGMA).sum())
        lower = Subspace(other_sector, upper.crossed[small:count] / upper.sigmas[small:count, None])
        limit = _second_limit(upper, count, request)
        found, lower_shown = converge(lower, request, lower.sector.dimension, limit)
        near = int((lower.sigmas[:found] < (2 if small else 1) * SMALL_SIGMA).sum())
        missed = found > near and request.thorough
        ambiguous = request.certain and small and near and request.tolerance > PAIRING_TOLERANCE
        if not (missed or ambiguous) or not rounds_left:
            break
        partners = lower.crossed[near:found] / lower.sigmas[near:found, None]
        new = np.linalg.norm(gram(sign.comm, partners, upper.vectors), axis=1) < 0.9
        upper.extend(partners[new])
        if ambiguous or not new.any():  # only more accurate vectors can decide
            finer = PAIRING_TOLERANCE if ambiguous else request.tolerance / 100
            request = replace(request, tolerance=finer, shift=np.inf)
    resolution = float(np.clip(request.tolerance / 10, 1e-10, 1e-5))
    modes = matched(
        sign, upper.vectors[:small], upper.crossed[:small], lower.vectors[:near], resolution
    )
    modes += [
        plain_pair(upper.values[i], upper.sigmas[i], upper.vectors[i], upper.crossed[i])
        for i in range(small, count)
    ]
    if not request.certain:
        return modes, NOT_COUNTED
    if missed or ambiguous:
        return modes, "the searches in the two chiralities do not agree on the low modes"
    if not (upper_shown and lower_shown):
        chirality = "-1" if upper_shown else "+1"
        return modes, f"the search in chirality {chirality} found no clear gap above its modes"
    return modes, None


def _second_limit(upper: Subspace, count: int, request: Request) -> float:
    """The value below which chirality -1 may hold only partners and zero modes."""
    if count < request.count:
        return value_at(request.ceiling)
    top = upper.values[count - 1]
    if request.aim is Aim.EIGENSPACES:
        top += (upper.values[min(count, len(upper) - 1)] - top) / 10
    else:  # further copies of the last eigenvalue are not wanted
        top -= LIMIT_MARGIN
    return float(max(top, value_at(2 * SMALL_SIGMA)) if request.certain else top)
