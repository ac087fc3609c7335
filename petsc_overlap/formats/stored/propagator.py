"""Finished propagators in HDF5."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Dims, Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root, together
from petsc_overlap.runtime.vectors import Array

# Version 2 has a smeared source. Any other propagator is written as version 1.
KIND, VERSION = "petsc-overlap propagator", 2


@dataclass
class Column:
    """D_mu^-1 b for one source, with an entry for each mass. Residuals are relative to |b|.

    `bounds` are the true residuals plus their uncertainty, and infinite where nothing is known.
    """

    spinors: Array
    residuals: Array
    bounds: Array

    @classmethod
    def empty(cls, masses: int, size: int) -> "Column":
        return cls(np.zeros((masses, size), complex), np.ones(masses), np.full(masses, np.inf))


def checksum(lattice: Lattice, spinor: Array, residual: float, bound: float) -> int:
    """Of a spinor and of what is claimed for it."""
    claims = np.array([residual, bound], "<f8").view("<u8").tolist()
    return int(fingerprint(lattice, spinor.reshape(-1, 12)), 16) ^ claims[0] ^ claims[1] >> 1


def read_claims(file: Any, settings: Mapping[str, Any]) -> tuple[Array, Array, Array | None]:
    """The true residuals, their bounds, and the checksums. The oldest files have only the first."""
    residuals = file["true_residual"][:]
    if "checksums" not in file:
        return residuals, np.maximum(residuals, settings["ksp_rtol"]), None
    return residuals, file["residual_bound"][:], file["checksums"][:]


def read_spinor(
    path: Path, kind: str, version: int, lattice: Lattice, index: tuple[int, ...], opened: Any
) -> Array:
    """One checked spinor of a file that had the settings `opened`. Collective."""
    with together(lattice.comm), hdf5.reading(path, kind, version) as (file, settings):
        if settings != opened:
            raise InputError("the file was replaced after it was opened")
        spinor = hdf5.local_spinors(file["propagator"], index, lattice)
        if spinor.shape != (12 * lattice.local_volume,) or not np.isfinite(spinor).all():
            raise InputError("the file is damaged: it holds a NaN, an infinity or a wrong shape")
        residuals, bounds, checksums = read_claims(file, settings)
        claims = residuals[index], bounds[index]
        sums = None if checksums is None else int(checksums[index])
    if sums is not None and checksum(lattice, spinor, *claims) != sums:
        raise InputError(f"{path}: the file is damaged: checksum mismatch")
    return spinor


@dataclass(frozen=True)
class StoredPropagator:
    """A finished file, of which each rank reads its own sites when they are asked for."""

    path: Path
    dims: Dims
    mus: tuple[float, ...]
    residuals: Array
    bounds: Array
    settings: dict[str, Any]

    @classmethod
    def open(cls, path: Path, comm: Any) -> "StoredPropagator":
        def describe() -> "StoredPropagator":
            with hdf5.reading(path, KIND, VERSION) as (file, settings):
                mus, dims = tuple(settings["overlap_mu"]), tuple(settings["lattice_dims"])
                shape = (len(mus), 12, *dims[::-1], 4, 3)
                shapes = [
                    file[name].shape for name in ("propagator", "true_residual", "source", "mu")
                ]
                if shapes != [shape, shape[:2], shape[2:], shape[:1]] or tuple(file["mu"]) != mus:
                    raise InputError("the file is damaged: its datasets do not fit its settings")
                return cls(path, dims, mus, *read_claims(file, settings)[:2], settings)

        return on_root(comm, describe)

    def source(self, lattice: Lattice) -> Array:
        with together(lattice.comm), hdf5.reading(self.path, KIND, VERSION) as (file, _):
            pattern = hdf5.local_spinors(file["source"], (), lattice).reshape(-1, 12)
        if fingerprint(lattice, pattern) != self.settings.get("source_fingerprint"):
            raise InputError(f"{self.path}: the file is damaged: its source has changed")
        return pattern

    def smeared_source(self, lattice: Lattice) -> Array | None:
        if not self.settings.get("source_smearing"):
            return None
        with together(lattice.comm), hdf5.reading(self.path, KIND, VERSION) as (file, _):
            colours = hdf5.local_spinors(file["smeared_source"], (slice(None),), lattice)
        if hdf5.fingerprints(lattice, colours) != self.settings.get("smeared_source_fingerprints"):
            raise InputError(f"{self.path}: the file is damaged: its source has changed")
        return colours

    def column(self, lattice: Lattice, mass: int, column: int) -> Array:
        return read_spinor(self.path, KIND, VERSION, lattice, (mass, column), self.settings)


def write_columns(
    writer: hdf5.Writer,
    lattice: Lattice,
    leading: tuple[int, ...],
    column_of: Callable[..., Column],
) -> None:
    """The datasets that a propagator and a column share. `leading` starts with the masses."""
    residuals, bounds = np.empty((2, *leading))
    checksums = np.empty(leading, np.uint64)
    writer.reserve("propagator", leading)
    for number in np.ndindex(leading[1:]):
        column = column_of(*number)
        for mass, entry in enumerate(
            zip(column.spinors, column.residuals, column.bounds, strict=True)
        ):
            index = (mass, *number)
            writer.spinor("propagator", index, entry[0])
            residuals[index], bounds[index], checksums[index] = (
                *entry[1:],
                checksum(lattice, *entry),
            )
    writer.array("true_residual", residuals)
    writer.array("residual_bound", bounds)
    writer.array("checksums", checksums)


def write_propagator(
    path: Path,
    lattice: Lattice,
    source: Array,
    smeared: Array | None,
    column_of: Callable[[int], Column],
    settings: Mapping[str, Any],
) -> None:
    mus = np.array(settings["overlap_mu"], float)
    if smeared is not None:
        settings = {**settings, "smeared_source_fingerprints": hdf5.fingerprints(lattice, smeared)}
    with hdf5.writing(path, lattice, KIND, 1 if smeared is None else VERSION, settings) as writer:
        if smeared is not None:
            writer.spinors("smeared_source", smeared)
        writer.array("mu", mus)
        writer.reserve("source", ())
        writer.spinor("source", (), source)
        write_columns(writer, lattice, (len(mus), 12), column_of)
