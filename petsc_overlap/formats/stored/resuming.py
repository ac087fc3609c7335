"""What earlier runs left of a propagator, and the columns that this run leaves for later ones."""

import copy
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.output import is_stream
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.propagator import (
    Column,
    StoredPropagator,
    read_claims,
    read_spinor,
    write_columns,
    write_propagator,
)
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array

# In version 1 every mass of a column has met the tolerance. In version 2 each has its own bound.
KIND, VERSION = "petsc-overlap propagator column", 2
ADVICE = "remove it, or name another -propagator_file"


class PropagatorFile:
    """Keeps each column in PATH.parts/ as it is solved, and joins them into PATH at the end.

    `identity` names the operator and the source. Whatever PATH or its parts hold for them and for
    one of `mus` is offered again, at its own accuracy.
    """

    def __init__(
        self, path: Path, lattice: Lattice, identity: Mapping[str, Any], mus: Sequence[float]
    ) -> None:
        self.path, self._lattice, self._mus = path, lattice, list(mus)
        self._identity, self._parts = dict(identity), hdf5.parts_folder(lattice.comm, path)
        self.finished = self._finished_file()
        self.look_again()

    def look_again(self) -> None:
        self._columns = on_root(self._lattice.comm, self._look_at_parts)

    def on(self, lattice: Lattice) -> "PropagatorFile":
        """The same file for a group of the ranks, which loads and saves columns of its own."""
        view = copy.copy(self)
        view._lattice, view._columns = lattice, dict(self._columns)
        return view

    def _finished_file(self) -> StoredPropagator | None:
        comm, path = self._lattice.comm, self.path
        if not on_root(
            comm, lambda: path.is_file() and not is_stream(path) and path.stat().st_size
        ):
            return None
        try:
            stored = StoredPropagator.open(path, comm)
        except InputError as error:
            raise InputError(f"{error}; {ADVICE}") from None
        if difference := hdf5.difference(stored.settings, self._identity):
            raise InputError(f"{path}: holds a propagator for {difference}; {ADVICE}")
        return stored

    def _look_at_parts(self) -> dict[int, tuple[dict[str, Any], Array, Array]]:
        found = {}
        for column in (column for column in range(12) if self._part(column).exists()):
            with hdf5.reading(self._part(column), KIND, VERSION) as (file, saved):
                found[column] = saved, *read_claims(file, saved)[:2]
                others = set(saved["overlap_mu"]) - set(self._mus)
            difference = hdf5.difference(saved, self._identity)
            if difference or others:
                run = difference or "another overlap_mu"
                raise InputError(f"{self._parts}: holds columns of a run with {run}; {ADVICE}")
        return found

    def _offers(self, column: int, mu: float) -> list[tuple[float, float, bool, int]]:
        """Bound, residual, whether in a part, and the mass's place there; the best first."""
        offers = []
        if column in self._columns:
            saved, residuals, bounds = self._columns[column]
            if mu in saved["overlap_mu"]:
                place = saved["overlap_mu"].index(mu)
                offers.append((bounds[place], residuals[place], True, place))
        if (whole := self.finished) and mu in whole.mus:
            place = whole.mus.index(mu)
            offers.append(
                (whole.bounds[place, column], whole.residuals[place, column], False, place)
            )
        return sorted(offer for offer in offers if offer[0] < np.inf)

    def bounds(self) -> Array:
        """Those of the stored solutions, indexed [mass, column]."""
        offers = [[self._offers(column, mu) for column in range(12)] for mu in self._mus]
        return np.array([[each[0][0] if each else np.inf for each in row] for row in offers])

    def load(self, number: int) -> Column:
        column = Column.empty(len(self._mus), 12 * self._lattice.local_volume)
        for mass, mu in enumerate(self._mus):
            for bound, residual, in_part, place in self._offers(number, mu)[:1]:
                column.bounds[mass], column.residuals[mass] = bound, residual
                if in_part:
                    where = self._part(number), KIND, VERSION, self._lattice, (place,)
                    column.spinors[mass] = read_spinor(*where, self._columns[number][0])
                elif self.finished:
                    column.spinors[mass] = self.finished.column(self._lattice, place, number)
        return column

    def save(self, number: int, column: Column) -> None:
        on_root(self._lattice.comm, lambda: self._parts.mkdir(exist_ok=True))
        settings = self._identity | {"overlap_mu": self._mus}
        with hdf5.writing(self._part(number), self._lattice, KIND, VERSION, settings) as writer:
            write_columns(writer, self._lattice, (len(self._mus),), lambda: column)
        self._columns[number] = settings, column.residuals, column.bounds

    def join(self, source: Array, smeared: Array | None, report: Mapping[str, Any]) -> None:
        """Write PATH, unless it has everything. A file with other masses is kept beside it."""
        comm = self._lattice.comm
        if self.finished and not self._columns:
            return
        if self.finished and set(self.finished.mus) - set(self._mus):
            kept = on_root(comm, self._move_aside)
            warn(comm, f"{self.path} held other masses, and was moved to {kept}")
            self.finished = replace(self.finished, path=kept)
        elif self.finished:
            notice(comm, f"note: {self.path} is replaced by a more accurate or complete one")
        settings = {**report, **self._identity}
        write_propagator(self.path, self._lattice, source, smeared, self.load, settings)
        hdf5.remove_parts(comm, self._parts, "column-[01][0-9].h5")

    def _move_aside(self) -> Path:
        target = Path(os.path.realpath(self.path))
        names = (target.with_name(f"{target.name}.old{n}") for n in itertools.count(1))
        return target.rename(next(name for name in names if not os.path.lexists(name)))

    def _part(self, column: int) -> Path:
        return self._parts / f"column-{column:02d}.h5"
