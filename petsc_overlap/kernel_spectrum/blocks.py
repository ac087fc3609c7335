"""Dense algebra on sets of long vectors, stored as rows, by matrix-matrix products."""

import numpy as np

from petsc_overlap.runtime.ranks import Comm, broadcast, total
from petsc_overlap.runtime.vectors import Array, overlaps

CHUNK = 4096  # columns at a time, since the vectors may fill most of the memory


def gram(comm: Comm, left: Array, right: Array) -> Array:
    """The matrix of left[i]^H right[j], summed in double precision."""
    local = np.zeros((len(left), len(right)), np.promote_types(left.dtype, float))
    for start in range(0, left.shape[1], CHUNK):
        local += left[:, start : start + CHUNK].conj() @ right[:, start : start + CHUNK].T
    return total(comm, local)


def rotate(vectors: Array, rotation: Array) -> Array:
    """rotation^T vectors, in the storage of `vectors`."""
    count, rotation = rotation.shape[1], np.ascontiguousarray(rotation.T, vectors.dtype)
    for start in range(0, vectors.shape[1], CHUNK):
        part = vectors[:, start : start + CHUNK]
        part[:count] = rotation @ part
    return vectors[:count]


def project_out(comm: Comm, x: Array, *bases: Array) -> None:
    """Take from the rows of x their parts along the orthonormal rows of each basis."""
    for basis in bases:
        if len(basis):
            x -= overlaps(comm, basis, x) @ basis


def hermitian_eigenpairs(comm: Comm, matrix: Array) -> tuple[Array, Array]:
    """Of a small matrix, with the same bits on every rank."""
    pairs = np.linalg.eigh((matrix + matrix.conj().T) / 2) if comm.rank == 0 else None
    return broadcast(comm, pairs and tuple(pairs))


def orthonormalise(comm: Comm, vectors: Array, least: float) -> Array:
    """An orthonormal basis in place, without directions of a squared length below `least`."""
    weights, directions = hermitian_eigenpairs(comm, gram(comm, vectors, vectors))
    kept = weights > least
    return rotate(vectors, directions[:, kept] / np.sqrt(weights[kept]))


def orthonormaliser(comm: Comm, vectors: Array) -> Array:
    """The rotation that makes independent rows orthonormal, and moves each as little as it can."""
    weights, directions = hermitian_eigenpairs(comm, gram(comm, vectors, vectors))
    return directions / np.sqrt(np.maximum(weights, 1e-15 * weights[-1])) @ directions.conj().T
