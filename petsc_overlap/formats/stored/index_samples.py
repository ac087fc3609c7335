"""The samples of an unfinished index density, in a checkpoint file from which it resumes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.parts import Parts
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

KIND, VERSION, NAME = "petsc-overlap index samples", 1, "index"
FIELDS = 6  # the real numbers of one spin at a site, which is the least that a dataset holds


@dataclass
class IndexSamples:
    """`values` is indexed [noise vector, local site], and holds so many `pieces`.

    `sign_error` is the largest error bound of the sign function among them.
    """

    values: Array
    seed: int
    pieces: int = 0
    sign_error: float = 0.0


class IndexCheckpoint:
    """PATH.parts/index.h5. Files for another `identity` are left to their own runs. Collective."""

    def __init__(self, path: Path, lattice: Lattice, identity: Mapping[str, Any]) -> None:
        self._lattice, self._identity = lattice, identity
        self._parts = Parts(lattice.comm, path, NAME, (KIND, VERSION), lambda _, s: s["pieces"])
        self.folder = self._parts.folder

    def load(self) -> IndexSamples | None:
        """The one that has come furthest."""
        ours = [p for p in self._parts.look() if not hdf5.difference(p.settings, self._identity)]
        for part in sorted(ours, key=lambda part: -part.claims):
            if not (samples := self._parts.read(part, self._samples)):
                continue
            for other in ours:
                if other.settings["noise_seed"] == samples.seed and not other.running:
                    self._parts.release(other)
            return samples
        return None

    def _samples(self, reader: hdf5.Reader) -> IndexSamples:
        lattice, saved = self._lattice, reader.settings
        rows = reader.spinors("samples", len(saved["checksums"]), lattice, spins=1)
        if hdf5.fingerprints(lattice, rows) != saved["checksums"]:
            raise InputError(f"{reader.path}: the file is damaged: checksum mismatch")
        fields = rows.view(float).reshape(len(rows), -1, FIELDS).swapaxes(1, 2)
        values = fields.reshape(-1, lattice.local_volume)
        return IndexSamples(values, saved["noise_seed"], saved["pieces"], saved["sign_error"])

    def save(self, samples: IndexSamples) -> None:
        lattice = self._lattice
        padded = np.pad(samples.values, ((0, -len(samples.values) % FIELDS), (0, 0)))
        by_site = padded.reshape(-1, FIELDS, lattice.local_volume).swapaxes(1, 2)
        rows = np.ascontiguousarray(by_site).view(complex)

        own = {
            "noise_seed": samples.seed,
            "pieces": samples.pieces,
            "sign_error": samples.sign_error,
            "checksums": hdf5.fingerprints(lattice, rows),
        }
        self._parts.save(
            lattice, NAME, {**self._identity, **own}, lambda to: to.spinors("samples", rows, 1)
        )

    def remove(self, pieces: int) -> None:
        """Once a result of so many pieces is whole. A file that has come further stays."""
        self._parts.remove(lambda part: part.claims <= pieces)
