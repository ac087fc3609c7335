"""Files as arrays of equal records, which rank 0 reads and writes in contiguous chunks.

A rank's own records are scattered, and a parallel file system is slow on small pieces.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from petsc_overlap.formats.output import CHUNK_BYTES, require_read_back, whole_file, writing_to
from petsc_overlap.formats.source import PathLike, open_source, reading
from petsc_overlap.runtime.ranks import Comm, together
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class Records:
    """Records of `length` numbers of type `dtype`, which start at byte `offset` of a file.

    The methods take `places`: for each of the rank's items, the number of its record.
    """

    offset: int
    dtype: str
    length: int

    @property
    def record_bytes(self) -> int:
        return self.length * np.dtype(self.dtype).itemsize

    def start_of(self, place: int) -> int:
        return self.offset + int(place) * self.record_bytes

    def read(self, file: "SharedFile", places: Array) -> Iterator[tuple[Array, Array]]:
        """Chunks of items and their records, one a row, in the file's byte order. Collective."""
        size, count = self.record_bytes, file.comm.size * len(places)
        edges = [*range(0, count, max(1, CHUNK_BYTES // size)), count]

        def fetch(start: int, stop: int) -> Array:
            data = file.read(self.start_of(start), (stop - start) * size)
            return np.frombuffer(data, np.uint8).reshape(-1, size)  # MPI would swap the bytes

        for items, rows in deal(file.comm, places, pairwise(edges), fetch):
            yield items, rows.view(self.dtype)

    def funnel(
        self,
        comm: Comm,
        places: Array,
        encoded: Callable[[Array], Array],
        put: Callable[[memoryview], object],
    ) -> None:
        """Call `put` on rank 0 with all ranks' records in order, a chunk at a time. Collective."""
        order = np.argsort(places, kind="stable")
        count, step = comm.size * len(places), max(1, CHUNK_BYTES // self.record_bytes)
        starts = range(0, count, step)
        cuts = np.searchsorted(places[order], [*starts, count])
        for start, (first, last) in zip(starts, pairwise(cuts), strict=True):
            items = order[first:last]
            own = (places[items] - start, encoded(items)) if len(items) else None
            shares = comm.gather(own) if comm.size > 1 else [own]
            with together(comm):
                if shares:
                    chunk = np.empty((min(step, count - start), self.length), self.dtype)
                    for rows, records in filter(None, shares):
                        chunk[rows] = records
                    put(chunk.view(np.uint8).ravel().data)


class SharedFile:
    """An input that rank 0 reads for all ranks. Entering it is collective."""

    def __init__(self, comm: Comm, path: PathLike) -> None:
        self.comm, self._path, self._stack = comm, path, ExitStack()

    def __enter__(self) -> "SharedFile":
        with together(self.comm):
            if self.comm.rank == 0:
                self._source = self._stack.enter_context(open_source(self._path))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def read(self, offset: int, count: int) -> bytes:
        """On rank 0."""
        with reading():
            return self._source.read(offset, count)


def load_fields(
    comm: Comm, path: PathLike, offset: int, dtype: str, places: Array, fields: Iterable[Array]
) -> None:
    """Fill `fields`, which follow one another in the file. Each has a row for each place."""
    with SharedFile(comm, path) as file:
        for field in fields:
            records = Records(offset, dtype, field[0].size)
            for items, chunk in records.read(file, places):
                field[items] = chunk.reshape(-1, *field.shape[1:])
            offset = records.start_of(comm.size * len(places))


def deal(
    comm: Comm,
    places: Array,
    spans: Iterable[tuple[int, int]],
    fetch: Callable[[int, int], Array],
) -> Iterator[tuple[Array, Array]]:
    """This rank's items and their rows, from the spans of places that rank 0 fetches in turn.

    Every rank must run it to its end.
    """
    order = np.argsort(places, kind="stable")
    rising = places[order]
    for start, stop in spans:
        first, last = np.searchsorted(rising, (start, stop))
        wanted = comm.gather(rising[first:last] - start if last > first else None)
        shares: list[Any] | None = None
        with together(comm):
            if wanted:
                chunk = fetch(start, stop)
                shares = [None if rows is None else chunk[rows] for rows in wanted]
                own_share, shares[0] = shares[0], None  # spares rank 0 two copies
        share = comm.scatter(shares)
        if last > first:
            yield order[first:last], own_share if wanted else share


def encode(values: Array, dtype: str) -> Array:
    """Complex values as records of (re, im) pairs, one for each entry of the first axis."""
    return np.ascontiguousarray(values).view(float).astype(dtype).reshape(len(values), -1)


def write_records(
    comm: Comm,
    path: PathLike,
    values: Array,
    places: Array,
    *,
    dtype: str,
    head: bytes,
    tail: bytes = b"",
) -> None:
    """Write a file of `head`, every rank's `values`, and `tail`. Collective."""
    records = Records(len(head), dtype, (1 + np.iscomplexobj(values)) * values[0].size)
    write_encoded(
        comm, path, records, places, lambda items: encode(values[items], dtype), head, tail
    )


def write_encoded(
    comm: Comm,
    path: PathLike,
    records: Records,
    places: Array,
    encoded: Callable[[Array], Array],
    head: bytes,
    tail: bytes = b"",
) -> None:
    """The same for any records: `encoded` gives those of some of the rank's items, one a row."""
    length = checksum = 0

    def put(data: bytes | memoryview) -> None:
        nonlocal length, checksum
        with writing_to(path):
            stream.write(data)
        length, checksum = length + len(data), zlib.crc32(data, checksum)

    with whole_file(comm, path) as temporary:
        with ExitStack() as stack:
            with together(comm), writing_to(path):
                if comm.rank == 0:
                    stream = stack.enter_context(open(temporary, "r+b"))
                    put(head)
            records.funnel(comm, places, encoded, put)
            if comm.rank == 0:
                put(tail)
        if comm.rank == 0:
            require_read_back(temporary, [(0, length, checksum)])
