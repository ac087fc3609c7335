"""The overlap operator's low modes in HDF5, and the state of an unfinished search for them."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.eigenpairs import Pairs, write_group
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root, together
from petsc_overlap.runtime.vectors import Array

KIND, SEARCH_KIND, VERSION = "petsc-overlap overlap modes", "petsc-overlap mode search", 1


@dataclass(frozen=True)
class Contents:
    values: Array
    residuals: Array
    chiralities: Array
    kernel_modes: int
    settings: dict[str, Any]


class ModesFile:
    """The modes stand in the group `overlap`, and the kernel's own in `Q`.

    The file is only ever replaced whole. A search keeps its vectors in PATH.parts/: all of them
    after each rotation, and then each block that it improves.
    """

    def __init__(self, path: Path, lattice: Lattice, identity: Mapping[str, Any]) -> None:
        self.path, self._lattice, self._identity = path, lattice, dict(identity)
        self._parts = hdf5.parts_folder(lattice.comm, path)
        self._rotation = 0
        self.contents = on_root(lattice.comm, self._describe)

    def _describe(self) -> Contents | None:
        if not self.path.exists():
            return None
        with hdf5.reading(self.path, KIND, VERSION) as (file, settings):
            self._require_ours(settings)
            columns = [file["overlap"][name][:] for name in ("values", "residuals", "chiralities")]
            if _digest(*columns) != settings["table_digest"]:
                raise InputError("the table of eigenvalues is damaged")
            return Contents(columns[0], columns[1], columns[2], len(file["Q/values"]), settings)

    def _require_ours(self, saved: Mapping[str, Any]) -> None:
        if difference := hdf5.difference(saved, self._identity):
            raise InputError(f"these modes are for {difference}")

    def vectors(self, group: str, count: int) -> Array:
        lattice = self._lattice
        with together(lattice.comm), hdf5.reading(self.path, KIND, VERSION) as (file, settings):
            vectors = hdf5.local_spinors(file[group]["vectors"], (slice(count),), lattice)
            known = settings["fingerprints"][group][:count]
        if hdf5.fingerprints(lattice, vectors) != known:
            raise InputError(f"{self.path}: the vectors are damaged")
        return vectors

    def save(
        self, modes: Pairs, chiralities: Array, kernel: Pairs, settings: Mapping[str, Any]
    ) -> None:
        lattice, groups = self._lattice, {"overlap": modes, "Q": kernel}
        checks = {
            "table_digest": _digest(modes[0], modes[2], chiralities),
            "fingerprints": {name: hdf5.fingerprints(lattice, groups[name][1]) for name in groups},
        }
        with hdf5.writing(
            self.path, lattice, KIND, VERSION, {**settings, **self._identity, **checks}
        ) as writer:
            for name, pairs in groups.items():
                write_group(writer, name, pairs)
            writer.array("overlap/chiralities", chiralities)
        self.forget_search()

    def forget_search(self) -> None:
        hdf5.remove_parts(self._lattice.comm, self._parts, "search*.h5")

    def save_search(self, halves: Array, block: Array | None) -> None:
        """Keep all rows of `halves` after a rotation, or else those of `block`."""
        comm = self._lattice.comm
        on_root(comm, lambda: self._parts.mkdir(exist_ok=True))
        if block is None:
            self._rotation += 1
        rows = np.arange(len(halves)) if block is None else block
        path = self._parts / ("search.h5" if block is None else f"search-{block[0]:05d}.h5")
        settings = {**self._identity, "rotation": self._rotation, "rows": rows}
        settings["fingerprints"] = hdf5.fingerprints(self._lattice, (halves[row] for row in rows))
        with hdf5.writing(path, self._lattice, SEARCH_KIND, VERSION, settings) as writer:
            writer.reserve("vectors", (len(rows),), spins=2)
            for place, row in enumerate(rows):
                writer.spinor("vectors", (place,), halves[row])
        if block is None:
            hdf5.remove_parts(comm, self._parts, "search-*.h5")

    def load_search(self) -> Array | None:
        """The upper spins of the vectors that a killed search left, if there are any."""
        lattice, halves = self._lattice, None
        paths = on_root(lattice.comm, lambda: sorted(self._parts.glob("search*.h5"), reverse=True))
        for path in paths if paths and paths[0].name == "search.h5" else []:
            with together(lattice.comm), hdf5.reading(path, SEARCH_KIND, VERSION) as (file, saved):
                self._require_ours(saved)
                vectors = hdf5.local_spinors(file["vectors"], (slice(None),), lattice)
            if hdf5.fingerprints(lattice, vectors) != saved["fingerprints"]:
                raise InputError(f"{path}: the vectors are damaged; remove the file")
            if halves is None:
                halves, self._rotation = vectors, saved["rotation"]
            elif saved["rotation"] == self._rotation:
                halves[saved["rows"]] = vectors
        return halves


def _digest(*arrays: Array) -> int:
    return zlib.crc32(b"".join(array.astype("<c16").tobytes() for array in arrays))
