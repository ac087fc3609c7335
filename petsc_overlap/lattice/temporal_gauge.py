"""The stencil of a gauge field, in the gauge that makes most time links unit matrices.

With g(x + t) = g(x) U_t(x) inside a rank's block, g(x) U_t(x) g(x + t)^H = 1. That saves nearly
a quarter of the products and of the links' bytes. Only packed fields are in this gauge.
"""

from collections.abc import Sequence

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.boundary import Boundary, boundary_factors
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil.simd import common_simd
from petsc_overlap.stencil.stencil import Stencil

NEARLY_UNITARY = 1e-4


def temporal_frames(time_links: Array, slices: int) -> Array:
    """The g of each site. They are unitary even where the links are not, as at an open boundary."""
    steps = time_links.reshape(slices, -1, 3, 3)
    frames = np.empty(steps.shape, complex)
    frames[0] = np.eye(3)
    for t, step in enumerate(steps[:-1]):
        usable = su3.unitarity_defect(step) < NEARLY_UNITARY
        moved = np.where(usable[:, None, None], su3.multiply(frames[t], step), frames[t])
        frames[t + 1] = su3.reunitarise(moved)
    return frames.reshape(-1, 3, 3)


def stencil_on(
    gauge: GaugeField,
    bc: Boundary,
    dtype: str,
    simd: str = "auto",
    weights: Sequence[complex] = (1, 1, 1, 1),
) -> Stencil:
    """D_W, with the boundary's factors on the last slices of links. Collective.

    All links of a direction are multiplied by its entry of `weights`.
    """
    lattice, factors = gauge.lattice, boundary_factors(bc)
    frames = temporal_frames(gauge.links[:, 3], lattice.local_dims[3])

    def links(mu: int) -> tuple[Array, Array]:
        rotated = su3.multiply(frames, gauge.links[:, mu])
        rotated = su3.multiply(rotated, lattice.shifts.moved(frames, mu, 1), adjoint_b=True)
        if weights[mu] != 1:
            rotated *= weights[mu]
        if factors[mu] != 1:
            rotated[lattice.coordinates()[mu] == lattice.dims[mu] - 1] *= factors[mu]
        return rotated, lattice.shifts.moved(rotated, mu, -1)

    peers = [lattice.neighbour_rank(mu, step) for step in (1, -1) for mu in range(4)]
    path = common_simd(lattice.comm, simd)
    return Stencil(links, frames, lattice.local_dims, lattice.comm, peers, dtype, path)
