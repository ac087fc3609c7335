"""Sources and solutions as .npy files of shape (T, Z, Y, X, ...), whatever the rank count."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats import npy
from petsc_overlap.formats.source import PathLike, naming, open_source
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root, total
from petsc_overlap.runtime.vectors import Array, entries, vec_from

SPINOR_SHAPE = (4, 3)


def read_field(path: PathLike, lattice: Lattice, site_shapes: Sequence[Sequence[int]]) -> Array:
    """This rank's sites of an array that has one of `site_shapes` at each site. Collective."""

    def describe() -> npy.StoredArray:
        with open_source(path) as source:
            return npy.describe(source)

    with naming(path), np.errstate(all="ignore"):
        array = on_root(lattice.comm, describe)
        shapes = [(*lattice.dims[::-1], *shape) for shape in site_shapes]
        if array.shape not in shapes:
            raise InputError(
                f"the array has shape {array.shape}, and this lattice needs "
                f"(T, Z, Y, X, ...) = {' or '.join(map(str, shapes))}"
            )
        values = np.empty((lattice.local_volume, *array.shape[4:]), complex)
        array.load(path, lattice, values)
        if total(lattice.comm, int(not np.isfinite(values).all())):
            raise InputError("the array holds a NaN or an infinity")
    return values


@checked
def read_spinor(path: PathLike, lattice: Lattice) -> PETSc.Vec:
    """Read a spinor field from a .npy file.

    The call is collective.

    Parameters
    ----------
    path : str or os.PathLike
        A file with an array of shape (T, Z, Y, X, 4, 3).
    lattice : Lattice
        The lattice of the field, whose extents must be those of the array.

    Returns
    -------
    PETSc.Vec
        The spinor, distributed as `lattice` is.
    """
    lattice.require_indexable()
    return vec_from(read_field(path, lattice, [SPINOR_SHAPE]), lattice.comm)


@checked
def write_spinor(path: PathLike, lattice: Lattice, vec: PETSc.Vec) -> None:
    """Write a spinor field to a .npy file.

    The array is complex128 of shape (T, Z, Y, X, 4, 3), on any number of ranks. The call is
    collective.

    Parameters
    ----------
    path : str or os.PathLike
        The file to write.
    lattice : Lattice
        The lattice of the field.
    vec : PETSc.Vec
        The spinor.
    """
    npy.write_array(path, lattice, entries(vec).reshape(lattice.local_volume, *SPINOR_SHAPE))
