"""The state of an unfinished search for the overlap operator's low modes, in PATH.parts/."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.parts import Part, Parts
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap mode search", 1
ALL_ROWS, PART_NAMES = "search", r"search(-\d+)?"


class SearchCheckpoints:
    """All vectors after each rotation, and then each block that the search improves.

    A block belongs to the vectors of the same job and the same rotation.
    """

    def __init__(self, path: Path, lattice: Lattice, identity: Mapping[str, Any]) -> None:
        self._lattice, self._identity, self._rotation = lattice, dict(identity), 0
        self._parts = Parts(lattice.comm, path, PART_NAMES, (KIND, VERSION), _rows)
        self._has_all_rows = False
        self._found: list[Part] = []

    def save(self, halves: Array, block: Array | None) -> None:
        """Keep all rows of `halves` after a rotation, or else those of `block`."""
        lattice = self._lattice
        if not self._has_all_rows:
            block = None  # this job has saved nothing yet that a block could belong to
        self._rotation += block is None
        rows = np.arange(len(halves)) if block is None else block
        settings = {**self._identity, "rotation": self._rotation, "rows": rows}
        vectors = [halves[row] for row in rows]
        settings["fingerprints"] = hdf5.fingerprints(lattice, vectors)

        name = ALL_ROWS if block is None else f"{ALL_ROWS}-{block[0]:05d}"
        self._parts.save(
            lattice, name, settings, lambda writer: writer.spinors("vectors", vectors, 2)
        )
        if block is None:
            self._has_all_rows = True
            self._parts.remove(lambda part: _round(part) != (self._parts.job, self._rotation))

    def load(self) -> Array | None:
        """The vectors of the widest search for this operator that can be read."""
        found = self._parts.look()
        parts = [part for part in found if not hdf5.difference(part.settings, self._identity)]
        if len(parts) < len(found):
            other = "holds a search for another operator, which is left there"
            warn(self._lattice.comm, f"{self._parts.folder}: {other}")
        for part in parts:
            if part.running is False or (part.running is None and part.idle):
                self._parts.release(part)
        self._found = parts
        wholes = [part for part in parts if part.name == ALL_ROWS]
        for whole in sorted(wholes, key=lambda part: (len(part.claims), _round(part)[1]))[::-1]:
            if (halves := self._vectors(whole)) is None:
                continue
            for block in parts:
                belongs = block.name != ALL_ROWS and _round(block) == _round(whole)
                fits = max(block.claims, default=0) < len(halves)
                if belongs and fits and (vectors := self._vectors(block)) is not None:
                    halves[block.claims] = vectors
            self._rotation = _round(whole)[1]
            return halves
        return None

    def _vectors(self, part: Part) -> Array | None:
        def read(reader: hdf5.Reader) -> Array:
            vectors = reader.spinors("vectors", len(part.claims), self._lattice, spins=2)
            if hdf5.fingerprints(self._lattice, vectors) != part.settings.get("fingerprints"):
                raise InputError(f"{part.path}: the vectors are damaged")
            return vectors

        return self._parts.read(part, read)

    def forget(self) -> None:
        """A job on another host counts as ended if its files are still as `load` found them."""
        for part in self._found:
            if not part.running:
                self._parts.release(part)
        for part in self._parts.look(quietly=True):
            if part.running is False and not hdf5.difference(part.settings, self._identity):
                self._parts.release(part)
        self._parts.remove(lambda part: True)
        self._has_all_rows = False


def _rows(file: Any, settings: Mapping[str, Any]) -> list[int]:
    return [int(row) for row in settings["rows"]]


def _round(part: Part) -> tuple[str | None, int]:
    return part.settings.get("job"), part.settings.get("rotation", 0)
