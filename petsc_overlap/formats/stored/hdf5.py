"""What our HDF5 formats share: a name and version, JSON settings, and spinors by blocks.

Rank 0 writes the structure, and every rank writes and reads its own sites in their places, so a
serial HDF5 library will do. The library only sees files that Python has opened. So it takes no
locks, which many cluster file systems lack, and it never meets a full disk, which it does not
survive.
"""

import errno
import io
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import whole_file, writing_to
from petsc_overlap.formats.records import Records
from petsc_overlap.formats.source import naming, open_source
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root, together
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError)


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
    """Collective writes. `file` is the HDF5 file on rank 0, and `stream` each rank's own."""

    def __init__(self, path: Path, file: Any, stream: _PatientFile, lattice: Lattice) -> None:
        self._path, self._file, self._stream, self._lattice = path, file, stream, lattice
        self._datasets: dict[str, tuple[Records, tuple[int, ...]]] = {}

    def array(self, name: str, values: Array) -> None:
        if self._file is not None:
            self._file[name] = values

    def reserve(self, name: str, leading: tuple[int, ...], spins: int = 4) -> None:
        """Make a dataset of shape (*leading, T, Z, Y, X, spins, 3)."""
        import h5py

        offset = None
        if self._file is not None:
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            shape = (*leading, *self._lattice.dims[::-1], spins, 3)
            offset = self._file.create_dataset(name, shape, "<c16", dcpl=layout).id.get_offset()
        self._datasets[name] = Records(self._lattice.comm.bcast(offset), "<c16", 3 * spins), leading

    def spinor(self, name: str, index: tuple[int, ...], local: Array) -> None:
        lattice, (records, leading) = self._lattice, self._datasets[name]
        first = lattice.volume * int(np.ravel_multi_index(index, leading)) if index else 0
        values = local.reshape(lattice.local_volume, -1)
        with together(lattice.comm), writing_to(self._path):
            for sites, runs in records.chunks(first + lattice.global_sites):
                chunk = values[sites].astype(records.dtype, copy=False)
                for byte, run in runs:
                    _write_all(self._stream.fileno(), chunk[run].view(np.uint8).ravel().data, byte)

    def spinors(self, name: str, rows: Array) -> None:
        self.reserve(name, (len(rows),))
        for index, row in enumerate(rows):
            self.spinor(name, (index,), row)


@contextmanager
def writing(
    path: Path, lattice: Lattice, kind: str, version: int, settings: Mapping[str, object]
) -> Iterator[Writer]:
    import h5py

    comm, file, text = lattice.comm, None, json.dumps(plain(settings))
    with whole_file(comm, path) as temporary:
        with together(comm), writing_to(path):
            stream = _PatientFile(temporary, "r+")
        with stream:
            if comm.rank == 0:
                file = h5py.File(stream, "w", libver="v108")  # whose structure has checksums
                file.attrs.update(format=kind, format_version=version, settings=text)
                file.attrs["settings_crc32"] = zlib.crc32(text.encode())
            try:
                yield Writer(path, file, stream, lattice)
            finally:
                if file is not None:
                    file.close()
            with together(comm), writing_to(path):
                os.fsync(stream.fileno())
                if stream.failure:
                    raise stream.failure


@contextmanager
def reading(path: Path, kind: str, newest_version: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The open file and its settings, on this rank alone."""
    import h5py

    with naming(path), open_source(path) as source:
        try:
            with h5py.File(io.BufferedReader(source.stream), "r") as file:
                if file.attrs.get("format") != kind:
                    raise InputError(f"not a file of the format '{kind}'")
                if (version := file.attrs["format_version"]) > newest_version:
                    raise InputError(f"format version {version} needs a newer petsc-overlap")
                text = file.attrs["settings"]
                if file.attrs.get("settings_crc32", crc := zlib.crc32(text.encode())) != crc:
                    raise InputError("its settings are damaged")
                yield file, json.loads(text)
        except InputError:
            raise
        except DAMAGE as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # the system's failure, not the file's
            raise InputError(f"not a whole HDF5 file of the format '{kind}'") from error


def local_spinors(dataset: Any, index: tuple[Any, ...], lattice: Lattice) -> Array:
    """This rank's part of dataset[index], with each spinor flat."""
    block = dataset[(*index, *lattice.block_of(lattice.comm.rank))]
    return block.reshape(*block.shape[:-6], 3 * block.shape[-2] * lattice.local_volume)


def fingerprints(lattice: Lattice, spinors: Iterable[Array]) -> list[str]:
    return [fingerprint(lattice, spinor.reshape(lattice.local_volume, -1)) for spinor in spinors]


def difference(saved: Mapping[str, Any], identity: Mapping[str, Any]) -> str | None:
    """The first of the settings in `identity` that the `saved` ones do not share."""
    for name, ours in identity.items():
        if saved.get(name) != ours:
            if name == "gauge_fingerprint":
                smearing = f" ({saved['smearing']})" if saved.get("smearing") else ""
                return f"another gauge field or smearing{smearing}"
            if name.startswith("source_"):
                return "another source"
            return f"another {name} ({saved.get(name)}, not {ours})"
    return None


def parts_folder(comm: Comm, path: Path) -> Path:
    """Where the finished parts of `path` wait."""
    folder = path.with_name(path.name + ".parts")
    if on_root(comm, lambda: folder.exists() and not folder.is_dir()):
        raise InputError(f"{folder}: is in the way of the folder for finished parts")
    return folder


def remove_parts(comm: Comm, folder: Path, pattern: str) -> None:
    """Remove our files of that pattern, and the folder if nothing else is in it."""

    def remove() -> None:
        for path in [*folder.glob(pattern), *folder.glob(".partial-*.h5")]:
            path.unlink()
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()

    on_root(comm, remove)
