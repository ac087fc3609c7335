"""Finished propagators in HDF5."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.identity import EVIDENCE
from petsc_overlap.formats.stored.rivals import Contest, files_aside
from petsc_overlap.lattice.geometry import Dims, Lattice
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import Comm, on_root, total
from petsc_overlap.runtime.vectors import Array

# Version 5 has a wall sink in its report, version 4 general sources, version 3 no correlators in
# its report, and version 2 a smeared source. Any other propagator is written as version 1.
KIND, VERSION = "petsc-overlap propagator", 5
# The settings that name the operator and the source.
IDENTITY = (
    "lattice_dims",
    "gauge_fingerprint",
    "kernel_signature",
    "wilson_kappa",
    "wilson_csw",
    "wilson_chemical_potential",
    "lattice_bc",
    "lattice_phases",
    "source_fingerprint",
    "source_smearing",
    *EVIDENCE,
)
GENERAL = "general_source"
READ_ATTEMPTS = 2  # on NFS, a file that is replaced fails in the middle of a read
SCATTER = 10  # between the residuals of two runs with the same tolerance

Solution = tuple[Array, float, float]  # a spinor, its true residual, and the bound on that
# Whether a spinor solves our system for a mass and a column, within a bound on its residual.
ResidualTest = Callable[[float, int, Array, float], bool]
Value = TypeVar("Value")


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


def identity_in(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings.get(name) for name in IDENTITY}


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


def read_solution(reader: hdf5.Reader, lattice: Lattice, index: tuple[int, ...]) -> Solution:
    """One solution of a propagator or of a column, checked against its checksum. Collective."""

    def claims(file: Any) -> tuple[float, float, int | None]:
        residuals, bounds, checksums = read_claims(file, reader.settings)
        return residuals[index], bounds[index], None if checksums is None else int(checksums[index])

    residual, bound, stated = reader.ask(claims)
    spinor = reader.spinor("propagator", index, lattice)
    if total(lattice.comm, int(not np.isfinite(spinor).all())):
        raise InputError(f"{reader.path}: the file is damaged: it holds a NaN or an infinity")
    if stated is not None and checksum(lattice, spinor, residual, bound) != stated:
        raise InputError(f"{reader.path}: the file is damaged: checksum mismatch")
    return spinor, residual, bound


def all_pass(
    test: ResidualTest,
    bounds: Mapping[tuple[float, int], float],
    read: Callable[[float, int], Solution],
) -> bool:
    """Whether some solution passes, and none fails. `bounds` has a key for each (mu, column).

    A damaged solution shows nothing, and neither does one that zero would match.
    """
    passed = False
    for place in (place for place, bound in bounds.items() if bound < 1):
        try:
            spinor, _, bound = read(*place)
        except InputError:
            continue
        if not (passed := test(*place, spinor, bound)):
            break
    return passed


@dataclass(frozen=True)
class StoredPropagator:
    """A finished file, whose spinors are read when they are asked for.

    If another job has taken its name since, they come from where it was moved, or from a file of
    the same propagator that is no less accurate.
    """

    path: Path
    dims: Dims
    mus: tuple[float, ...]
    residuals: Array
    bounds: Array
    settings: dict[str, Any]

    @classmethod
    def open(cls, path: Path, comm: Any) -> "StoredPropagator":
        with hdf5.Reader(comm, path, KIND, VERSION) as reader:
            return cls._described_by(reader)

    @classmethod
    def _described_by(cls, reader: hdf5.Reader) -> "StoredPropagator":
        def describe(file: Any) -> "StoredPropagator":
            settings = reader.settings
            mus, dims = tuple(settings["overlap_mu"]), tuple(settings["lattice_dims"])
            shape = (len(mus), 12, *dims[::-1], 4, 3)
            source = ("sources", shape[1:]) if settings.get(GENERAL) else ("source", shape[2:])
            shapes = [file[name].shape for name in ("propagator", "true_residual", source[0], "mu")]
            if shapes != [shape, shape[:2], source[1], shape[:1]] or tuple(file["mu"]) != mus:
                raise InputError("the file is damaged: its datasets do not fit its settings")
            return cls(reader.path, dims, mus, *read_claims(file, settings)[:2], settings)

        return reader.ask(describe)

    def covers(self, other: "StoredPropagator", mus: Sequence[float] | None = None) -> bool:
        """Whether this file can stand in for `other`, at those masses or at all of them.

        It must be as accurate as `other` is, or nearly so and within the tolerance of `other`.
        """
        ours, theirs = self.settings, other.settings
        if hdf5.difference(ours, identity_in(theirs)):
            return False
        if theirs.get("propagator_every_slice") and not ours.get("propagator_every_slice"):
            return False
        asked = theirs.get("ksp_rtol") or 0

        def allowed(bound: float) -> float:
            return max(bound, min(asked, SCATTER * bound))

        return all(
            mu in self.mus and self.bounds_of(mu).max() <= allowed(other.bounds_of(mu).max())
            for mu in (other.mus if mus is None else mus)
        )

    def bounds_of(self, mu: float) -> Array:
        """Those of the 12 columns, and infinite for a mass that the file lacks."""
        return self.bounds[self.mus.index(mu)] if mu in self.mus else np.full(12, np.inf)

    def source(self, lattice: Lattice) -> Array | None:
        """The pattern, which general sources do not have."""
        if self.settings.get(GENERAL):
            return None
        pattern = self._read(lattice, (), lambda reader: reader.spinor("source", (), lattice))
        pattern = pattern.reshape(-1, 12)
        if fingerprint(lattice, pattern) != self.settings.get("source_fingerprint"):
            raise InputError(f"{self.path}: the file is damaged: its source has changed")
        return pattern

    def smeared_source(self, lattice: Lattice) -> Array | None:
        """The three smeared colours, or the twelve general sources."""
        if not (self.settings.get("source_smearing") or self.settings.get(GENERAL)):
            return None
        name, count = ("sources", 12) if self.settings.get(GENERAL) else ("smeared_source", 3)

        def read(reader: hdf5.Reader) -> Array:
            colours = reader.spinors(name, count, lattice)
            stated = reader.settings.get("smeared_source_fingerprints")
            if hdf5.fingerprints(lattice, colours) != stated:
                raise InputError(f"{self.path}: the file is damaged: its source has changed")
            return colours

        return self._read(lattice, (), read)

    def solution(self, lattice: Lattice, mu: float, column: int) -> Solution:
        def read(reader: hdf5.Reader) -> Solution:
            return read_solution(reader, lattice, (reader.settings["overlap_mu"].index(mu), column))

        return self._read(lattice, [mu], read)

    def is_sound(self, lattice: Lattice, mus: Sequence[float]) -> bool:
        """Whether the sources and all solutions at those masses pass their checksums."""
        try:
            self.source(lattice)
            self.smeared_source(lattice)
            for mu, column in itertools.product(mus, range(12)):
                self.solution(lattice, mu, column)
        except InputError:
            return False
        return True

    def passes(self, lattice: Lattice, test: ResidualTest) -> bool:
        bounds = {
            (self.mus[m], column): bound for (m, column), bound in np.ndenumerate(self.bounds)
        }
        return all_pass(test, bounds, partial(self.solution, lattice))

    def _read(
        self, lattice: Lattice, mus: Sequence[float], read: Callable[[hdf5.Reader], Value]
    ) -> Value:
        comm, failures = lattice.comm, []
        for _ in range(READ_ATTEMPTS):
            for path in self._places(comm):
                same = False
                try:
                    with hdf5.Reader(comm, path, KIND, VERSION) as reader:
                        same = reader.settings == self.settings
                        if same or self._described_by(reader).covers(self, mus):
                            return read(reader)
                    failures.append(f"{path}: the file was replaced after it was opened")
                except InputError as error:
                    failures.append(str(error))
                    if same:
                        break  # no other file hides the damage of this one
        raise InputError(failures[0])

    def _places(self, comm: Comm) -> Iterator[Path]:
        yield self.path
        yield from on_root(comm, lambda: files_aside(self.path))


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
    planned: StoredPropagator,
    lattice: Lattice,
    source: Array,
    smeared: Array | None,
    column_of: Callable[[int], Column],
    contest: Contest,
) -> None:
    is_general, is_contracted = planned.settings.get(GENERAL), planned.settings.get("masses") != []
    version = 4 if is_general else 1 + (smeared is not None) if is_contracted else 3
    version = 5 if planned.settings.get("sink_type") == "wall" else version
    with hdf5.writing(planned.path, lattice, KIND, version, planned.settings, contest) as writer:
        if smeared is not None:
            writer.spinors("sources" if is_general else "smeared_source", smeared)
        writer.array("mu", np.array(planned.mus, float))
        if not is_general:
            writer.reserve("source", ())
            writer.spinor("source", (), source)
        write_columns(writer, lattice, (len(planned.mus), 12), column_of)
