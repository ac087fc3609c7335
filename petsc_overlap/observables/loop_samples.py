"""The solves behind the quark loops, with one unbiased sample for each noise vector.

The low modes' part of each estimate is replaced by its exact mean. Every source is solved cheaply,
and then goes on to the full accuracy with some chance p. Its sample is
    cheap + (full - cheap) / p   if it goes on, and otherwise   cheap.
The lot is drawn after the cheap solve, so the mean is that of full solves, whatever the solver
remembers and however p was chosen. The samples are then uncorrelated, and their scatter includes
that of the corrections. So that no rare correction is a large one, p rises to 1 as the measured
corrections approach the scatter.
"""

import math
import time
from collections.abc import Sequence

import numpy as np

from petsc_overlap.formats.stored.loops import LoopsFile, LoopSums
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.observables import traces
from petsc_overlap.observables.noise import SAVE_SECONDS, Noise
from petsc_overlap.propagator.columns import ColumnSolver
from petsc_overlap.propagator.solutions import residual_targets
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.solvers.row_solver import RowSolver

LOOSEST_RTOL = 1e-4  # of the automatic tolerance, which starts there
TRIAL_VECTORS = 2  # so many are corrected in any case, to measure the corrections and the scatter
LARGEST_CORRECTION = 1 / 4  # after its division by p, as a share of one sample's scatter
LARGEST_FIXED_CORRECTION = 1 / 8  # the same in a file of version 1, where one stands for all
USUAL_CHANCE, LEAST_CHANCE = 1 / 16, 1 / 64  # the automatic tolerance aims at the first
REPEAT_MARGIN, LOOSEST_REPEAT = 5, 1e-5  # two runs on one field agree to half their tolerance


def samples_of(state: LoopSums, noise: Noise) -> Array:
    """One for each finished vector."""
    sums = state.sums[: min(state.pieces // noise.pieces, noise.count)]
    fixed, drawn = np.split(sums, [state.fixed_pieces // noise.pieces])
    return np.concatenate([_fixed_samples(fixed), drawn.sum(axis=1)])


def _was_corrected(vectors: Array | int) -> Array:
    """Version 1 of the file drew no lots: it corrected the first two vectors and every eighth."""
    return np.asarray((vectors % 8 == 0) | (vectors == 1))


def _fixed_samples(sums: Array) -> Array:
    """For those, samples with the corrected mean, whose scatter includes the correction's."""
    samples, chosen = sums[:, 0].copy(), _was_corrected(np.arange(len(sums)))
    if count := int(chosen.sum()):
        corrections = sums[chosen, 1]
        samples += (mean := corrections.mean(axis=0))
        weight = len(sums) * (len(sums) - 1) / max(count * (count - 1), 1)
        samples[chosen] += math.sqrt(weight) * (corrections - mean)
    return samples


def rests_on_few_corrections(state: LoopSums, noise: Noise) -> bool:
    """Whether vectors of version 1 take over a correction that matters from a few others."""
    sums = state.sums[: min(state.fixed_pieces // noise.pieces, noise.count)]
    chosen = _was_corrected(np.arange(len(sums)))
    if chosen.all():
        return False
    largest = traces.sizes(sums[chosen, 1]).max(axis=0)
    return bool((largest > LARGEST_FIXED_CORRECTION * _scatter(_fixed_samples(sums))).any())


def _scatter(samples: Array) -> Array:
    """The standard deviation of one sample, in the terms of `traces.sizes`."""
    squares = traces.sizes(samples - samples.mean(axis=0)) ** 2
    return np.sqrt(squares.sum(axis=0) / (len(samples) - 1))


class LoopSampler:
    """Adds to `state`. `columns` does the solves and keeps their account.

    With a `cheap_rtol` of 0 all solves are full ones, and with None it is chosen for each vector.
    """

    def __init__(
        self,
        solver: RowSolver,
        mus: Sequence[float],
        noise: Noise,
        cheap_rtol: float | None,
        state: LoopSums,
    ) -> None:
        self._solver, self._mus, self._noise, self._cheap_rtol = solver, mus, noise, cheap_rtol
        self._lattice, self._state = solver.sign.kernel.lattice, state
        together = len(mus) > 1 and not solver.method.explicit_ksp
        self.columns = ColumnSolver(solver, mus, together, every_slice=False)

    def extend(self, file: LoopsFile | None) -> None:
        """Add the missing pieces, until all are there or a solve has not converged."""
        noise, lattice, state = self._noise, self._lattice, self._state
        self._set_up()
        first, saved = state.pieces, time.monotonic()
        left = noise.count * noise.pieces - first
        with Progress(lattice.comm, "quark loops") as progress:
            for vector, pieces in noise.batches(self.columns.block_width(None), first):
                estimates = self._estimates(vector, pieces)
                if self.columns.failure:
                    break
                estimates[0] += state.low_mean * (pieces.start == 0)
                state.sums[vector] += estimates
                state.pieces += len(pieces)
                if file and lattice.comm.bcast(time.monotonic() > saved + SAVE_SECONDS):
                    file.save(state)
                    saved = time.monotonic()
                progress.update((state.pieces - first) / left, f"noise vector {vector + 1}")
        if file and state.pieces > first:
            file.save(state)

    def repeats(self) -> bool:
        """Whether this operator gives the stored sums of the first vector, which is corrected."""
        if self._state.pieces < self._noise.pieces:
            return False
        self.columns.set_up(np.ones((len(self._mus), self._noise.pieces), bool))
        modes, stored = self._solver.basis, self._state.sums[0].sum(axis=0)
        again = traces.low_mean(self._lattice, self._mus, modes) if modes else 0
        for piece in range(self._noise.pieces):
            again = again + self._estimates(0, range(piece, piece + 1)).sum(axis=0)
        accuracy = max(self._solver.method.rtol, modes.residuals.max() / 100 if modes else 0)
        allowed = min(REPEAT_MARGIN * accuracy, LOOSEST_REPEAT)
        return bool(np.linalg.norm(again - stored) <= allowed * np.linalg.norm(stored))

    def _set_up(self) -> None:
        """Find the modes. An unfinished vector begins again unless it can go on as it began."""
        noise, lattice, solver, state = self._noise, self._lattice, self._solver, self._state
        left, has_cheap = noise.count * noise.pieces - state.pieces, self._cheap_rtol != 0
        self.columns.set_up(np.ones((len(self._mus), math.ceil(left / (1 + has_cheap))), bool))
        state.settings |= solver.settings(self.columns.method, solver.method.rtol or 1.0)
        state.settings["method"], modes = str(self.columns.method), solver.basis
        low_mean = np.zeros_like(state.low_mean)
        if modes:
            low_mean = traces.low_mean(lattice, self._mus, modes)
            zero_modes = modes.lowest(modes.zero_modes(1) + modes.zero_modes(-1))
            state.zero_mode_share = traces.low_mean(lattice, self._mus, zero_modes)
            state.settings["zero_mode_counts"] = [modes.zero_modes(1), modes.zero_modes(-1)]
        is_fixed = has_cheap and state.pieces == state.fixed_pieces
        lacks_correction = is_fixed and not _was_corrected(state.pieces // noise.pieces)
        goes_on = traces.same_modes(state.low_mean, low_mean) and not lacks_correction
        state.prepare(noise.count, noise.pieces, lattice.comm.bcast(goes_on))
        state.low_mean = low_mean

    def _chance_per_residual(self) -> Array | None:
        """For each mass, or None while too little has been measured."""
        state, trial = self._state, TRIAL_VECTORS * self._noise.pieces
        if min(state.corrected_pieces, state.pieces) < trial:
            return None
        allowed = LARGEST_CORRECTION * _scatter(samples_of(state, self._noise))
        ratios = state.sensitivity / np.maximum(allowed, 1e-100)
        return self._lattice.comm.bcast(ratios.max(axis=1))

    def cheap_rtol(self) -> float:
        """That of the next solve."""
        if self._cheap_rtol is not None:
            return self._cheap_rtol
        slopes = self._chance_per_residual()
        if slopes is None or slopes.max() * LOOSEST_RTOL <= USUAL_CHANCE:
            return LOOSEST_RTOL
        return float(USUAL_CHANCE / slopes.max())

    def _estimates(self, vector: int, pieces: range) -> Array:
        """The cheap estimate less the low modes' part, and its correction over the chance."""
        lattice, mus, noise, state = self._lattice, self._mus, self._noise, self._state
        method, modes = self._solver.method, self._solver.basis
        rows, chiralities = noise.rows(vector, pieces), list(map(noise.chirality, pieces))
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

        cheap = solved(np.maximum(full, self.cheap_rtol()))
        bounds, correction = np.transpose([column.bounds for column in columns]), 0 * cheap
        if (bounds > full).any() and not self.columns.failure:
            residuals, slopes = bounds.max(axis=1), self._chance_per_residual()
            chance = 1 if slopes is None else np.clip((slopes * residuals).max(), LEAST_CHANCE, 1)
            if lattice.comm.bcast(noise.lot(vector, pieces.start) < chance):
                change = solved(full) - cheap
                whole_vector = traces.sizes(change) * noise.pieces / len(pieces)
                state.sensitivity = np.fmax(state.sensitivity, whole_vector / residuals[:, None])
                state.corrected_pieces += len(pieces)
                correction = change / chance
        if modes:
            for row, chirality in zip(rows, chiralities, strict=True):
                cheap -= traces.low_estimate(lattice, mus, row, chirality, modes)
        return np.array([cheap, correction])
