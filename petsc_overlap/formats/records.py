"""Files as arrays of equal records, of which each rank reads its own and rank 0 writes all."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from petsc_overlap.formats.output import CHUNK_BYTES, require_read_back, whole_file, writing_to
from petsc_overlap.formats.source import PathLike, Source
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

    def chunks(self, places: Array) -> Iterator[tuple[Array, list[tuple[int, slice]]]]:
        """Items in the file's order, with the byte and the slice of each unbroken run."""
        order = np.argsort(places, kind="stable")
        step = max(1, CHUNK_BYTES // self.record_bytes)
        for start in range(0, len(order), step):
            items = order[start : start + step]
            wanted = places[items]
            edges = [0, *map(int, np.flatnonzero(np.diff(wanted) != 1) + 1), len(items)]
            yield items, [(self.start_of(wanted[a]), slice(a, b)) for a, b in pairwise(edges)]

    def read(self, source: Source, places: Array) -> Iterator[tuple[Array, Array]]:
        """Chunks of items and their records, one a row, in the file's byte order."""
        size = self.record_bytes
        for items, runs in self.chunks(places):
            data = b"".join(source.read(byte, (run.stop - run.start) * size) for byte, run in runs)
            yield items, np.frombuffer(data, self.dtype).reshape(len(items), self.length)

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
    """Write a file of `head`, every rank's complex `values`, and `tail`. Collective."""
    records = Records(len(head), dtype, 2 * values[0].size)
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
