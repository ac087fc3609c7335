"""Whether links fit what their header says of them, and the lattice that they were read into."""

import itertools
import math

import numpy as np

from petsc_overlap.formats.links.header import Stated
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.links.order_search import find_order, orders_to_try
from petsc_overlap.formats.links.reordering import StoredLinks
from petsc_overlap.formats.links.survey import TIME
from petsc_overlap.gluonic.staples import plaquettes_through
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

# How well another code's average can agree with ours, by the precision that its links had.
AGREEMENT = {32: 5e-7, 64: 2e-12}
RANDOM_SPREAD = 18**-0.5  # of Re tr U / 3, for a plaquette of unrelated links
SIGNIFICANT = 5  # spreads


def agrees(name: str, stated: Stated, measured: float, digits: int, notes: list[str]) -> bool:
    """In our normalisation, or with a note in another usual one."""
    planes = 6 if name == "plaquette" else 4
    readings = {
        "": (1, 0),
        "the trace, not divided by 3": (3, 0),
        "a sum over directions": (planes, 0),
        "the trace, summed over directions": (3 * planes, 0),
        "1 less our value": (-1, 1),
    }
    for meaning, (factor, offset) in readings.items():
        allowed = stated.resolution + abs(factor) * AGREEMENT[digits]
        # A number of few digits would fit some reading by chance.
        if abs(stated.value - offset - factor * measured) <= allowed and (
            allowed < 2e-3 or not meaning
        ):
            notes += [f"The header's {name} is {meaning}."] if meaning else []
            return True
    return False


def _plaquettes_by_time(gauge: GaugeField) -> Array:
    """The mean of Re tr U_P / 3 as [plane, t], with the three spatial planes first."""
    lattice, u = gauge.lattice, gauge.with_ghosts
    sums = np.zeros((6, lattice.dims[TIME]))
    for sites in lattice.chunks():
        times = lattice.coordinates(sites)[TIME]
        ahead = [lattice.shifts.shifted(sites, (mu, 1)) for mu in range(4)]
        for plane, (mu, nu) in enumerate(sorted(itertools.combinations(range(4), 2), key=max)):
            paths = [su3.multiply(u[sites, a], u[ahead[a], b]) for a, b in ((mu, nu), (nu, mu))]
            traces = su3.trace(su3.multiply(*paths, adjoint_b=True)).real
            sums[plane] += np.bincount(times, traces, sums.shape[1])
    return total(lattice.comm, sums) * sums.shape[1] / (3 * lattice.volume)


def hirep_plaquettes(gauge: GaugeField) -> dict[str, float]:
    """What HiRep states for the boundary in time that the links have, with c_t = c_s = 1."""
    lattice, extent = gauge.lattice, gauge.lattice.dims[TIME]
    spatial, temporal = _plaquettes_by_time(gauge).reshape(2, 3, -1).sum(axis=1) / 6
    if gauge.open_slice() == extent - 1:
        weighted = spatial.sum() - (spatial[0] + spatial[-1]) / 2 + temporal.sum()
        return {"open boundaries": weighted / (extent - 1)}
    # The Schrödinger functional has its boundaries at t = 1 and T - 1, and unit links at t = 0.
    first_slice = gauge.links[lattice.coordinates()[TIME] == 0]
    if extent < 3 or total(lattice.comm, np.count_nonzero(first_slice != np.eye(3))):
        return {}
    weighted = spatial[2:-1].sum() + temporal[1:-1].sum()
    return {
        "the Schrödinger functional": weighted / (extent - 2),
        "the chirally rotated Schrödinger functional": weighted / extent,
    }


def is_ordered(gauge: GaugeField) -> bool:
    """Whether the plaquette of every plane is positive beyond chance, unlike scrambled links'."""
    planes = _plaquettes_by_time(gauge).mean(axis=1)
    return bool(planes.min() > max(noise_level(2 * gauge.lattice.volume), planes.max() / 4))


def is_misarranged(gauge: GaugeField) -> bool:
    """Whether other extents or another order would fit the links better."""
    dims = gauge.lattice.dims
    orders = [order for order in orders_to_try() if not order.even_odd]
    finding = find_order(StoredLinks(gauge), Order(), dims, dict.fromkeys(orders, dims))
    return bool(finding.better or has_seam(gauge))


def noise_level(plaquettes: float) -> float:
    """Means of so many plaquettes that differ by less may differ by chance."""
    return SIGNIFICANT * RANDOM_SPREAD * math.sqrt(2 / plaquettes)


def has_seam(gauge: GaugeField) -> bool:
    """Wrong extents join links that are no neighbours, and the plaquettes there average zero."""
    lattice = gauge.lattice
    sums, counts = np.zeros((2, 4, max(lattice.dims)))
    for sites in lattice.chunks():
        for mu, position in enumerate(lattice.coordinates(sites)):
            loops = plaquettes_through(gauge, sites, mu)
            np.add.at(sums[mu], position, su3.trace(loops).real / 18)
            np.add.at(counts[mu], position, loops.any(axis=(1, 2)))  # none at an open boundary
    sums, counts = total(lattice.comm, np.array([sums, counts]))
    if not (seen := counts > 0).any():
        return False
    means = sums[seen] / counts[seen]
    even = means.min() > means.max() / 3 or np.ptp(means) < noise_level(3 * counts[seen].min())
    return not even
