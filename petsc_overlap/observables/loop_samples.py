"""The solves behind the quark loops, with one unbiased sample for each noise vector.

The low modes' part of each estimate is replaced by its exact mean. Every vector is solved cheaply,
and some go on to the full accuracy, which gives the correction for the bias of all.
"""

import math
import time
from collections.abc import Sequence

import numpy as np

from petsc_overlap.formats.stored.loops import LoopsFile, LoopSums
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.observables import traces
from petsc_overlap.observables.noise import Noise
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.propagator.solutions import residual_targets
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.solvers.row_solver import RowSolver

CORRECTED_EVERY = 8
SAVE_SECONDS = 10.0


def is_corrected(vectors: Array | int) -> Array:
    """Two from the start, so that the correction has an error of its own."""
    return np.asarray((vectors % CORRECTED_EVERY == 0) | (vectors == 1))


def corrected_samples(sums: Array) -> Array:
    """Samples whose mean is the corrected one, and whose scatter includes the correction's."""
    samples, chosen = sums[:, 0].copy(), is_corrected(np.arange(len(sums)))
    if count := int(chosen.sum()):
        corrections = sums[chosen, 1]
        samples += (mean := corrections.mean(axis=0))
        weight = len(sums) * (len(sums) - 1) / max(count * (count - 1), 1)
        samples[chosen] += math.sqrt(weight) * (corrections - mean)
    return samples


class LoopSampler:
    """`columns` does the solves and keeps their account. `cheap_rtol` 0 makes them all full."""

    def __init__(
        self, solver: RowSolver, mus: Sequence[float], noise: Noise, cheap_rtol: float
    ) -> None:
        self._solver, self._mus, self._noise, self._cheap_rtol = solver, mus, noise, cheap_rtol
        self._lattice = solver.sign.kernel.lattice
        together = len(mus) > 1 and not solver.method.explicit_ksp
        self.columns = ColumnSolver(solver, mus, together, every_slice=False)

    def extend(self, state: LoopSums, file: LoopsFile | None) -> None:
        """Add the missing pieces to `state`, until all are there or a solve has not converged."""
        noise, lattice, solver, first = self._noise, self._lattice, self._solver, state.pieces
        left = noise.count * noise.pieces - first
        full_solves = math.ceil(left / 2) if self._cheap_rtol else left
        self.columns.set_up(np.ones((len(self._mus), full_solves), bool))
        state.settings |= solver.settings(self.columns.method, solver.method.rtol or 1.0)
        state.settings["method"], modes = str(self.columns.method), solver.basis
        state.prepare(noise.count, noise.pieces, len(modes or ()))
        exact_low = traces.low_mean(lattice, self._mus, modes) if modes else 0
        if modes:
            zero_modes = modes.lowest(modes.zero_modes(1) + modes.zero_modes(-1))
            state.zero_mode_share = traces.low_mean(lattice, self._mus, zero_modes)
            state.settings["zero_mode_counts"] = [modes.zero_modes(1), modes.zero_modes(-1)]
        saved = time.monotonic()
        with Progress(lattice.comm, "quark loops") as progress:
            for vector, pieces in noise.batches(self.columns.block_width(None), state.pieces):
                estimates = self._estimates(vector, pieces)
                if self.columns.failure:
                    break
                estimates[0] += exact_low * (pieces.start == 0)
                state.sums[vector] += estimates
                state.pieces += len(pieces)
                if file and lattice.comm.bcast(time.monotonic() > saved + SAVE_SECONDS):
                    file.save(state)
                    saved = time.monotonic()
                progress.update((state.pieces - first) / left, f"noise vector {vector + 1}")
        if file and state.pieces > first:
            file.save(state)

    def _estimates(self, vector: int, pieces: range) -> Array:
        """The cheap estimate less the low modes' part, and the correction to it."""
        lattice, mus, method, modes = (
            self._lattice,
            self._mus,
            self._solver.method,
            self._solver.basis,
        )
        rows, chiralities = (
            self._noise.rows(vector, pieces),
            list(map(self._noise.chirality, pieces)),
        )
        columns = [Column.empty(len(mus), rows.shape[1]) for _ in rows]
        full = residual_targets(method.rtol, method.atol, row_norms(lattice.comm, rows))

        def solved(targets: Array) -> Array:
            self.columns.improve(rows, columns, targets)
            images = (
                (c.spinors - b) / np.subtract(1, mus)[:, None]
                for c, b in zip(columns, rows, strict=True)
            )
            each = zip(rows, chiralities, images, strict=True)
            return np.sum([traces.estimate(lattice, mus, *piece) for piece in each], axis=0)

        cheap = solved(np.maximum(full, self._cheap_rtol))
        goes_on = is_corrected(vector) and self._cheap_rtol and not self.columns.failure
        correction = solved(full) - cheap if goes_on else 0 * cheap
        if modes:
            for row, chirality in zip(rows, chiralities, strict=True):
                cheap -= traces.low_estimate(lattice, mus, row, chirality, modes)
        return np.array([cheap, correction])
