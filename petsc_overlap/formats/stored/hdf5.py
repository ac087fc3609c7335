"""What our HDF5 formats share: a name and version, JSON settings, and spinors.

Only rank 0 touches a file, in contiguous chunks that it gathers or scatters. So a serial HDF5
library will do, and it does not matter what the other nodes see. The library only sees files that
Python has opened. So it takes no locks, which many cluster file systems lack, and it never meets a
full disk, which it does not survive.
"""

import errno
import io
import itertools
import json
import os
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from petsc_overlap.formats.output import (
    CHUNK_BYTES,
    NOT_READ_BACK,
    require_read_back,
    whole_file,
    writing_to,
)
from petsc_overlap.formats.records import Records, deal
from petsc_overlap.formats.source import naming, open_source
from petsc_overlap.formats.stored.identity import LATER_TERMS as LATER_TERMS
from petsc_overlap.formats.stored.identity import difference as difference
from petsc_overlap.formats.stored.rivals import Contest
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root, together
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError)
NEWER = "needs a newer petsc-overlap"
# Added to the version if the kernel has a clover term, and twice if it is not Hermitian, so that a
# release which would take the file for a plain Wilson kernel's refuses it.
KERNEL_OFFSET, MOST_OFFSETS = 100, 3
Answer = TypeVar("Answer")


class _PatientFile(io.FileIO):
    """Keeps the first failure to write for later, and lets the library finish."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            _write_all(self.fileno(), view, self.tell())
        except OSError as error:
            self.failure = self.failure or error
        self.seek(len(view), os.SEEK_CUR)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _write_all(descriptor: int, data: memoryview, offset: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


class Writer:
    """Collective writes. `file` and `stream` are the open file on rank 0, and None elsewhere."""

    def __init__(self, path: Path, file: Any, stream: Any, lattice: Lattice) -> None:
        self._path, self._file, self._stream, self._lattice = path, file, stream, lattice
        self._datasets: dict[str, tuple[Records, tuple[int, ...]]] = {}
        self._arrays: dict[str, Array] = {}
        self._stretches: list[tuple[int, int, int]] = []

    def array(self, name: str, values: Array) -> None:
        if self._file is not None:
            self._file[name] = self._arrays[name] = values

    def reserve(self, name: str, leading: tuple[int, ...], spins: int = 4) -> None:
        """Make a dataset of shape (*leading, T, Z, Y, X, spins, 3)."""
        import h5py

        offset = 0
        if self._file is not None:
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            shape = (*leading, *self._lattice.dims[::-1], spins, 3)
            offset = self._file.create_dataset(name, shape, "<c16", dcpl=layout).id.get_offset()
        self._datasets[name] = Records(offset, "<c16", 3 * spins), leading

    def spinor(self, name: str, index: tuple[int, ...], local: Array) -> None:
        lattice, (records, leading) = self._lattice, self._datasets[name]
        first = lattice.volume * int(np.ravel_multi_index(index, leading)) if index else 0
        start, length, checksum = records.start_of(first), 0, 0

        def put(data: memoryview) -> None:
            nonlocal length, checksum
            with writing_to(self._path):
                _write_all(self._stream.fileno(), data, start + length)
            length, checksum = length + len(data), zlib.crc32(data, checksum)

        values = local.reshape(lattice.local_volume, -1)
        records.funnel(lattice.comm, lattice.global_sites, values.__getitem__, put)
        self._stretches.append((start, length, checksum))

    def spinors(self, name: str, rows: Array | list[Array], spins: int = 4) -> None:
        self.reserve(name, (len(rows),), spins)
        for index, row in enumerate(rows):
            self.spinor(name, (index,), row)

    def read_back(self, written: Path, attributes: Mapping[str, object]) -> None:
        """On rank 0, raise OSError unless the closed file holds all that it was given."""
        import h5py

        require_read_back(written, self._stretches)
        offsets = {name: records.offset for name, (records, _) in self._datasets.items()}
        try:
            with open(written, "rb") as stream, h5py.File(stream, "r") as file:
                same = (
                    dict(file.attrs) == attributes
                    and all(file[name].id.get_offset() == at for name, at in offsets.items())
                    and all(
                        np.array_equal(file[name][()], values, equal_nan=True)
                        for name, values in self._arrays.items()
                    )
                )
        except DAMAGE:
            same = False
        if not same:
            raise OSError(NOT_READ_BACK)


@contextmanager
def writing(
    path: Path,
    lattice: Lattice,
    kind: str,
    version: int,
    settings: Mapping[str, object],
    contest: Contest | None = None,
) -> Iterator[Writer]:
    """The file is read back before it gets its name, which a `contest` may deny it. Collective."""
    import h5py

    comm, text = lattice.comm, json.dumps(plain(settings))
    version += KERNEL_OFFSET * (bool(settings.get("wilson_csw")) + 2 * (not is_hermitian(settings)))
    attributes = {"format": kind, "format_version": version, "settings": text}
    attributes["settings_crc32"] = zlib.crc32(text.encode())
    file = stream = None
    with whole_file(comm, path, contest.publish if contest else None) as temporary:
        with ExitStack() as stack:
            with together(comm), writing_to(path):
                if comm.rank == 0:
                    stream = stack.enter_context(_PatientFile(temporary, "r+"))
                    # The structure of this version of HDF5 has checksums.
                    file = stack.enter_context(h5py.File(stream, "w", libver="v108"))
                    file.attrs.update(attributes)
            yield (writer := Writer(path, file, stream, lattice))
            if stream is not None and file is not None:
                file.close()
                os.fsync(stream.fileno())
                if stream.failure:
                    raise stream.failure
        if comm.rank == 0:
            writer.read_back(temporary, attributes)


class Reader:
    """A file and its `settings`. Every method is collective, and fails on all ranks alike.

    Rank 0 keeps the file open until `close`, so it is still read after another job has replaced
    it. NFS is the exception: there the reading may then fail.
    """

    def __init__(self, comm: Comm, path: Path, kind: str, newest_version: int) -> None:
        self.path, self._comm, self._kind = path, comm, kind
        self._descriptors: list[int] = []
        self.close = weakref.finalize(self, _close_all, self._descriptors)

        def hold() -> None:
            with naming(path), open_source(path) as source:
                self._descriptors.append(os.dup(source.stream.fileno()))

        def settings(file: Any) -> dict[str, Any]:
            if file.attrs.get("format") != kind:
                raise InputError(f"not a file of the format '{kind}'")
            version = file.attrs["format_version"]
            offsets, own = divmod(version - 1, KERNEL_OFFSET)
            if version > newest_version and (offsets > MOST_OFFSETS or own >= newest_version):
                raise InputError(f"format version {version} {NEWER}")
            text = file.attrs["settings"]
            if file.attrs.get("settings_crc32", crc := zlib.crc32(text.encode())) != crc:
                raise InputError("its settings are damaged")
            return dict(json.loads(text))

        on_root(comm, hold)
        try:
            self.settings = self.ask(settings)
        except InputError:
            self.close()
            raise

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def ask(self, question: Callable[[Any], Answer]) -> Answer:
        """What `question` finds in the h5py file."""

        def answer() -> Answer:
            with self._failures(), self._opened() as file:
                return question(file)

        return on_root(self._comm, answer)

    def spinor(self, name: str, index: tuple[int, ...], lattice: Lattice, spins: int = 4) -> Array:
        """This rank's part of dataset[index], flat."""
        return self._scatter(name, [index], lattice, spins)[0]

    def spinors(self, name: str, count: int, lattice: Lattice, spins: int = 4) -> Array:
        """This rank's part of the first `count` entries, one a row."""
        return self._scatter(name, [(row,) for row in range(count)], lattice, spins)

    def _scatter(
        self, name: str, indices: list[tuple[int, ...]], lattice: Lattice, spins: int
    ) -> Array:
        comm, sites, shape = self._comm, lattice.global_sites, (*lattice.dims[::-1], spins, 3)
        values = np.empty((len(indices), lattice.local_volume, 3 * spins), complex)
        with ExitStack() as stack:
            with together(comm), self._failures():
                if comm.rank == 0:
                    dataset = stack.enter_context(self._opened())[name]
                    if any(dataset.shape[len(index) :] != shape for index in indices):
                        raise InputError("the file is damaged: a dataset has a wrong shape")
            boxes = dict(_chunks(lattice, 48 * spins))

            def fetch(index: tuple[int, ...], start: int, stop: int) -> Array:
                with self._failures():
                    chunk = np.asarray(dataset[(*index, *boxes[start, stop])], complex)
                return chunk.reshape(stop - start, -1)

            for index, row in zip(indices, values, strict=True):
                for items, share in deal(comm, sites, boxes, partial(fetch, index)):
                    row[items] = share
        return values.reshape(len(indices), 3 * spins * lattice.local_volume)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import h5py

        with open(self._descriptors[0], "rb", closefd=False) as raw, h5py.File(raw, "r") as file:
            yield file

    @contextmanager
    def _failures(self) -> Iterator[None]:
        with naming(self.path):
            try:
                yield
            except InputError:
                raise
            except DAMAGE as error:
                if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                    raise InputError(os.strerror(error.errno or 0)) from None  # the system's own
                raise InputError(f"not a whole HDF5 file of the format '{self._kind}'") from error


def _close_all(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


def _chunks(
    lattice: Lattice, site_bytes: int
) -> Iterator[tuple[tuple[int, int], tuple[slice, slice]]]:
    """Whole time slices or whole planes of one: their range in site numbers, and in t and z."""
    x, y, z, t = lattice.dims
    planes = max(1, CHUNK_BYTES // (site_bytes * x * y))
    slices = max(1, planes // z)
    for t0, z0 in itertools.product(range(0, t, slices), range(0, z, planes)):
        t1, z1 = min(t0 + slices, t), min(z0 + planes, z)
        sites = x * y * (z * t0 + z0), x * y * (z * (t1 - 1) + z1)
        yield sites, (slice(t0, t1), slice(z0, z1))


def fingerprints(lattice: Lattice, spinors: Iterable[Array]) -> list[str]:
    return [fingerprint(lattice, spinor.reshape(lattice.local_volume, -1)) for spinor in spinors]


def checksum_of(arrays: Iterable[Array]) -> int:
    """Of small arrays that all ranks hold."""
    return zlib.crc32(b"".join(array.astype("<c16").tobytes() for array in arrays))


def is_hermitian(settings: Mapping[str, Any]) -> bool:
    """Whether the kernel of a stored result was."""
    return not settings.get("wilson_chemical_potential") and settings.get(
        "kernel_is_hermitian", True
    )
