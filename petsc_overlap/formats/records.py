"""Files as arrays of equal records, of which each rank reads and writes only its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from petsc_overlap.formats.output import whole_file
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array

CHUNK_BYTES = 2**20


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
    with whole_file(comm, path) as temporary, open(temporary, "r+b") as stream:
        if comm.rank == 0:
            stream.write(head)
            stream.seek(records.start_of(comm.size * len(places)))
            stream.write(tail)
        for items, runs in records.chunks(places):
            chunk = encoded(items)
            for byte, run in runs:
                stream.seek(byte)
                stream.write(chunk[run].tobytes())
