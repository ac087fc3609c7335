"""Takes a propagator's 12 columns in turn, from the file or the solver, and keeps them."""

import tempfile
from pathlib import Path

import numpy as np

from petsc_overlap.formats.output import writing_to
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.measure.sources import Sources
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import together
from petsc_overlap.runtime.vectors import Array

# Column 3 spin + colour, by colour: a block then holds sources of both chiralities.
ORDER = [3 * spin + colour for colour in range(3) for spin in range(4)]
MASSES_IN_MEMORY = 1


class Tally:
    """`residuals` and `bounds` are indexed [mass, column].

    Unless they are to `keep`, the spinors of several masses wait in a file without a name, in
    `folder` or else in TMPDIR.
    """

    def __init__(self, sources: Sources, masses: int, keep: bool, folder: Path | None) -> None:
        self.sources, self._comm, self._size = sources, sources.lattice.comm, sources.pattern.size
        self.residuals, self.bounds = np.zeros((2, masses, 12))
        self._arguments = masses, keep, folder
        self._held: dict[int, Array] = {}
        self._spool, self._folder = None, folder or Path(tempfile.gettempdir())
        if not keep and masses > MASSES_IN_MEMORY:
            with together(self._comm), writing_to(self._folder):
                self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def like(self, sources: Sources) -> "Tally":
        return Tally(sources, *self._arguments)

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

    def solve(
        self,
        solver: ColumnSolver,
        missing: list[int],
        targets: Array,
        width: int,
        file: PropagatorFile | None,
    ) -> None:
        """Solve the `missing` columns, `width` at a time."""
        with Progress(self._comm, "propagator") as progress:
            for start in range(0, len(missing), width):
                block = missing[start : start + width]
                columns = [file.load(c) if file else self.empty_column() for c in block]
                before = [column.bounds.copy() for column in columns]
                solver.improve(self.sources.rows(block), columns, targets[block])
                for number, column, old in zip(block, columns, before, strict=True):
                    converged, changed = column.bounds <= targets[number], column.bounds != old
                    if file and converged.any() and changed.any():
                        file.save(number, column)
                    self.take(number, column)
                count = start + len(block)
                progress.update(count / len(missing), f"{count} of {len(missing)} columns")
