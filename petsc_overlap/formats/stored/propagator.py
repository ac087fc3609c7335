"""Propagators in HDF5, and the finished columns that let a killed run resume."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Dims, Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root, together
from petsc_overlap.runtime.vectors import Array

KIND, COLUMN_KIND, VERSION = "petsc-overlap propagator", "petsc-overlap propagator column", 1


@dataclass(frozen=True)
class StoredPropagator:
    """A finished file, of which each rank reads its own sites when they are asked for."""

    path: Path
    dims: Dims
    mus: tuple[float, ...]
    residuals: Array
    settings: dict[str, Any]

    @classmethod
    def describe(cls, path: Path) -> "StoredPropagator":
        """What the file holds, on this rank alone."""
        with hdf5.reading(path, KIND, VERSION) as (file, settings):
            mus, shape = tuple(file["mu"][:].tolist()), file["source"].shape
            shapes = file["propagator"].shape, file["true_residual"].shape, shape[4:]
            if not mus or shapes != ((len(mus), 12, *shape), (len(mus), 12), (4, 3)):
                raise InputError(f"{path}: the shapes of its datasets do not fit together")
            return cls(path, shape[3::-1], mus, file["true_residual"][:], settings)

    def source(self, lattice: Lattice) -> Array:
        return self._read("source", (), lattice).reshape(-1, 12)

    def column(self, lattice: Lattice, mass: int, column: int) -> Array:
        return self._read("propagator", (mass, column), lattice)

    def _read(self, name: str, index: tuple[int, ...], lattice: Lattice) -> Array:
        with together(lattice.comm), hdf5.reading(self.path, KIND, VERSION) as (file, settings):
            if settings != self.settings:
                raise InputError(f"{self.path}: the file was replaced after it was opened")
            spinors = hdf5.local_spinors(file[name], index, lattice)
            if not np.isfinite(spinors).all():
                raise InputError(f"{self.path}: the file holds a NaN or an infinity")
        return spinors


class PropagatorFile:
    """Keeps each column in PATH.parts/ as it is finished, and joins them into PATH at the end.

    `identity` names what a column depends on; one from another run is refused.
    """

    def __init__(self, path: Path, lattice: Lattice, identity: Mapping[str, Any]) -> None:
        self.path, self._lattice, self._identity = path, lattice, dict(identity)
        self._parts = path.with_name(path.name + ".parts")
        self.finished = self._finished_columns()

    def _finished_columns(self) -> list[int]:
        def look() -> list[int]:
            if self._parts.exists() and not self._parts.is_dir():
                raise InputError(f"{self._parts}: is in the way of the finished columns' folder")
            columns = [column for column in range(12) if self._part(column).exists()]
            for column in columns:
                with hdf5.reading(self._part(column), COLUMN_KIND, VERSION) as (_, saved):
                    differing = [
                        key for key, ours in self._identity.items() if saved.get(key) != ours
                    ]
                if differing:
                    raise InputError(
                        f"{self._parts}: holds columns of a run with another {differing[0]}; "
                        "remove it, or name another -propagator_file"
                    )
            return columns

        return on_root(self._lattice.comm, look)

    def save_column(self, column: int, spinors: Array, residuals: Array) -> None:
        """`spinors` and `residuals` have one entry for each mass."""
        on_root(self._lattice.comm, lambda: self._parts.mkdir(exist_ok=True))
        path = self._part(column)
        with hdf5.writing(path, self._lattice, COLUMN_KIND, VERSION, self._identity) as writer:
            writer.array("true_residual", residuals)
            writer.reserve("propagator", (len(spinors),))
            for mass, spinor in enumerate(spinors):
                writer.spinor("propagator", (mass,), spinor)

    def load_column(self, column: int) -> tuple[Array, Array]:
        reading = hdf5.reading(self._part(column), COLUMN_KIND, VERSION)
        with together(self._lattice.comm), reading as (file, _):
            spinors = hdf5.local_spinors(file["propagator"], (slice(None),), self._lattice)
            residuals = file["true_residual"][:]
        return spinors, residuals

    def join(self, mus: Array, source: Array, settings: Mapping[str, Any]) -> None:
        residuals, settings = np.empty((len(mus), 12)), {**settings, **self._identity}
        with hdf5.writing(self.path, self._lattice, KIND, VERSION, settings) as writer:
            writer.array("mu", mus)
            writer.reserve("source", ())
            writer.spinor("source", (), source)
            writer.reserve("propagator", (len(mus), 12))
            for column in range(12):
                spinors, residuals[:, column] = self.load_column(column)
                for mass, spinor in enumerate(spinors):
                    writer.spinor("propagator", (mass, column), spinor)
            writer.array("true_residual", residuals)
        on_root(self._lattice.comm, self._remove_parts)

    def _remove_parts(self) -> None:
        for path in [*map(self._part, range(12)), *self._parts.glob(".partial-*.h5")]:
            path.unlink()
        if not any(self._parts.iterdir()):
            self._parts.rmdir()

    def _part(self, column: int) -> Path:
        return self._parts / f"column-{column:02d}.h5"
