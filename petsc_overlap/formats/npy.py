"""NumPy's .npy files of shape (T, Z, Y, X, ...), with any shape at a site."""

import io
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib import format as npy_format

from petsc_overlap.formats.records import load_fields, write_records
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.geometry import Lattice, site_numbers
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: str
    offset: int

    def load(self, path: PathLike, lattice: Lattice, values: Array, leading: int = 0) -> None:
        """Fill `values`, of shape (local sites, *site shape). Collective.

        So many `leading` axes of the site's shape stand before (T, Z, Y, X) in the file.
        """
        places, array = lattice.global_sites, np.moveaxis(values, 0, leading)
        if self.fortran_order:  # then the file holds the transpose, with t faster than x
            places = site_numbers(lattice.coordinates()[::-1], lattice.dims[::-1])
            array, leading = array.T, array.ndim - 1 - leading
        fields = (array[index] for index in np.ndindex(array.shape[:leading]))
        load_fields(lattice.comm, path, self.offset, self.dtype, places, fields)


def recognises(head: bytes) -> bool:
    return head.startswith(npy_format.MAGIC_PREFIX)


def describe(source: Source) -> StoredArray:
    """The array's header, checked against the file's size."""
    if not recognises(source.head):
        raise InputError("this is not a .npy file")
    stream = io.BytesIO(source.head)
    try:
        short = npy_format.read_magic(stream) == (1, 0)
        read = npy_format.read_array_header_1_0 if short else npy_format.read_array_header_2_0
        shape, fortran_order, dtype = read(stream)
    except Exception:  # NumPy lets the errors of Python's own parser through
        raise InputError("the .npy header is cut short or corrupt") from None
    if dtype.kind not in "fc":
        raise InputError(
            f"the array holds {dtype.name}, not real or complex floating-point numbers"
        )
    source.require_size(stream.tell() + math.prod(map(abs, shape)) * dtype.itemsize)
    return StoredArray(shape, fortran_order, dtype.str, stream.tell())


def write_array(path: PathLike, lattice: Lattice, values: Array) -> None:
    """Write each rank's `values`, of shape (local sites, *site shape), in double precision."""
    shape = (*lattice.dims[::-1], *values.shape[1:])
    stream, kind = io.BytesIO(), "<c16" if np.iscomplexobj(values) else "<f8"
    npy_format.write_array_header_1_0(
        stream, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    head = stream.getvalue()
    write_records(lattice.comm, path, values, lattice.global_sites, dtype="<f8", head=head)
