"""Gauge fields as NumPy's .npy files of shape (T, Z, Y, X, 4, 3, 3), or direction first."""

from functools import partial

import numpy as np

from petsc_overlap.formats import npy
from petsc_overlap.formats.links.binary import SU2_REFUSAL
from petsc_overlap.formats.links.header import Header, checked_dims
from petsc_overlap.formats.records import Records
from petsc_overlap.formats.source import PathLike, Source, open_source
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, site_numbers
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import together
from petsc_overlap.runtime.vectors import Array

recognises = npy.recognises


OURS, DIRECTION_FIRST = "npy", "npy_direction_first"


def _load_direction_first(
    array: npy.StoredArray, path: PathLike, lattice: Lattice, links: Array
) -> None:
    with together(lattice.comm), open_source(path) as source:
        if array.fortran_order:  # then it is the transpose: (3, 3, X, Y, Z, T, 4)
            places = site_numbers(lattice.coordinates()[::-1], lattice.dims[::-1])
            records = Records(array.offset, array.dtype, 4)
            for number, (column, row) in enumerate(np.ndindex(3, 3)):
                for sites, chunk in records.read(source, places + number * lattice.volume):
                    links[sites, :, row, column] = chunk
            return
        records = Records(array.offset, array.dtype, 9)
        for mu in range(4):
            for sites, chunk in records.read(source, lattice.global_sites + mu * lattice.volume):
                links[sites, mu] = chunk.reshape(-1, 3, 3)


def read_headers(source: Source) -> list[Header]:
    """The readings that the shape allows: ours, and (4, T, Z, Y, X, 3, 3)."""
    array = npy.describe(source)
    shape, precision = array.shape, 64 if np.finfo(np.dtype(array.dtype)).bits >= 64 else 32
    headers = []
    if shape[4:] == (4, 3, 3):
        headers.append(Header(OURS, checked_dims(shape[3::-1]), precision, array.load))
    if shape[:1] == (4,) and shape[5:] == (3, 3):
        load = partial(_load_direction_first, array)
        headers.append(Header(DIRECTION_FIRST, checked_dims(shape[4:0:-1]), precision, load))
    if not headers:
        wrong = f"the array has shape {shape}, not (T, Z, Y, X, 4, 3, 3) or (4, T, Z, Y, X, 3, 3)"
        raise InputError(SU2_REFUSAL if shape[5:] == (2, 2) else wrong)
    return headers


def write(gauge: GaugeField, path: PathLike) -> None:
    npy.write_array(path, gauge.lattice, gauge.links)
