"""Sums over time slices at given momenta, of products of two 4x4 spin matrices."""

from collections.abc import Callable, Sequence

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import plane_wave
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

PIECE_SITES = 128  # keeps the nucleon's temporaries in the cache


def slice_products(
    lattice: Lattice,
    position: Sequence[int],
    momenta: Sequence[Sequence[float]],
    factors: Callable[[slice], tuple[Array, Array]],
) -> Array:
    """The sums of exp(-i p (x - position)) A_ab B_cd, as [p, time from the source's, a, b, c, d].

    `factors` gives A and B on some sites, as [spin, spin, colour, colour, site].
    The colours are summed too.
    """
    waves = [plane_wave(lattice, position, p).conj() if any(p) else None for p in momenta]
    extent, sites = lattice.dims[3], lattice.local_volume // lattice.local_dims[3]
    sums = np.zeros((len(momenta), extent, 16, 16), complex)
    for local in range(lattice.local_dims[3]):
        time, end = (lattice.origin[3] + local - position[3]) % extent, (local + 1) * sites
        for start in range(local * sites, end, PIECE_SITES):
            left, right = factors(piece := slice(start, min(start + PIECE_SITES, end)))
            for own, wave in zip(sums, waves, strict=True):
                weighted = left if wave is None else left * wave[piece]
                own[time] += weighted.reshape(16, -1) @ right.reshape(16, -1).T
    return total(lattice.comm, sums).reshape(len(momenta), extent, 4, 4, 4, 4)


def at_sites(quark: Array, sites: slice) -> Array:
    """Of the 12 columns in `quark`: [sink spin, source spin, sink colour, source colour, site]."""
    return np.ascontiguousarray(quark.reshape(4, 3, -1, 4, 3)[:, :, sites].transpose(3, 0, 4, 1, 2))
