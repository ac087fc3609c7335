"""A set of orthonormal eigenvectors of Q, and projection with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petsc_overlap.operators.shell import Shell
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, norm, overlaps

ROTATION_CHUNK = 4096


@dataclass(frozen=True)
class Modes:
    """Eigenvalues by rising modulus, the vectors as rows, and each pair's residual norm."""

    comm: Comm
    values: Array
    vectors: Array
    residuals: Array

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def none(cls, operator: Shell) -> "Modes":
        vectors = np.empty((0, operator.size), operator.dtype)
        return cls(operator.comm, np.empty(0), vectors, np.empty(0))

    @cached_property
    def rough_vectors(self) -> Array:
        """The vectors in single precision, for a preconditioner that reads them often."""
        return self.vectors.astype(np.complex64)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The amplitudes of the modes in each row of x, and what is left of x."""
        if not len(self):
            return np.zeros((len(x), 0), x.dtype), x
        amplitudes = overlaps(self.comm, self.vectors, x)
        return amplitudes, x - amplitudes @ self.vectors

    def complement(self, x: Array) -> Array:
        return self.split(x)[1]

    def add_signs(self, result: Array, amplitudes: Array) -> None:
        """Add the modes' exact part of sign(Q) x to `result`."""
        if len(self):
            result += (amplitudes * np.sign(self.values)) @ self.vectors


def _rotate(vectors: Array, rotation: Array) -> Array:
    """rotation^T vectors, in the storage of `vectors`: they may fill most of the memory."""
    count = rotation.shape[1]
    for start in range(0, vectors.shape[1], ROTATION_CHUNK):
        part = vectors[:, start : start + ROTATION_CHUNK]
        part[:count] = rotation.T @ part
    return vectors[:count]


def orthonormalise(comm: Comm, vectors: Array) -> Array:
    """An orthonormal basis of nearly orthogonal unit vectors, in place.

    Repeats are dropped: to a real-scalar SLEPc, v and i v are two eigenvectors.
    """
    gram = np.array([overlaps(comm, vectors, row[None])[0] for row in vectors]).T
    weights, directions = comm.bcast(np.linalg.eigh(gram))
    independent = weights > 0.1
    return _rotate(vectors, directions[:, independent] / np.sqrt(weights[independent]))


def rayleigh_ritz(q: Shell, vectors: Array, most: int, residual_limit: float) -> Modes:
    """The lowest eigenpairs of Q in the span of `vectors`, which are overwritten."""
    basis = orthonormalise(q.comm, vectors)
    projected = np.array([overlaps(q.comm, basis, q.apply(row[None]))[0] for row in basis]).T
    values, rotation = q.comm.bcast(np.linalg.eigh((projected + projected.conj().T) / 2))
    order = np.argsort(np.abs(values))
    values, basis = values[order], _rotate(basis, rotation[:, order])
    residuals = residual_norms(q, values, basis)
    good = np.flatnonzero(residuals <= residual_limit)[:most]
    for place, index in enumerate(good):
        basis[place] = basis[index]
    return Modes(q.comm, values[good], basis[: len(good)], residuals[good])


def residual_norms(q: Shell, values: Array, vectors: Array) -> Array:
    pairs = zip(values, vectors, strict=True)
    return np.array([norm(q.comm, q.apply(row[None]) - value * row) for value, row in pairs])
