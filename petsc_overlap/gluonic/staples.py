"""Sums of staples, from fields with several links a site and their ghosts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.paths import Factor, walk
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _loops


class Plane(NamedTuple):
    """The two staples in direction `nu`, and where a site keeps their links along and across mu."""

    nu: int
    along: int
    across: int


def plain_planes(mu: int, directions: int = 4) -> list[Plane]:
    return [Plane(nu, mu, nu) for nu in range(directions) if nu != mu]


def staple_path(mu: int, plane: Plane, side: int) -> list[Factor]:
    """The three links from x to x + mu on one `side`, +1 or -1, as factors of field 0."""
    nu, along, across = plane
    return walk([(nu, side), (mu, 1), (nu, -side)], slots=[across, along, across])


def staple_rows(
    lattice: Lattice, sites: Array | slice, mu: int, planes: Sequence[Plane], per_site: int = 4
) -> Array:
    """Where `staple_sum` finds its links; worth keeping when the same sites come again."""
    rows = []
    for nu, along, across in planes:
        ahead, above, below = (mu, 1), (nu, 1), (nu, -1)
        steps = (ahead,), (above,), (), (ahead, below), (below,), (below,)
        for step, link in zip(steps, (across, along, across, across, along, across), strict=True):
            rows.append(per_site * lattice.shifts.table(*step)[sites] + link)
    return np.array(rows, np.int32).reshape(len(planes), 6, -1)


def staple_sum(field: Array, rows: Array) -> Array:
    """The sum A, oriented so that tr U_mu(x) A sums the link's plaquettes."""
    result = np.empty((rows.shape[-1], 3, 3), complex)
    _loops.staples(result, field.reshape(-1, 3, 3), rows)
    return result


def plaquettes_through(gauge: GaugeField, sites: Array | slice, mu: int) -> Array:
    """The sum of the six plaquettes that start with the link."""
    rows = staple_rows(gauge.lattice, sites, mu, plain_planes(mu))
    return su3.multiply(gauge.links[sites, mu], staple_sum(gauge.with_ghosts, rows))
