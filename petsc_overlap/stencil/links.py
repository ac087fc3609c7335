"""The links in the SIMD layout, and the table that tells each site where its eight are."""

from collections.abc import Callable

import numpy as np

from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil.layout import Layout
from petsc_overlap.stencil.packed import aligned_zeros

# U_mu(x) and U_mu(x - mu) at this rank's sites x, for a direction mu.
LinkSource = Callable[[int], tuple[Array, Array]]

TIME = 3
WEIGHTS = (0.25, 0.5, 1.0, 1.0)  # the kernel doubles its sum before y, and again before z
UNIT_TOLERANCE = 5e-15  # the rounding of a few products of links


def in_lanes(matrices: Array, sites: Array) -> Array:
    """The colour matrices at `sites`, indexed [outer site, entry, lane]."""
    return matrices.view(float).reshape(-1, 18)[sites].transpose(0, 2, 1)


def pack_links(layout: Layout, source: LinkSource, dtype: np.dtype) -> tuple[Array, Array]:
    """The links in the order of their first use, and their numbers by [direction, outer site].

    A site shares its backward link with its neighbour, unless that lies in other lanes. Unit
    matrices in time are left out, and have the number -1.
    """
    pair = source(TIME)
    defects = np.abs(pair[0] - np.eye(3)).max(axis=(1, 2))[layout.sites].max(axis=1)
    stored = np.array([layout.on_edge(d) | (d < TIME) for d in range(8)])
    stored[TIME] |= ~(defects <= max(UNIT_TOLERANCE, float(np.finfo(dtype).eps) / 2))
    numbers = np.where(stored, np.cumsum(stored.T).reshape(-1, 8).T - 1, -1)
    links = aligned_zeros((int(stored.sum()), 18, layout.lanes), dtype)
    for mu in reversed(range(4)):
        pair = pair if mu == TIME else source(mu)
        for d, matrices in zip((mu, mu + 4), pair, strict=True):
            links[numbers[d, stored[d]]] = WEIGHTS[mu] * in_lanes(matrices, layout.sites[stored[d]])
        shared = ~stored[mu + 4]
        numbers[mu + 4, shared] = numbers[mu, layout.neighbours(mu + 4)[shared]]
    return links, numbers.astype(np.int32)
