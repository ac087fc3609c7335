"""Sparse matrices, such as hopping matrices, in Matrix Market's coordinate format.

SciPy's reader holds the whole matrix and knows neither UTF-16 nor Fortran's exponents.
"""

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from petsc_overlap.formats.links.header import Header, checked_dims
from petsc_overlap.formats.links.hopping import Entries, read_hopping_header
from petsc_overlap.formats.links.survey import require_finite
from petsc_overlap.formats.numbers import in_rows, read_numbers
from petsc_overlap.formats.records import Records, write_encoded
from petsc_overlap.formats.source import PathLike, Source, naming
from petsc_overlap.lattice.boundary import Boundary, boundary_text
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims, format_dims, site_numbers
from petsc_overlap.lattice.hopping import entries_per_row, hopping_rows
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.text import decode_text
from petsc_overlap.runtime.vectors import Array

KIND = "matrix coordinate complex general"
NUMBERS_BY_FIELD = {"pattern": 0, "integer": 1, "real": 1, "complex": 2}
SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")
VERSION = 1  # of the comment by which our own files state their extents, and our gamma basis
OWN_COMMENT = re.compile(
    r"petsc-overlap hopping matrix, version (\d{1,9}), extents " + "x".join([r"(\d{1,9})"] * 4)
)


def _banner(head: bytes) -> list[str]:
    return decode_text(head).lstrip().lstrip("%").partition("\n")[0].lower().split()


def recognises(head: bytes) -> bool:
    return _banner(head)[:1] == ["matrixmarket"]


def entries(source: Source) -> Iterator[Entries]:
    *kind, field, symmetry = words = (_banner(source.head) + 4 * [""])[1:5]
    if kind != KIND.split()[:2] or field not in NUMBERS_BY_FIELD or symmetry not in SYMMETRIES:
        raise InputError(f"not a sparse matrix in coordinate form: it is {' '.join(words)[:50]!r}")
    chunks, start = read_numbers(source), np.empty(0)
    while len(start) < 3:
        if (chunk := next(chunks, None)) is None:
            raise InputError("the file is cut short before the matrix's size")
        start = np.concatenate([start, chunk])
    order, width, count = map(int, start[:3])
    if (start[:3] % 1).any() or count < 1 or not 0 < order == width <= 12 * LARGEST_EXTENT**4:
        size = " ".join(f"{number:g}" for number in start[:3])
        raise InputError(f"the size line '{size}' is not that of a square matrix with entries")
    numbers, claimed = 2 + NUMBERS_BY_FIELD[field], "entries that its header claims"
    for lines in in_rows(chain([start[3:]], chunks), numbers, count, claimed):
        index = lines[:, :2]
        if (wrong := (index % 1 != 0) | (index < 1) | (index > order)).any():
            raise InputError(f"an entry has the index {index[wrong][0]:g}, not one of 1 to {order}")
        rows, columns = index.T.astype(int) - 1
        values = lines[:, 2:] @ np.array([1, 1j])[: numbers - 2] + (field == "pattern")
        yield order, rows, columns, values
        if symmetry != "general":  # the file holds one triangle
            off = rows != columns
            mirrored = values[off].conj() if symmetry == "hermitian" else values[off]
            yield order, columns[off], rows[off], -mirrored if "skew" in symmetry else mirrored


def read_header(source: Source, given: Dims | None) -> Header:
    kind = " ".join(_banner(source.head)[1:5])
    if kind != KIND:
        raise InputError(f"not a Wilson hopping matrix: it is {kind[:50]!r}, not {KIND!r}")
    own = OWN_COMMENT.search(decode_text(source.head))
    if own and int(own[1]) > VERSION:
        raise InputError(f"format version {own[1]} needs a newer petsc-overlap")
    dims = checked_dims(tuple(map(int, own.groups()[1:]))) if own else None
    return read_hopping_header("matrixmarket", entries, source, dims)


@checked
def write_hopping_matrix(gauge: GaugeField, path: PathLike, *, bc: Boundary = "periodic") -> None:
    """Write the hopping matrix D_W of M = 1 - kappa D_W as a Matrix Market file.

    Rows and columns are in the order of 12 site + 3 spin + colour, and the sites run with x
    fastest. The bytes do not depend on the number of ranks. The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    path : str or os.PathLike
        The file to write.
    bc : str or sequence of four float, optional
        The fermions' boundary condition: "periodic" or "antiperiodic" in time, or four phases
        (x, y, z, t) in units of pi. Default: "periodic".
    """
    require_plain_name(path)
    with naming(path):
        require_finite(gauge)
    lattice = gauge.lattice
    order, per_row = 12 * lattice.volume, entries_per_row(lattice.dims)
    head = (
        f"%%MatrixMarket {KIND}\n"
        f"% petsc-overlap hopping matrix, version {VERSION}, extents {format_dims(lattice.dims)}\n"
        f"% D_W, {boundary_text(bc)}; index 12 site + 3 spin + colour, with x fastest\n"
        f"{order} {order} {order * per_row}\n"
    ).encode()
    # Lines of one length make each site a record.
    line = f"%-{len(str(order))}d " * 2 + "%24.16e %24.16e\n"

    def text(sites: Array) -> Array:
        columns, values = hopping_rows(gauge, bc, sites, partial(site_numbers, dims=lattice.dims))
        rows = 12 * lattice.global_sites[sites, None, None] + np.arange(12)[:, None]
        table = np.stack(np.broadcast_arrays(rows + 1, columns + 1, values.real, values.imag), -1)
        lines = line * columns.size % tuple(table.ravel().tolist())
        return np.frombuffer(lines.encode(), np.uint8).reshape(len(sites), -1)

    records = Records(len(head), "u1", 12 * per_row * len(line % (1, 1, 0, 0)))
    write_encoded(lattice.comm, path, records, lattice.global_sites, text, head)


def require_plain_name(path: PathLike) -> None:
    """Other readers go by the suffix, and would try to unpack the text."""
    if os.fspath(path).endswith((".gz", ".bz2")):
        raise InputError(f"{path}: the matrix is written as plain text; compress it afterwards")
