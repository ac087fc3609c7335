"""The memory that low modes and their search need."""

import math

from petsc_overlap.costs.memory import mode_search_spinors, require_spinors
from petsc_overlap.lattice.geometry import Extent
from petsc_overlap.overlap_eigenpairs import dense
from petsc_overlap.overlap_eigenpairs.subspace import BLOCK
from petsc_overlap.runtime.errors import require_count
from petsc_overlap.runtime.memory import require_memory

GUARD_SHARE, LEAST_GUARDS = 0.25, 2  # further vectors, which open a gap above the wanted ones
LARGEST_SHARE = 0.25  # of a sector's dimension; beyond it dense algebra is cheaper


def block_size(count: int) -> int:
    return count + max(LEAST_GUARDS, math.ceil(GUARD_SHARE * count)) + (count > 4)


def needs_dense_algebra(extent: Extent, vectors: int) -> bool:
    return vectors > LARGEST_SHARE * min(extent.dimensions)


def require_room_for_modes(extent: Extent, count: int) -> None:
    """Refuse a count that the kernel does not have, or whose search cannot fit in memory."""
    require_count("the number of overlap modes", count, 1, sum(extent.dimensions))
    if needs_dense_algebra(extent, size := block_size(count)):
        require_dense_room(extent)
    else:
        require_mode_room(extent, count, mode_search_spinors(size, BLOCK))


def require_mode_room(extent: Extent, count: int, spinors: float) -> None:
    purpose = f"a set of {count} overlap modes on {extent.title}"
    require_spinors(extent, spinors, purpose)


def require_dense_room(extent: Extent) -> None:
    needed = dense.MATRICES * 16 * max(extent.dimensions) ** 2
    require_memory(extent.comm, needed, "the dense algebra for so many overlap modes")
