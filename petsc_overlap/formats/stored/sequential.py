"""A folder of sequential propagators: sequential-HASH.h5, and its twelve sources in source-HASH.h5.

Stored solutions belong to the very bits of their sources, which another number of ranks or another
CPU rounds differently. A later run therefore takes over stored sources that are its own to within
their error.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array, common_norm, norm

KIND, VERSION = "petsc-overlap sequential source", 1


def sequential_file(
    folder: Path, lattice: Lattice, identity: Mapping[str, Any], rows: Array, allowed: float
) -> tuple[Path, float]:
    """The file for the solutions of `rows`, and the norm by which the rows were changed in place.

    They become stored sources with the same `identity`, if any lie within `allowed` of them.
    Otherwise they are stored themselves. Collective.
    """
    comm, size, name = lattice.comm, norm(lattice.comm, rows), _hash(lattice, rows)
    own = folder / f"source-{name}.h5"
    for path in on_root(comm, lambda: sorted(folder.glob("source-*.h5"), key=own.__ne__)):
        # A damaged file is passed over, and is written anew by the run that needs it.
        with suppress(InputError), hdf5.Reader(comm, path, KIND, VERSION) as reader:
            is_near = abs(reader.settings["norm"] - size) <= allowed
            if not comm.bcast(is_near and not hdf5.difference(reader.settings, identity)):
                continue
            stored = reader.spinors("sources", len(rows), lattice)
            changes = [norm(comm, old - new) for old, new in zip(stored, rows, strict=True)]
            if comm.bcast((change := common_norm(np.array(changes))) <= allowed):
                rows[:] = stored
                return folder / f"sequential-{_hash(lattice, rows)}.h5", change
    with hdf5.writing(own, lattice, KIND, VERSION, {**identity, "norm": size}) as writer:
        writer.spinors("sources", rows)
    return folder / f"sequential-{name}.h5", 0.0


def _hash(lattice: Lattice, rows: Array) -> str:
    return fingerprint(lattice, np.ascontiguousarray(rows.T).reshape(lattice.local_volume, -1))
