"""The gradient over the links of the sum over k of Re left[k]^H Q right[k].

With gamma_mu = [[0, B], [B^H, 0]], 1 - gamma_mu = P^H P for P = [1, -B]. The hop backward is the
adjoint of that forward, so the link U_mu(x) enters as -kappa Re (P gamma5 a(x))^H U P b(x + mu),
for (a, b) = (left, right) and (right, left). That takes outer products of half spinors.

The clover term is -kappa c_sw / 8 Re left^H S (G - G^H) right for each plane, with its four leaves
G and S = gamma5 gamma_mu gamma_nu. So G enters as kappa c_sw / 8 Re tr (T - T^H)^H G, where T is
the spin trace of S left right^H. On each chirality S is a multiple of a Pauli matrix.
"""

from functools import cache, lru_cache
from itertools import combinations

import numpy as np

from petsc_overlap.lattice.boundary import Boundary, boundary_factors, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.paths import Factor, Paths, Sum, derivatives, walk
from petsc_overlap.lattice.spin import GAMMA, GAMMA5
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _algebra
from petsc_overlap.stencil.packed import aligned_zeros
from petsc_overlap.stencil.simd import WIDE_ALGEBRA

BATCH = 4  # pairs in one pass over the sites: one in each lane of algebra.hpp
PLANES = list(combinations(range(4), 2))
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# i times each Pauli matrix on one chirality. Each S is a real combination of these six.
SPIN_BASIS = np.array([np.kron(np.diag(half), 1j * each) for half in np.eye(2) for each in PAULI])


def wilson_derivative(
    gauge: GaugeField, bc: Boundary, kappa: float, csw: float, left: Array, right: Array
) -> Array:
    """The G with d/de = the sum of Re tr G^H X at U -> exp(e X) U, for the Q of `wilson_mat`.

    `left` and `right` have the shape (K, 12 local sites), and are both complex128 or both
    complex64. The sums are in double precision. Collective.
    """
    lattice, clover = gauge.lattice, bool(csw)
    if left.shape[1:] != (12 * lattice.local_volume,) or left.shape != right.shape:
        raise ValueError(f"spinors of shapes {left.shape} and {right.shape} are not on {lattice}")
    products = _outer_products(lattice, left, right, clover)
    for mu, factor in _turning_boundaries(phases_of(bc)):
        if lattice.origin[mu] + lattice.local_dims[mu] == lattice.dims[mu]:
            last = (slice(None),) * (3 - mu) + (-1,)
            products.reshape(*lattice.local_dims[::-1], -1, 9)[last][..., mu, :] *= factor
    insertions = _insertions().with_ghosts(lattice, products) if clover else products
    return _gradient(kappa, csw)(lattice, gauge.with_ghosts, insertions, products)


@lru_cache(32)
def _turning_boundaries(phases: tuple[float, ...]) -> list[tuple[int, complex]]:
    return [(mu, each.conjugate()) for mu, each in enumerate(boundary_factors(phases)) if each != 1]


def _outer_products(lattice: Lattice, left: Array, right: Array, clover: bool) -> Array:
    """Those of the four hops, and then the T of each matrix of SPIN_BASIS."""
    sites, (spins, factors) = lattice.local_volume, _recipes(clover)
    faces, single = lattice.faces, left.dtype == np.complex64
    products = np.zeros((sites, len(spins), 3, 3), complex)
    spinors = aligned_zeros((sites + faces.count, 2, 24, BATCH), float)
    for first in range(0, len(left), BATCH):
        a, b = (
            np.ascontiguousarray(each[first : first + BATCH]).reshape(-1, sites, 12)
            for each in (left, right)
        )
        _algebra.interleave(spinors, a, b, single, WIDE_ALGEBRA)
        faces.refresh(spinors)
        _algebra.outer(products, spinors, faces.ahead, spins, factors, WIDE_ALGEBRA)
    return products


@cache
def _recipes(clover: bool) -> tuple[Array, Array]:
    """The tables Product and Factors of algebra.hpp."""
    spins, factors = [], []
    for mu, gamma in enumerate(GAMMA):
        rows, columns = np.nonzero(gamma[:2])
        spins.append([mu, 2, *rows, *columns, *rows, *columns])
        factors.append([*gamma[rows, columns], *-gamma[rows, columns]])
    for matrix in SPIN_BASIS if clover else []:
        rows, columns = np.nonzero(matrix)
        spins.append([4, 1, *columns, *columns, *rows, *rows])
        factors.append([*matrix[rows, columns] - 1, 0, 0])  # a + (c - 1) a = c a
    return np.array(spins, np.int32), np.array(factors, complex)


@cache
def _insertions() -> Paths:
    """(T - T^H) / 8 for each plane."""
    sums: list[Sum] = []
    for mu, nu in PLANES:
        spin = GAMMA5 @ GAMMA[mu] @ GAMMA[nu]
        shares = np.einsum("nab,ab->n", SPIN_BASIS.conj(), spin).real / 2
        sums.append(
            [
                (sign * shares[n] / 8, [Factor(0, 4 + int(n), adjoint=sign < 0)])
                for n in np.flatnonzero(shares)
                for sign in (1, -1)
            ]
        )
    return Paths(sums)


@lru_cache(32)
def _gradient(kappa: float, csw: float) -> Paths:
    """Of the links, the insertions and the outer products."""
    turns = [[(mu, 1), (nu, 1), (mu, -1), (nu, -1)] for mu, nu in PLANES] if csw else []
    leaves = [[(kappa * csw, walk(turn[k:] + turn[:k])) for k in range(4)] for turn in turns]
    sums = derivatives(leaves, 4)
    return Paths.gradient([[(-kappa, [Factor(2, mu)]), *sums[mu]] for mu in range(4)])
