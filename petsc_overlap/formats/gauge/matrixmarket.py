"""Hopping matrices in Matrix Market's coordinate format.

SciPy's reader holds the whole matrix and knows neither UTF-16 nor Fortran's exponents.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from petsc_overlap.formats.links.header import Header
from petsc_overlap.formats.links.hopping import Entries, read_hopping_header
from petsc_overlap.formats.numbers import in_rows, read_numbers
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.text import decode_text

KIND = "matrix coordinate complex general"


def _banner(head: bytes) -> list[str]:
    return decode_text(head).lstrip().lstrip("%").partition("\n")[0].lower().split()


def recognises(head: bytes) -> bool:
    return _banner(head)[:1] == ["matrixmarket"]


def _entries(source: Source) -> Iterator[Entries]:
    chunks, start = read_numbers(source), np.empty(0)
    while len(start) < 3:
        if (chunk := next(chunks, None)) is None:
            raise InputError("the file is cut short before the matrix's size")
        start = np.concatenate([start, chunk])
    order, width, count = map(int, start[:3])
    if (start[:3] % 1).any() or count < 1 or not 0 < order == width <= 12 * LARGEST_EXTENT**4:
        size = " ".join(f"{number:g}" for number in start[:3])
        raise InputError(f"the size line '{size}' is not that of a square matrix with entries")
    for lines in in_rows(chain([start[3:]], chunks), 4, count, "entries that its header claims"):
        index = lines[:, :2]
        if (wrong := (index % 1 != 0) | (index < 1) | (index > order)).any():
            raise InputError(f"an entry has the index {index[wrong][0]:g}, not one of 1 to {order}")
        rows, columns = index.T.astype(int) - 1
        yield order, rows, columns, lines[:, 2] + 1j * lines[:, 3]


def read_header(source: Source, given: Dims | None) -> Header:
    kind = " ".join(_banner(source.head)[1:5])
    if kind != KIND:
        raise InputError(f"not a Wilson hopping matrix: it is {kind[:50]!r}, not {KIND!r}")
    return read_hopping_header("matrixmarket", _entries, source)
