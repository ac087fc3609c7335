"""Hopping matrices in MATLAB 5 files, as in the SuiteSparse collection. Rank 0 loads them whole.

The file is a tree of tagged elements. SciPy's loadmat trusts the tags, so one flipped bit can
crash the process; here every length and type is checked.
"""

import struct
import zlib
from collections.abc import Iterator

import numpy as np

from petsc_overlap.formats.links.header import Header
from petsc_overlap.formats.links.hopping import Entries, read_hopping_header
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

HEADER_BYTES = 128
LARGEST_BYTES = 2**31
CHUNK_ENTRIES = 2**15
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
ARRAY, COMPRESSED = 14, 15  # the types of elements that hold others
CELL, STRUCT, SPARSE = 1, 2, 5  # classes of arrays


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element in `data`, unpacked."""
    while data:
        kind, length = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + length + (0 if kind == COMPRESSED else -length % 8)
        if kind >> 16:  # four bytes or fewer share the tag
            (length, kind), start, end = divmod(kind, 2**16), 4, 8
        content, data = data[start:end][:length], data[end:]
        if len(content) < length:
            raise ValueError
        if kind == COMPRESSED:
            yield from _elements(_unpacked(content, order), order)
        else:
            yield kind, content


def _unpacked(content: memoryview, order: str) -> memoryview:
    """A compressed element, unpacked no further than its own tag says."""
    _, length = struct.unpack(order + "II", zlib.decompressobj().decompress(content[:4096], 8))
    unpacker = zlib.decompressobj()
    data = unpacker.decompress(content, min(length + 16, LARGEST_BYTES))
    if not unpacker.eof:
        raise ValueError
    return memoryview(data)


def _sparse_arrays(data: memoryview, order: str) -> Iterator[list[Array]]:
    """The shape, rows, column starts, and real and imaginary parts of each sparse matrix."""
    for kind, content in _elements(data, order):
        if kind != ARRAY or not content:
            continue
        array_class = struct.unpack_from(order + "I", content, 8)[0] % 256
        if array_class in (CELL, STRUCT):
            yield from _sparse_arrays(content, order)
        elif array_class == SPARSE:
            _, shape, _, *parts = _elements(content, order)
            yield [np.frombuffer(part, order + DTYPES[code]) for code, part in (shape, *parts)]


def _matrix(source: Source) -> list[Array]:
    if source.size_up_to(LARGEST_BYTES) == LARGEST_BYTES:
        raise InputError("a MATLAB file must be under 2 GiB; use Matrix Market")
    source.stream.seek(0)
    data = memoryview(source.stream.read())
    try:
        matrices = list(_sparse_arrays(data[HEADER_BYTES:], BYTE_ORDERS[source.head[126:128]]))
        square = [m for m in matrices if len(m) == 5 and m[0].tolist() == [len(m[2]) - 1] * 2]
        if len(square) == 1:
            _, rows, starts, *parts = square[0]
            if starts[0] or (starts[1:] < starts[:-1]).any() or starts.dtype.kind == "f":
                raise ValueError
            rows, *parts = (part[: starts[-1]].reshape(starts[-1]) for part in (rows, *parts))
            if not ((rows >= 0) & (rows < len(starts) - 1)).all():
                raise ValueError
            return [rows, starts, *parts]
    except (ValueError, KeyError, RecursionError, struct.error, zlib.error):
        raise InputError("the MATLAB file is cut short or corrupt") from None
    raise InputError("not a Wilson hopping matrix: one square complex sparse matrix is needed")


def _entries(source: Source) -> Iterator[Entries]:
    rows, starts, real, imaginary = _matrix(source)
    if not (np.isfinite(real).all() and np.isfinite(imaginary).all()):
        raise InputError("the matrix holds a NaN or an infinity")
    for first in range(0, len(rows), CHUNK_ENTRIES):
        chunk = np.arange(first, min(first + CHUNK_ENTRIES, len(rows)))
        columns = np.searchsorted(starts, chunk, side="right") - 1
        values = real[chunk] + 1j * imaginary[chunk].astype(float)
        yield len(starts) - 1, rows[chunk].astype(int), columns, values


def read_header(source: Source, given: Dims | None) -> Header:
    if source.head.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB 7.3 files are not read; save the matrix with -v7")
    return read_hopping_header("mat", _entries, source)
