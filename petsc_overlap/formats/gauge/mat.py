"""Sparse matrices in MATLAB files, as in the SuiteSparse collection. Rank 0 loads them whole.

A file of version 5 to 7 is a tree of tagged elements. SciPy's loadmat trusts the tags, so one
flipped bit can crash the process; here every length and type is checked. Version 7.3 is HDF5.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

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
DAMAGE = (ValueError, KeyError, TypeError, OSError, RuntimeError, struct.error, zlib.error)
# Its variable, and its shape, rows, column starts, and real and any imaginary parts.
Sparse = tuple[str, list[Array]]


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


def _sparse_arrays(data: memoryview, order: str, variable: str = "") -> Iterator[Sparse]:
    for kind, content in _elements(data, order):
        if kind != ARRAY or not content:
            continue
        array_class = struct.unpack_from(order + "I", content, 8)[0] % 256
        if array_class in (CELL, STRUCT, SPARSE):
            _, shape, (_, text), *parts = _elements(content, order)
            name = variable or bytes(text).decode("latin-1")
            if array_class == SPARSE:
                yield name, [np.frombuffer(part, order + DTYPES[c]) for c, part in (shape, *parts)]
            else:
                yield from _sparse_arrays(content, order, name)


def _sparse_groups(data: memoryview) -> list[Sparse]:
    import h5py

    found: list[Sparse] = []

    def visit(path: str, group: Any) -> None:
        if "MATLAB_sparse" in group.attrs and "data" in group:
            values, starts = group["data"][()], group["jc"][()].astype(int)
            parts = [values["real"], values["imag"]] if values.dtype.names else [values]
            shape = np.array([int(group.attrs["MATLAB_sparse"]), len(starts) - 1])
            found.append((path.split("/")[0], [shape, group["ir"][()].astype(int), starts, *parts]))

    with h5py.File(io.BytesIO(data), "r") as file:
        file.visititems(visit)
    return found


def _matrix(source: Source, name: str | None, complex_only: bool) -> list[Array]:
    if source.size_up_to(LARGEST_BYTES) == LARGEST_BYTES:
        raise InputError("a MATLAB file must be under 2 GiB; use Matrix Market")
    source.stream.seek(0)
    data = memoryview(source.stream.read())
    try:
        if source.head.startswith(b"MATLAB 7.3"):
            found = _sparse_groups(data)
        else:
            found = list(_sparse_arrays(data[HEADER_BYTES:], BYTE_ORDERS[source.head[126:128]]))
        found = [(n, m) for n, m in found if m[0].tolist() == [len(m[2]) - 1] * 2]
        square = [m for n, m in found if name in (None, n) and len(m) in (5, 4 + complex_only)]
        if len(square) == 1:
            _, rows, starts, *parts = square[0]
            if starts[0] or (starts[1:] < starts[:-1]).any() or starts.dtype.kind == "f":
                raise ValueError
            rows, *parts = (part[: starts[-1]].reshape(starts[-1]) for part in (rows, *parts))
            if not ((rows >= 0) & (rows < len(starts) - 1)).all():
                raise ValueError
            return [rows, starts, *parts]
    except (*DAMAGE, IndexError):
        raise InputError("the MATLAB file is cut short or corrupt") from None
    if complex_only:
        raise InputError("not a Wilson hopping matrix: one square complex sparse matrix is needed")
    names = ", ".join(n for n, _ in found) or "none"
    raise InputError(
        f"one square sparse matrix is needed, by its name if there are several; it has {names}"
    )


def entries(
    source: Source, name: str | None = None, complex_only: bool = False
) -> Iterator[Entries]:
    rows, starts, *parts = _matrix(source, name, complex_only)
    if not np.isfinite(parts).all():
        raise InputError("the matrix holds a NaN or an infinity")
    for first in range(0, max(len(rows), 1), CHUNK_ENTRIES):
        chunk = np.arange(first, min(first + CHUNK_ENTRIES, len(rows)))
        columns = np.searchsorted(starts, chunk, side="right") - 1
        values = sum(
            unit * part[chunk].astype(complex) for unit, part in zip((1, 1j), parts, strict=False)
        )
        yield len(starts) - 1, rows[chunk].astype(int), columns, np.asarray(values)


def read_header(source: Source, given: Dims | None) -> Header:
    return read_hopping_header("mat", partial(entries, complex_only=True), source)
