"""The gauge field: each rank's links, and what is measured on them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.lattice.ghosts import Ghosts
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.runtime.errors import require_instance
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.ranks import largest, total
from petsc_overlap.runtime.vectors import Array

BYTES_PER_SITE = 4 * 9 * 16


class GaugeField:
    """Links U_mu(x), which start as unit matrices.

    `links` is read-only, of shape (local sites, 4, 3, 3) with mu = x, y, z, t. Change it
    inside `with field.edit() as links`, which tells the operators built on the field.
    The links never hold the fermions' boundary sign: the Wilson operator applies that.
    """

    def __init__(self, lattice: Lattice) -> None:
        require_instance("the lattice", lattice, Lattice)
        purpose = f"a {format_dims(lattice.dims)} gauge field"
        require_memory(lattice.comm, 1.2 * BYTES_PER_SITE * lattice.local_volume, purpose)
        self.lattice = lattice
        self.version = 0
        self._ghosts = Ghosts(lattice)
        self._storage = np.empty((lattice.local_volume + self._ghosts.count, 4, 3, 3), complex)
        self._storage[...] = np.eye(3)

    @property
    def links(self) -> Array:
        view = self._storage[: self.lattice.local_volume]
        view.flags.writeable = False
        return view

    @contextmanager
    def edit(self) -> Iterator[Array]:
        """Lend the links for writing. Collective."""
        view = self._storage[: self.lattice.local_volume]
        self.version += 1
        try:
            yield view
        finally:
            view.flags.writeable = False
        self._ghosts.refresh(self._storage)

    def links_behind(self, sites: Array, mu: int) -> Array:
        """U_mu(x - mu) at the local `sites`."""
        return self._storage[self._ghosts.shifted(sites, (mu, -1)), mu]

    def neighbour_rows(self, sites: Array, mu: int) -> Array:
        """Where `staples` finds its 18 links; worth keeping when the same sites come again."""
        shifted = self._ghosts.shifted
        rows = []
        for nu in set(range(4)) - {mu}:
            below = shifted(sites, (nu, -1))
            rows += [4 * shifted(sites, (mu, 1)) + nu, 4 * shifted(sites, (nu, 1)) + mu]
            rows += [4 * sites + nu, 4 * shifted(sites, (mu, 1), (nu, -1)) + nu]
            rows += [4 * below + mu, 4 * below + nu]
        return np.array(rows, np.int32).reshape(3, 6, -1)

    def staples(self, neighbour_rows: Array) -> Array:
        """The sum A of the six staples, so that tr U_mu(x) A sums the link's plaquettes."""
        flat = self._storage.reshape(-1, 3, 3)
        result = np.zeros((neighbour_rows.shape[-1], 3, 3), complex)
        for rows in neighbour_rows:
            ahead, above, here, ahead_below, below, up = flat.take(rows, axis=0)
            result += su3.multiply(ahead, su3.multiply(here, above), adjoint_b=True)
            result += su3.multiply(su3.multiply(below, ahead_below), up, adjoint_a=True)
        return result

    def plaquette(self) -> float:
        """The mean of Re tr U_P / 3."""
        u, local = self._storage, 0.0
        for sites in self.lattice.chunks():
            ahead = [self._ghosts.shifted(sites, (mu, 1)) for mu in range(4)]
            for mu, nu in itertools.combinations(range(4), 2):
                one_way = su3.multiply(u[sites, mu], u[ahead[mu], nu])
                other_way = su3.multiply(u[sites, nu], u[ahead[nu], mu])
                local += float(np.vdot(other_way, one_way).real)
        return float(total(self.lattice.comm, local)) / (18 * self.lattice.volume)

    def link_trace(self) -> float:
        """The mean of Re tr U / 3."""
        local = np.einsum("smii->", self.links).real
        return float(total(self.lattice.comm, local)) / (12 * self.lattice.volume)

    def unitarity_defect(self) -> float:
        """The largest entry of |U U^H - 1|. The zero links of an open boundary do not count."""
        defects = []
        for sites in self.lattice.chunks():
            links = self.links[sites]
            defects.append((su3.unitarity_defect(links) * links.any(axis=(-1, -2))).max())
        return largest(self.lattice.comm, np.max(defects))

    def open_slice(self) -> int | None:
        """The time slice whose time links are all zero, if the boundary is open."""
        lattice, linked = self.lattice, np.zeros(self.lattice.dims[3], int)
        own = self.links[:, 3].any(axis=(1, 2)).reshape(lattice.local_dims[3], -1).any(axis=1)
        linked[lattice.block_of(lattice.comm.rank)[0]] = own
        return next(iter(np.flatnonzero(total(lattice.comm, linked) == 0).tolist()), None)

    def fingerprint(self) -> str:
        """A hash of every bit of the links, the same on any rank count."""
        return fingerprint(self.lattice, self.links)
