"""Orthonormal vectors of one chirality that approach the lowest eigenvectors of H."""

from collections.abc import Iterator

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import (
    gram,
    hermitian_eigenpairs,
    orthonormaliser,
    project_out,
    rotate,
)
from petsc_overlap.overlap_eigenpairs.davidson import corrections
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.runtime.vectors import Array, row_norms

BLOCK = 32
ROUGHEST_IMAGE, FINEST_SINGLE = 1e-3, 5e-6
IMAGE_SHARE = 0.3  # of the expected residual


class Subspace:
    """The `vectors` are orthogonal to the `locked` rows. For each there is its image under H, the
    other chirality of its sign (`crossed`), and a bound on the error of both.
    """

    def __init__(self, sector: Sector, locked: Array | None = None) -> None:
        self.sector, self.comm = sector, sector.comm
        self.vectors, self._images = np.empty((2, 0, sector.size), complex)
        self.crossed = np.empty((0, sector.other_size), complex)
        self._locked = self.vectors if locked is None else locked
        self.errors = self.values = self.residuals = self.sigmas = np.empty(0)

    def __len__(self) -> int:
        return len(self.vectors)

    def extend(self, new: Array, tolerance: float = ROUGHEST_IMAGE) -> None:
        """Add independent rows, with images to `tolerance`."""
        first = len(self)
        self.vectors = np.concatenate([self.vectors, new])
        self._images = np.concatenate([self._images, new])
        self.crossed = np.pad(self.crossed, ((0, len(new)), (0, 0)))
        self.errors = np.concatenate([self.errors, np.zeros(len(new))])
        for block in blocks_of(np.arange(first, len(self))):
            rows = self.vectors[block]
            for _ in range(2):
                project_out(self.comm, rows, self._locked, self.vectors[: block[0]])
                rotate(rows, orthonormaliser(self.comm, rows))
            self.vectors[block] = rows
            self._images[block], self.crossed[block], self.errors[block] = self._signs(
                rows, np.full(len(block), tolerance)
            )

    def rayleigh_ritz(self) -> None:
        """Rotate to the Ritz vectors, and take their values and residuals."""
        products = gram(self.comm, self.vectors, self._images)
        # Of the two ways to an entry, take that through the more accurate image.
        trust = np.sign(self.errors[:, None] - self.errors)
        self.values, rotation = hermitian_eigenpairs(self.comm, products * (1 + trust))
        for rows in self.vectors, self._images, self.crossed:
            rotate(rows, rotation)
        self.errors = np.linalg.norm(self.errors[:, None] * rotation, axis=0)
        self.sigmas, norms = row_norms(self.comm, self.crossed), []
        for block in blocks_of(np.arange(len(self))):
            residuals = self._images[block] - self.values[block, None] * self.vectors[block]
            project_out(self.comm, residuals, self._locked)
            norms.append(row_norms(self.comm, residuals))
        self.residuals = np.concatenate(norms)

    def improve(self, blocks: list[Array], targets: Array, sign_error: float) -> Iterator[Array]:
        """Correct each block in turn, within the complement of all other vectors, and yield it."""
        fixed = [rows.astype(np.complex64) for rows in (self.vectors, self._locked)]
        for block in blocks:
            residuals = self._images[block]
            inner = gram(self.comm, self.vectors[block], residuals)
            project_out(self.comm, residuals, self.vectors, self._locked)
            first, goals = residuals.astype(np.complex64), targets[block]
            a, steps, expected = corrections(
                self.sector, fixed, inner, first, goals / 2, sign_error
            )
            self._correct(block, a, steps.astype(complex), expected, goals)
            fixed[0][block] = self.vectors[block]
            yield block

    def _correct(self, block: Array, a: Array, steps: Array, expected: Array, goals: Array) -> None:
        project_out(self.comm, steps, self.vectors, self._locked)
        new = a @ self.vectors[block] + steps
        mixing = orthonormaliser(self.comm, new).T
        self.vectors[block], a, steps = mixing @ new, mixing @ a, mixing @ steps
        kept = np.linalg.norm(a * self.errors[block], axis=1)
        if (kept < goals / 4).all():  # by linearity, a short step needs few digits
            lengths = np.maximum(row_norms(self.comm, steps), 1e-100)
            images, crossed, errors = self._signs(steps, goals / 8 / lengths)
            self._images[block] = a @ self._images[block] + images
            self.crossed[block] = a @ self.crossed[block] + crossed
            self.errors[block] = np.hypot(kept, errors * lengths)
            return
        # Once single precision is too coarse, go to the final accuracy at once.
        needed = IMAGE_SHARE * expected
        serves = (needed > FINEST_SINGLE / 2) & (self.errors[block] > FINEST_SINGLE)
        loose = np.where(serves | (needed > FINEST_SINGLE), np.maximum(needed, FINEST_SINGLE), 0)
        tolerances = np.maximum(loose, goals / 4)
        self._images[block], self.crossed[block], self.errors[block] = self._signs(
            self.vectors[block], tolerances
        )

    def _signs(self, rows: Array, tolerances: Array) -> tuple[Array, Array, Array]:
        images, errors = np.empty_like(rows), np.empty(len(rows))
        crossed = np.empty((len(rows), self.sector.other_size), complex)
        for batch in self.sector.q.batches(np.arange(len(rows))):
            tolerance = min(tolerances[batch].min(), ROUGHEST_IMAGE)
            images[batch], crossed[batch] = self.sector.exact(rows[batch], tolerance)
            errors[batch] = tolerance / 2
        return images, crossed, errors


def blocks_of(indices: Array) -> list[Array]:
    return np.array_split(indices, -(-len(indices) // BLOCK)) if len(indices) else []
