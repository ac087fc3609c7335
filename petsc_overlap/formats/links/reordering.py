"""Links that were loaded as if in ILDG order, addressed by their places in the file."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.formats.links.order import Order
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, site_coordinates
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class StoredLinks:
    """`direction_first` says that the loader took the direction for the slowest index."""

    gauge: GaugeField
    direction_first: bool = False

    def fetch(self, places: Array) -> Array:
        """The links at `places`, from whichever ranks hold them. Collective."""
        lattice, comm = self.gauge.lattice, self.gauge.lattice.comm
        if self.direction_first:
            slots, sites = np.divmod(places.ravel(), lattice.volume)
        else:
            sites, slots = np.divmod(places.ravel(), 4)
        ranks, local = lattice.owners(site_coordinates(sites, lattice.dims))
        by_rank = np.argsort(ranks, kind="stable")
        ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
        asked = comm.alltoall(np.split((4 * local + slots)[by_rank], ends[:-1]))
        own = self.gauge.links.reshape(-1, 3, 3)
        links = np.empty((places.size, 3, 3), complex)
        links[by_rank] = np.concatenate(comm.alltoall([own[items] for items in asked]))
        return links.reshape(*places.shape, 3, 3)

    def field(self, order: Order, lattice: Lattice) -> GaugeField:
        """The field on `lattice`, if the file is in `order`. Collective."""
        if order == Order(direction_first=self.direction_first):
            return self.gauge
        gauge = GaugeField(lattice)
        with gauge.edit() as links:
            for sites in lattice.chunks():
                places = order.places(lattice.coordinates(sites), lattice.dims)
                links[sites] = order.decoded(self.fetch(places))
        return gauge
