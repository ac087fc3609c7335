"""A set of orthonormal eigenvectors of Q, and projection with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import hermitian_eigenpairs, orthonormalise, rotate
from petsc_overlap.operators.shell import Shell
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, norm, overlaps

IMAGE_BATCH = 12


@dataclass(frozen=True)
class KernelEigenpairs:
    """Eigenvalues by rising modulus, the vectors as rows, and each pair's residual norm."""

    comm: Comm
    values: Array
    vectors: Array
    residuals: Array

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def none(cls, operator: Shell) -> "KernelEigenpairs":
        vectors = np.empty((0, operator.size), operator.dtype)
        return cls(operator.comm, np.empty(0), vectors, np.empty(0))

    @cached_property
    def single_vectors(self) -> Array:
        """The vectors in single precision, for a preconditioner that reads them often."""
        return self.vectors.astype(np.complex64)

    def split(self, x: Array, single: bool = False) -> tuple[Array, Array]:
        """The amplitudes of the modes in each row of x, and what is left of x.

        With `single`, both have errors of about 1e-7 |x|, and take half the time.
        """
        if not len(self):
            return np.zeros((len(x), 0), x.dtype), x
        vectors = self.single_vectors if single else self.vectors
        amplitudes = overlaps(self.comm, vectors, x.astype(vectors.dtype, copy=False))
        amplitudes = amplitudes.astype(vectors.dtype, copy=False)
        return amplitudes, x - amplitudes @ vectors

    def lowest(self, count: int) -> "KernelEigenpairs":
        parts = self.values, self.vectors, self.residuals
        return KernelEigenpairs(self.comm, *(part[:count] for part in parts))

    def stored(self, unit: float) -> tuple[Array, Array, Array]:
        """The values, the vectors and the residuals, for the user's Q of that `unit`."""
        return unit * self.values, self.vectors, unit * self.residuals

    def combination(self) -> Array | None:
        """One row that holds every mode, to start the search on a nearby operator."""
        return self.vectors.sum(axis=0, keepdims=True) if len(self) else None

    def complement(self, x: Array) -> Array:
        return self.split(x)[1]

    def add_signs(self, result: Array, amplitudes: Array) -> None:
        """Add the modes' exact part of sign(Q) x to `result`."""
        if len(self):
            vectors = self.vectors if amplitudes.dtype == result.dtype else self.single_vectors
            result += np.where(self.values > 0, amplitudes, -amplitudes) @ vectors


def rayleigh_ritz(q: Shell, vectors: Array, most: int, residual_limit: float) -> KernelEigenpairs:
    """The lowest eigenpairs of Q in the span of `vectors`, which are overwritten."""
    # Repeats are dropped: to a real-scalar SLEPc, v and i v are two eigenvectors.
    basis = orthonormalise(q.comm, vectors, 0.1)
    batches = np.split(basis, range(IMAGE_BATCH, len(basis), IMAGE_BATCH))
    images = (np.vstack([q.apply(row[None]) for row in batch]) for batch in batches)
    projected = np.vstack([overlaps(q.comm, basis, batch) for batch in images]).T
    values, rotation = hermitian_eigenpairs(q.comm, projected)
    order = np.argsort(np.abs(values))
    values, basis = values[order], rotate(basis, rotation[:, order])
    residuals = residual_norms(q, values, basis)
    good = np.flatnonzero(residuals <= residual_limit)[:most]
    for place, index in enumerate(good):
        basis[place] = basis[index]
    return KernelEigenpairs(q.comm, values[good], basis[: len(good)], residuals[good])


def residual_norms(q: Shell, values: Array, vectors: Array) -> Array:
    pairs = zip(values, vectors, strict=True)
    return np.array([norm(q.comm, q.apply(row[None]) - value * row) for value, row in pairs])
