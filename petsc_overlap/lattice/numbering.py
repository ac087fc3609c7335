"""The numbers of the sites in a box, and of the ranks in their grid."""

import numpy as np

from petsc_overlap.runtime.vectors import Array

Dims = tuple[int, ...]


def site_coordinates(sites: Array, dims: Dims) -> Array:
    """Rows x, y, z, t for site numbers that run with x fastest."""
    return np.array(np.unravel_index(sites, dims, order="F"))


def site_numbers(coordinates: Array, dims: Dims) -> Array:
    """The inverse of `site_coordinates`, periodic in every direction."""
    return np.asarray(np.ravel_multi_index(tuple(coordinates), dims, mode="wrap", order="F"))
