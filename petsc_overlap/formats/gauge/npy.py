"""Gauge fields as NumPy's .npy files of shape (T, Z, Y, X, 4, 3, 3), or direction first."""

from dataclasses import replace
from functools import partial

import numpy as np

from petsc_overlap.formats import npy
from petsc_overlap.formats.links.binary import SU2_REFUSAL
from petsc_overlap.formats.links.header import Header, Loader, checked_dims
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.errors import InputError

recognises = npy.recognises


OURS, DIRECTION_FIRST = "npy", "npy_direction_first"


def _joined_parities(array: npy.StoredArray) -> npy.StoredArray:
    """An array with the site axes (2, T, Z, Y, X / 2), as PyQUDA's, with (T, Z, Y, X) instead."""
    shape = array.shape
    if len(shape) == 8 and not array.fortran_order and shape[6:] == (3, 3):
        if shape[:2] == (4, 2) and not any(extent % 2 for extent in shape[2:5]):
            return replace(array, shape=(4, *shape[2:5], 2 * shape[5], 3, 3))
        if (shape[0], shape[5]) == (2, 4) and not any(extent % 2 for extent in shape[1:4]):
            return replace(array, shape=(*shape[1:4], 2 * shape[4], 4, 3, 3))
    return array


def read_headers(source: Source) -> list[Header]:
    """The readings that the shape allows: ours, and (4, T, Z, Y, X, 3, 3)."""
    described = npy.describe(source)
    array = _joined_parities(described)
    shape, precision = array.shape, 64 if np.finfo(np.dtype(array.dtype)).bits >= 64 else 32
    even_odd = array is not described

    def header(name: str, extents: Dims, load: Loader) -> Header:
        order = Order(direction_first=name == DIRECTION_FIRST, even_odd=even_odd)
        dims = checked_dims(extents[::-1])
        return Header(name, dims, precision, load, order=order, shaped=True, marks_direction=True)

    headers = []
    if shape[4:] == (4, 3, 3) and not (even_odd and described.shape[0] == 4):
        headers.append(header(OURS, shape[:4], array.load))
    if shape[:1] == described.shape[:1] == (4,) and shape[5:] == (3, 3):
        headers.append(header(DIRECTION_FIRST, shape[1:5], partial(array.load, leading=1)))
    if not headers:
        wrong = f"the array has shape {shape}, not (T, Z, Y, X, 4, 3, 3) or (4, T, Z, Y, X, 3, 3)"
        raise InputError(SU2_REFUSAL if shape[5:] == (2, 2) else wrong)
    return headers


def write(gauge: GaugeField, path: PathLike) -> None:
    npy.write_array(path, gauge.lattice, gauge.links)
