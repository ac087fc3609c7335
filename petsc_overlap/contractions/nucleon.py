"""The nucleon eps_abc (u_a^T K d_b) u_c, with K = C gamma5 and one mass for u and d.

With D = K S K^T, the diquark Q^cC_MJ = eps_abc eps_ABC sum over m of D^bB_mM S^aA_mJ gives
    N = sum over c and C of (tr Q^cC) S^cC + S^cC Q^cC.
"""

from collections.abc import Sequence

import numpy as np

from petsc_overlap.contractions.sinks import at_sites, slice_products
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA
from petsc_overlap.runtime.vectors import Array

K = (GAMMA[0] @ GAMMA[2]).real
PARTNERS = np.abs(K).argmax(axis=1)
SIGNS = np.outer(K.sum(axis=1), K.sum(axis=1))
PARITIES = {"positive": (np.eye(4) + GAMMA[3]) / 2, "negative": (np.eye(4) - GAMMA[3]) / 2}


def nucleon_sums(
    lattice: Lattice,
    position: Sequence[int],
    momenta: Sequence[Sequence[int]],
    phases: Sequence[float],
    quark: Array,
) -> Array:
    """N as [p, t, sink spin, source spin]. Its three quarks each take the boundary's phases."""

    def factors(sites: slice) -> tuple[Array, Array]:
        s = at_sites(quark, sites)
        return s, _diquark(s)

    shifted = [np.add(momentum, 1.5 * np.array(phases[:3])).tolist() for momentum in momenta]
    products = slice_products(lattice, position, shifted, factors)
    sums = np.einsum("ptijmm->ptij", products) + np.einsum("ptimmj->ptij", products)
    sums[:, lattice.dims[3] - position[3] :] *= np.exp(3j * np.pi * phases[3])
    return sums


def _diquark(s: Array) -> Array:
    d = s[PARTNERS][:, PARTNERS] * SIGNS[:, :, None, None, None]
    # Two periods of each colour index turn a cyclic shift into a view.
    s, d = (np.tile(x, (1, 1, 2, 2, 1)) for x in (s, d))
    q = np.zeros((4, 4, 3, 3, s.shape[-1]), complex)
    for a, big_a in (1, 1), (2, 2), (1, 2), (2, 1):
        first = s[:, :, a : a + 3, big_a : big_a + 3]
        second = d[:, :, 3 - a : 6 - a, 3 - big_a : 6 - big_a]
        add = np.add if a == big_a else np.subtract
        for m in range(4):
            add(q, second[m, :, None] * first[m, None], out=q)
    return q


def by_parity(sums: Array) -> dict[str, Array]:
    return {name: np.einsum("tij,ji->t", sums, matrix) for name, matrix in PARITIES.items()}
