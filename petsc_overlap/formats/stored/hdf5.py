"""What our HDF5 formats share: a name and version, JSON settings, and spinors by blocks.

Rank 0 writes, one rank's block at a time, so a serial HDF5 library will do. Each rank reads
its own block.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import whole_file
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root, together
from petsc_overlap.runtime.vectors import Array


class Writer:
    """Collective writes to a file that is open on rank 0."""

    def __init__(self, file: Any, lattice: Lattice) -> None:
        self._file, self._lattice = file, lattice

    def array(self, name: str, values: Array) -> None:
        with together(self._lattice.comm):
            if self._file is not None:
                self._file[name] = values

    def reserve(self, name: str, leading: tuple[int, ...], spins: int = 4) -> None:
        """Make a dataset of shape (*leading, T, Z, Y, X, spins, 3)."""
        with together(self._lattice.comm):
            if self._file is not None:
                shape = (*leading, *self._lattice.dims[::-1], spins, 3)
                self._file.create_dataset(name, shape, complex)

    def spinor(self, name: str, index: tuple[int, ...], local: Array) -> None:
        lattice, comm = self._lattice, self._lattice.comm
        block = np.array(local, complex).reshape(*lattice.local_dims[::-1], -1, 3)
        for rank in range(comm.size):
            if rank and comm.rank == rank:
                comm.Send(block, dest=0)
            elif rank and comm.rank == 0:
                comm.Recv(block, source=rank)
            with together(comm):
                if self._file is not None:
                    self._file[name][(*index, *lattice.block_of(rank))] = block


@contextmanager
def writing(
    path: Path, lattice: Lattice, kind: str, version: int, settings: Mapping[str, object]
) -> Iterator[Writer]:
    import h5py

    comm, file = lattice.comm, None
    with whole_file(comm, path) as temporary:
        with together(comm):
            if comm.rank == 0:
                file = h5py.File(temporary, "w")
                file.attrs.update(format=kind, format_version=version)
                file.attrs["settings"] = json.dumps(dict(settings))
        try:
            yield Writer(file, lattice)
        finally:
            if file is not None:
                file.close()


@contextmanager
def reading(path: Path, kind: str, newest_version: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The open file and its settings, on this rank alone."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != kind:
                raise InputError(f"{path}: not a file of the format '{kind}'")
            if (version := file.attrs["format_version"]) > newest_version:
                raise InputError(f"{path}: format version {version} needs a newer petsc-overlap")
            yield file, json.loads(file.attrs["settings"])
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: not a whole HDF5 file of the format '{kind}'") from error


def local_spinors(dataset: Any, index: tuple[Any, ...], lattice: Lattice) -> Array:
    """This rank's part of dataset[index], with each spinor flat."""
    block = dataset[(*index, *lattice.block_of(lattice.comm.rank))]
    return block.reshape(*block.shape[:-6], 3 * block.shape[-2] * lattice.local_volume)


def difference(saved: Mapping[str, Any], identity: Mapping[str, Any]) -> str | None:
    """The first of the settings in `identity` that the `saved` ones do not share."""
    for name, ours in identity.items():
        if saved.get(name) != ours:
            if name.endswith("_fingerprint"):
                return {"gauge": "another gauge field or smearing", "source": "another source"}[
                    name.split("_")[0]
                ]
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
