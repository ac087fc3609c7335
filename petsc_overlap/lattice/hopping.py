"""The entries of the Wilson hopping matrix D_W, with index 12 site + 3 spin + colour."""

from collections.abc import Callable

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.boundary import Boundary, boundary_factors
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.lattice.spin import GAMMA
from petsc_overlap.runtime.vectors import Array


def entries_per_row(dims: Dims) -> int:
    """Two spins of three colours for each neighbour. An extent of 2 has only one neighbour."""
    return 6 * sum(min(extent - 1, 2) for extent in dims)


def hopping_rows(
    gauge: GaugeField,
    bc: Boundary,
    sites: Array,
    number: Callable[[Array], Array],
    potential: float = 0.0,
) -> tuple[Array, Array]:
    """The columns and the values in the rows of local `sites`, each indexed [site, 12, entry].

    `number` turns global coordinates, which may lie one step outside, into the sites' numbers.
    """
    dims, position = gauge.lattice.dims, gauge.lattice.coordinates(sites)
    columns, values = [], []
    for mu, step in enumerate(np.eye(4, dtype=int)[:, :, None]):
        ahead, behind = gauge.links[sites, mu], su3.adjoint(gauge.links_behind(sites, mu))
        if (factor := boundary_factors(bc)[mu]) != 1:
            ahead[position[mu] == dims[mu] - 1] *= factor
            behind[position[mu] == 0] *= factor.conjugate()
        if mu == 3 and potential:
            ahead, behind = np.exp(potential) * ahead, np.exp(-potential) * behind
        kept = np.nonzero(np.kron(np.eye(4) + GAMMA[mu], np.ones((3, 3))))
        hops = [
            np.einsum("ab,nij->naibj", np.eye(4) - way * GAMMA[mu], link).reshape(-1, 12, 12)
            for way, link in ((1, ahead), (-1, behind))
        ]
        for way, hop in (
            [(1, hops[0] + hops[1])] if dims[mu] == 2 else zip((1, -1), hops, strict=True)
        ):
            first = 12 * number(position + way * step)
            columns.append((first[:, None] + kept[1]).reshape(-1, 12, 6))
            values.append(hop[:, kept[0], kept[1]].reshape(-1, 12, 6))
    return np.concatenate(columns, axis=2), np.concatenate(values, axis=2)
