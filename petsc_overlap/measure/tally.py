"""Takes a propagator's 12 columns in turn, from the file or the solver into the correlators."""

from collections.abc import Iterator, Sequence

import numpy as np

from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import diluted
from petsc_overlap.measure.columns import ColumnSolver
from petsc_overlap.measure.correlators import BY_COLOUR, Correlators
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array

ORDER = [column for spins in BY_COLOUR for column in spins]


class Tally:
    """`residuals`, `bounds` and, if they are kept, `spinors` are indexed [mass, column]."""

    def __init__(
        self, lattice: Lattice, mus: Sequence[float], pattern: Array, source_time: int, keep: bool
    ) -> None:
        self._lattice, self._pattern = lattice, pattern
        self.correlators = [Correlators(lattice, mu, source_time) for mu in mus]
        self.residuals, self.bounds = np.zeros((2, len(mus), 12))
        self.spinors = np.empty((len(mus), 12, pattern.size), complex) if keep else None

    def run(
        self,
        solver: ColumnSolver,
        done: Array,
        targets: Array,
        together: int,
        file: PropagatorFile | None,
    ) -> None:
        """Solve the columns that are not `done`, `together` at a time."""
        fresh = self._solved(solver, [c for c in ORDER if not done[c]], targets, together, file)
        for spins in BY_COLOUR:
            columns = [file.load(c) if file and done[c] else next(fresh) for c in spins]
            for number, column in zip(spins, columns, strict=True):
                self.residuals[:, number], self.bounds[:, number] = column.residuals, column.bounds
                if self.spinors is not None:
                    self.spinors[:, number] = column.spinors
            for mass, sums in enumerate(self.correlators):
                rows = np.array([column.spinors[mass] for column in columns])
                sums.add_colour(rows, diluted(self._pattern, spins))
            del columns

    def _solved(
        self,
        solver: ColumnSolver,
        missing: list[int],
        targets: Array,
        together: int,
        file: PropagatorFile | None,
    ) -> Iterator[Column]:
        done, shape = 12 - len(missing), (len(self.correlators), self._pattern.size)
        with Progress(self._lattice.comm, "propagator", done / 12) as progress:
            for start in range(0, len(missing), together):
                block = missing[start : start + together]
                columns = [file.load(c) if file else Column.empty(*shape) for c in block]
                before = [column.bounds.copy() for column in columns]
                solver.improve(diluted(self._pattern, block), columns, targets[block])
                for number, column, old in zip(block, columns, before, strict=True):
                    converged, changed = column.bounds <= targets[number], column.bounds != old
                    if file and converged.any() and changed.any():
                        file.save(number, column)
                done += len(block)
                progress.update(done / 12, f"{done} of 12 columns")
                yield from columns
