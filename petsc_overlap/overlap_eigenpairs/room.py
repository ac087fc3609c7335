"""The memory that low modes and their search need."""

import math

from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.overlap.problem import SPINOR_BYTES, WORK_SPINORS
from petsc_overlap.overlap_eigenpairs import dense
from petsc_overlap.overlap_eigenpairs.subspace import BLOCK
from petsc_overlap.runtime.errors import require_count
from petsc_overlap.runtime.memory import require_memory

GUARD_SHARE, LEAST_GUARDS = 0.25, 2  # further vectors, which open a gap above the wanted ones
LARGEST_SHARE = 0.25  # of a sector's dimension; beyond it dense algebra is cheaper
SPINORS_PER_VECTOR, SPINORS_PER_BLOCK_VECTOR = 2.3, 8


def block_size(count: int) -> int:
    return count + max(LEAST_GUARDS, math.ceil(GUARD_SHARE * count)) + (count > 4)


def needs_dense_algebra(lattice: Lattice, vectors: int) -> bool:
    return vectors > LARGEST_SHARE * 6 * lattice.volume


def admit_modes(lattice: Lattice, count: int) -> None:
    """Refuse a count that the lattice does not have, or whose search cannot fit in memory."""
    require_count("the number of overlap modes", count, 1, 12 * lattice.volume)
    if needs_dense_algebra(lattice, size := block_size(count)):
        require_dense_room(lattice)
    else:
        spinors = SPINORS_PER_VECTOR * size + SPINORS_PER_BLOCK_VECTOR * min(size, BLOCK)
        require_mode_room(lattice, count, spinors)


def require_mode_room(lattice: Lattice, count: int, spinors: float) -> None:
    needed = (WORK_SPINORS / 2 + spinors) * SPINOR_BYTES * lattice.local_volume
    purpose = f"a set of {count} overlap modes on a {format_dims(lattice.dims)} lattice"
    require_memory(lattice.comm, needed, purpose)


def require_dense_room(lattice: Lattice) -> None:
    needed = dense.MATRICES * 16 * (6 * lattice.volume) ** 2
    require_memory(lattice.comm, needed, "the dense algebra for so many overlap modes")
