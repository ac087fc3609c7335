"""The settings that name an overlap operator in a report, and the memory that work on it needs."""

from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.runtime.memory import require_memory

SPINOR_BYTES = 12 * 16
WORK_SPINORS = 76  # links, multishift and Krylov vectors of one heavy column, as measured


def require_room(lattice: Lattice, spinors: float, deflate: int | None) -> None:
    """Refuse a lattice on which `spinors` work fields and `deflate` modes of Q do not fit."""
    modes = min(deflate or 0, 3 * lattice.volume)
    needed = max(spinors + modes, 3 * modes) * SPINOR_BYTES * lattice.local_volume
    require_memory(lattice.comm, needed, f"this run on a {format_dims(lattice.dims)} lattice")
    lattice.require_indexable()
