"""The clover term C = sum over mu < nu of i gamma_mu gamma_nu F_mu_nu, at each site.

F = -i (G - G^H) / 8 keeps its trace, and G sums the four plaquettes around the site. Boundary
phases cancel in a plaquette, and one that crosses an open boundary is zero.
On the two spins of one chirality C = [[A, B], [B^H, -A]], where A is Hermitian.
"""

import itertools

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.spin import GAMMA
from petsc_overlap.lattice.temporal_gauge import temporal_frames
from petsc_overlap.runtime.vectors import Array


def clover_blocks(gauge: GaugeField, csw: float) -> Array:
    """The colour matrices of c_sw C, indexed [chirality, A or B, local site]. Collective."""
    shifts = gauge.lattice.shifts
    links = [np.ascontiguousarray(gauge.links[:, mu]) for mu in range(4)]
    blocks = np.zeros((2, 2, *links[0].shape), complex)
    for mu, nu in itertools.combinations(range(4), 2):
        leaves = su3.multiply(
            su3.multiply(links[mu], shifts.moved(links[nu], mu, 1)),
            su3.multiply(links[nu], shifts.moved(links[mu], nu, 1)),
            adjoint_b=True,
        )
        for way in mu, nu:
            turned = su3.multiply(links[way], su3.multiply(leaves, links[way]), adjoint_a=True)
            leaves += shifts.moved(turned, way, -1)
        leaves -= su3.adjoint(leaves)
        spin = csw / 8 * GAMMA[mu] @ GAMMA[nu]
        for half, column in np.ndindex(2, 2):
            if factor := spin[2 * half, 2 * half + column]:
                blocks[half, column] += factor * leaves
    return blocks


def blocks_in_temporal_gauge(gauge: GaugeField, csw: float) -> Array:
    """`clover_blocks` in the gauge of packed fields. Collective."""
    blocks = clover_blocks(gauge, csw)
    frames = temporal_frames(gauge.links[:, 3], gauge.lattice.local_dims[3])
    for matrices in blocks.reshape(4, -1, 3, 3):
        matrices[:] = su3.multiply(su3.multiply(frames, matrices), frames, adjoint_b=True)
    return blocks


def clover_rows(gauge: GaugeField, csw: float) -> Array:
    """The six entries of c_sw C in each row, indexed [local site, 12, column]. Collective."""
    halves = [np.block([[a, b], [su3.adjoint(b), -a]]) for a, b in clover_blocks(gauge, csw)]
    return np.concatenate(halves, axis=1)
