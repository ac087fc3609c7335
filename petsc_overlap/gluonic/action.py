"""The gauge action with plaquettes P and 1x2 rectangles R, and its gradient.

S = beta times the sum of (1 - 8 c1) (1 - Re tr P / 3) and of c1 (1 - Re tr R / 3).

A rectangle is a plaquette in which one link is replaced by its staple on the outside. The staple
on the inside may be added, since it retraces the plaquette and gives a constant. So with T the
sum of a link's two staples in a plane, the gradient is that of plaquettes in which each link in
turn is replaced by (1 - 8 c1) U / 3 + c1 T. Then nothing reaches further than one site.
"""

import math
from functools import cache, lru_cache
from itertools import combinations, permutations, product

import numpy as np

from petsc_overlap.gluonic.staples import Plane, staple_path
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.paths import Factor, Paths, Sum, backwards
from petsc_overlap.runtime.vectors import Array

PAIRS = list(permutations(range(4), 2))  # a link's direction, and the other one of its plane


def gauge_action(gauge: GaugeField, beta: float, c1: float) -> float:
    """S. Each site's share is rounded by itself, and their sum only once a rank. Collective."""
    lattice = gauge.lattice
    traces = np.einsum("xnii->xn", _loops(bool(c1))(lattice, gauge.with_ghosts).real)
    shares = (1 - 8 * c1) * (6 - traces[:, 0] / 3)
    if c1:
        shares += c1 * (12 - traces[:, 1] / 3)
    return beta * math.fsum(lattice.comm.allgather(math.fsum(shares.tolist())))


def gauge_gradient(gauge: GaugeField, beta: float, c1: float) -> Array:
    """The G with dS/de = the sum of Re tr G^H X at U -> exp(e X) U. Collective."""
    fields = [gauge.with_ghosts]
    if c1:
        fields.append(_thickened(c1).with_ghosts(gauge.lattice, gauge.with_ghosts))
    return _gradient(beta, bool(c1))(gauge.lattice, *fields)


def _staple(mu: int, nu: int, side: int) -> list[Factor]:
    return staple_path(mu, Plane(nu, mu, nu), side)


@cache
def _loops(rectangles: bool) -> Paths:
    """The sum of a site's 6 plaquettes, and that of its 12 rectangles."""
    link = [Factor(0, mu, adjoint=True) for mu in range(4)]
    squares: Sum = [(1, [*_staple(mu, nu, 1), link[mu]]) for mu, nu in combinations(range(4), 2)]
    longer: Sum = [(1, _staple(mu, nu, 1) + backwards(_staple(mu, nu, -1))) for mu, nu in PAIRS]
    return Paths([squares, longer] if rectangles else [squares])


@lru_cache(32)
def _thickened(c1: float) -> Paths:
    """What replaces a link, for each of PAIRS."""
    sums: list[Sum] = [[((1 - 8 * c1) / 3, [Factor(0, mu)])] for mu, _ in PAIRS]
    for terms, (mu, nu) in zip(sums, PAIRS, strict=True):
        terms += [(c1, _staple(mu, nu, side)) for side in (1, -1)]
    return Paths(sums)


@lru_cache(32)
def _gradient(beta: float, rectangles: bool) -> Paths:
    """Of the links in field 0 and, with rectangles, their replacements in field 1."""
    sums: list[Sum] = [[] for _ in range(4)]
    for (mu, nu), side in product(PAIRS, (1, -1)):
        path = _staple(mu, nu, side)
        if not rectangles:
            sums[mu].append((-beta / 3, path))
            continue
        for k, pair in enumerate([(nu, mu), (mu, nu), (nu, mu)]):
            thick = path[k]._replace(field=1, slot=PAIRS.index(pair))
            sums[mu].append((-beta / 3, [*path[:k], thick, *path[k + 1 :]]))
    return Paths.gradient(sums)
