"""Takes a propagator's 12 columns in turn, from the file or the solver, and keeps them."""

import tempfile
from pathlib import Path

import numpy as np

from petsc_overlap.formats.output import writing_to
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.measure.columns import ColumnSolver
from petsc_overlap.measure.sources import Sources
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
        self._sources, self._comm, self._size = sources, sources.lattice.comm, sources.pattern.size
        self.residuals, self.bounds = np.zeros((2, masses, 12))
        self._held: dict[int, Array] = {}
        self._spool, self._folder = None, folder or Path(tempfile.gettempdir())
        if not keep and masses > MASSES_IN_MEMORY:
            with together(self._comm), writing_to(self._folder):
                self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        if self._spool:
            self._spool.raw.close()  # what a full disk left in the buffer is of no use

    def column(self, mass: int, number: int) -> Array:
        if not self._spool:
            return self._held[number][mass]
        self._spool.seek(16 * self._size * (len(self.bounds) * number + mass))
        return np.frombuffer(self._spool.read(16 * self._size), complex)

    def _take(self, number: int, column: Column) -> None:
        self.residuals[:, number], self.bounds[:, number] = column.residuals, column.bounds
        if not self._spool:
            self._held[number] = column.spinors
            return
        with together(self._comm), writing_to(self._folder):
            self._spool.seek(column.spinors.nbytes * number)
            self._spool.write(column.spinors.data)
            self._spool.flush()

    def run(
        self,
        solver: ColumnSolver,
        done: Array,
        targets: Array,
        width: int,
        file: PropagatorFile | None,
    ) -> None:
        """Solve the columns that are not `done`, `width` at a time."""
        missing, shape = [c for c in ORDER if not done[c]], (len(self.bounds), self._size)
        count = 12 - len(missing)
        with Progress(self._comm, "propagator", count / 12) as progress:
            for start in range(0, len(missing), width):
                block = missing[start : start + width]
                columns = [file.load(c) if file else Column.empty(*shape) for c in block]
                before = [column.bounds.copy() for column in columns]
                solver.improve(self._sources.rows(block), columns, targets[block])
                for number, column, old in zip(block, columns, before, strict=True):
                    converged, changed = column.bounds <= targets[number], column.bounds != old
                    if file and converged.any() and changed.any():
                        file.save(number, column)
                    self._take(number, column)
                count += len(block)
                progress.update(count / 12, f"{count} of 12 columns")
        for number in np.flatnonzero(done).tolist():
            assert file is not None
            self._take(number, file.load(number))
