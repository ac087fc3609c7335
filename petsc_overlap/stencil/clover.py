"""The clover term in the SIMD layout."""

import numpy as np

from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil.layout import Layout
from petsc_overlap.stencil.links import WEIGHTS
from petsc_overlap.stencil.packed import aligned_zeros

CLOVER_BYTES = 54 * (8 + 4 + 2)  # a site, in all three precisions


def pack_clover(layout: Layout, blocks: Array, dtype: np.dtype) -> Array:
    """The two Blocks of loops.hpp at each site, indexed [outer site, entry, lane].

    `blocks` holds the colour matrices A and B, indexed [chirality, A or B, site].
    """
    count, lanes = layout.sites.shape
    packed = aligned_zeros((count, 2, 27, lanes), dtype)
    for half, (a, b) in enumerate(blocks):
        hermitian = np.where(np.tri(3, dtype=bool), a.real, a.imag).reshape(-1, 9)
        entries = np.hstack([hermitian, b.view(float).reshape(-1, 18)])
        entries *= WEIGHTS[0]  # the kernel adds the term together with the legs in x
        packed[:, half] = entries[layout.sites].transpose(0, 2, 1)
    return packed.reshape(count, 54, lanes)
