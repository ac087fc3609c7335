"""The twelve sources of a sequential propagator in HDF5, as the dataset `sources`.

Stored solutions belong to the very bits of their sources, which another number of ranks or another
CPU rounds differently. A later run therefore takes the sources from here, if they are its own to
within their error.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array, common_norm, norm

KIND, VERSION = "petsc-overlap sequential source", 1


def adopt_or_store(
    path: Path, lattice: Lattice, rows: Array, allowed: float, settings: Mapping[str, Any]
) -> float:
    """Replace `rows` by the stored ones if they differ by at most `allowed`, or else store them.

    Returns the norm of the change. A file that is missing or damaged is written anew. Collective.
    """
    with suppress(InputError), hdf5.Reader(lattice.comm, path, KIND, VERSION) as reader:
        stored = reader.spinors("sources", len(rows), lattice)
        changes = [norm(lattice.comm, old - new) for old, new in zip(stored, rows, strict=True)]
        if lattice.comm.bcast((change := common_norm(np.array(changes))) <= allowed):
            rows[:] = stored
            return change
    with hdf5.writing(path, lattice, KIND, VERSION, settings) as writer:
        writer.spinors("sources", rows)
    return 0.0
