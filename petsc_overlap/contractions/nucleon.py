"""The nucleon eps_abc (u_a^T K d_b) u_c, with K = C gamma5 and one mass for u and d.

With D = K S K^T, the diquark Q^cC_MJ = eps_abc eps_ABC sum over m of D^bB_mM S^aA_mJ gives
    N = sum over c and C of (tr Q^cC) S^cC + S^cC Q^cC.
"""

from collections.abc import Sequence
from itertools import permutations, product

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


def polarised_projector(axis: str | None) -> Array:
    """On positive parity. With an axis, it takes the difference of the two spin states along it."""
    if axis is None:
        return PARITIES["positive"]
    k = "xyz".index(axis)
    return -1j * GAMMA[(k + 1) % 3] @ GAMMA[(k + 2) % 3] @ PARITIES["positive"]


def nucleon_derivatives(quark: Array, projector: Array) -> Array:
    """Of tr(N projector) at each site, by the u and by the d propagator.

    Those and the two results are indexed [source spin and colour, site, sink spin and colour].
    """
    s = quark.reshape(4, 3, quark.shape[1], 4, 3).transpose(4, 1, 2, 3, 0)  # [a, A, site, m, M]
    s = np.ascontiguousarray(s)
    d, (by_u, by_d) = K @ s @ K.T, np.zeros((2, *s.shape), complex)
    orders = [(order, np.linalg.det(np.eye(3)[[*order]])) for order in permutations(range(3))]
    for (sink, sink_sign), (source, source_sign) in product(orders, orders):
        (a, b, c), (big_a, big_b, big_c), sign = sink, source, round(sink_sign * source_sign)
        diquark, first, left = sign * d[b, big_b], s[a, big_a], s[a, big_c] @ projector
        trace = np.einsum("xij,ji->x", s[c, big_c], projector)[:, None, None]
        by_d[b, big_b] += sign * (first * trace - left @ s[c, big_a])
        by_u[a, big_a] += diquark * trace
        by_u[c, big_c] += (diquark * first).sum(axis=(1, 2), keepdims=True) * projector.T
        by_u[a, big_c] -= diquark @ (projector @ s[c, big_a]).swapaxes(1, 2)
        by_u[c, big_a] -= left.swapaxes(1, 2) @ diquark
    both = np.array([by_u, K.T @ by_d @ K])
    return both.transpose(0, 5, 2, 3, 4, 1).reshape(2, *quark.shape)
