"""What local updates share: sites that do not touch, and the SU(2) subgroups of SU(3)."""

import numpy as np

from petsc_overlap.lattice.geometry import CHUNK_SITES, Lattice
from petsc_overlap.runtime.vectors import Array

SUBGROUPS = (0, 1), (1, 2), (0, 2)


def independent_sites(lattice: Lattice) -> list[list[Array]]:
    """Sets of sites with no two neighbours, in chunks. An odd extent takes a third colour."""
    position, dims = lattice.coordinates(), np.array(lattice.dims)[:, None]
    count = 3 if (dims % 2).any() else 2
    colours = np.where((dims % 2 == 1) & (position == dims - 1), 2, position % 2).sum(0) % count
    members = [np.flatnonzero(colours == colour) for colour in range(count)]
    return [[m[i : i + CHUNK_SITES] for i in range(0, len(m), CHUNK_SITES)] for m in members]


def su2_part(w: Array, i: int, j: int) -> tuple[Array, Array]:
    """The length and the unit quaternion of the SU(2) part of a 2x2 block."""
    trace, skew = w[:, i, i] + w[:, j, j].conj(), w[:, i, j] - w[:, j, i].conj()
    q = np.array([trace.real, skew.imag, skew.real, trace.imag])
    length = np.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    vanishes = length == 0  # then every element is as good as any other, and we take 1
    q[0, vanishes] = 1
    return length / 2, q / (length + vanishes)


def embed(q: Array, i: int, j: int) -> Array:
    """q_0 + i q.sigma in rows and columns i and j of a unit matrix."""
    matrix = np.zeros((q.shape[1], 3, 3), complex)
    re, im = matrix.real, matrix.imag
    re[:, 3 - i - j, 3 - i - j] = 1
    re[:, i, i], im[:, i, i], re[:, j, j], im[:, j, j] = q[0], q[3], q[0], -q[3]
    re[:, i, j], im[:, i, j], re[:, j, i], im[:, j, i] = q[2], q[1], -q[2], q[1]
    return matrix
