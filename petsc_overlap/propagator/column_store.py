"""Takes a propagator's 12 columns in turn, from the file or the solver, and keeps them."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.contractions.sources import Sources
from petsc_overlap.formats.output import writing_to
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import together
from petsc_overlap.runtime.vectors import Array

# Column 3 spin + colour, by colour: a block then holds sources of both chiralities.
ORDER = [3 * spin + colour for colour in range(3) for spin in range(4)]
MASSES_IN_MEMORY = 1


class ColumnStore:
    """`residuals` and `bounds` are indexed [mass, column]. An unknown solution's bound is inf.

    Unless they are to `keep`, the spinors of several masses wait in a file without a name, in
    `folder` or else in TMPDIR.
    """

    def __init__(self, sources: Sources, masses: int, keep: bool, folder: Path | None) -> None:
        self.sources, self._comm, self._size = sources, sources.lattice.comm, sources.pattern.size
        self.residuals, self.bounds = np.ones((masses, 12)), np.full((masses, 12), np.inf)
        self._arguments = masses, keep, folder
        self._held: dict[int, Array] = {}
        self._spool, self._folder = None, folder or Path(tempfile.gettempdir())
        if not keep and masses > MASSES_IN_MEMORY:
            with together(self._comm), writing_to(self._folder):
                self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def like(self, sources: Sources) -> "ColumnStore":
        return ColumnStore(sources, *self._arguments)

    def empty_column(self) -> Column:
        return Column.empty(len(self.bounds), self._size)

    def forget(self, number: int) -> None:
        self._held.pop(number, None)

    def close(self) -> None:
        if self._spool:
            self._spool.raw.close()  # what a full disk left in the buffer is of no use

    def column(self, mass: int, number: int) -> Array:
        if not self._spool:
            return self._held[number][mass]
        self._spool.seek(16 * self._size * (len(self.bounds) * number + mass))
        return np.frombuffer(self._spool.read(16 * self._size), complex)

    def take(self, number: int, column: Column) -> None:
        self.residuals[:, number], self.bounds[:, number] = column.residuals, column.bounds
        if not self._spool:
            self._held[number] = column.spinors
            return
        with together(self._comm), writing_to(self._folder):
            self._spool.seek(column.spinors.nbytes * number)
            self._spool.write(column.spinors.data)
            self._spool.flush()

    def knows(self, number: int) -> bool:
        return bool(np.isfinite(self.bounds[:, number]).any())

    def copy_of(self, number: int) -> Column:
        if not self.knows(number):
            return self.empty_column()
        spinors = np.array([self.column(mass, number) for mass in range(len(self.bounds))])
        return Column(spinors, self.residuals[:, number].copy(), self.bounds[:, number].copy())

    def resume(self, file: PropagatorFile | None) -> Array:
        """Take all that is stored, and return its bounds. The run then needs the disk no more."""
        if file:
            for number in np.flatnonzero(np.isfinite(file.bounds()).any(axis=0)).tolist():
                self.take(number, file.load(number))
        return self.bounds.copy()

    def write(self, file: PropagatorFile, report: Mapping[str, Any]) -> None:
        """Write the finished propagator from the columns that are held here."""
        sources, claims = self.sources, (self.residuals, self.bounds)
        file.join(sources.pattern, sources.smeared, report, claims, self.copy_of)

    def solve(
        self,
        solver: ColumnSolver,
        missing: list[int],
        targets: Array,
        width: int,
        file: PropagatorFile | None,
    ) -> None:
        """Solve the `missing` columns, `width` at a time, from what the store holds of them."""
        with Progress(self._comm, "propagator") as progress:
            for start in range(0, len(missing), width):
                block = missing[start : start + width]
                columns = [self.copy_of(number) for number in block]
                before = [column.bounds.copy() for column in columns]
                solver.improve(self.sources.rows(block), columns, targets[block])
                for number, column, old in zip(block, columns, before, strict=True):
                    converged, changed = column.bounds <= targets[number], column.bounds != old
                    if file and converged.any() and changed.any():
                        file.save(number, column)
                    self.take(number, column)
                count = start + len(block)
                progress.update(count / len(missing), f"{count} of {len(missing)} right-hand sides")
