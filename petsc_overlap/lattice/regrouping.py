"""Groups of neighbouring ranks that each hold the whole lattice, and fields on the way there."""

from functools import cache

import numpy as np
from mpi4py import MPI

from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.lifetime import hold
from petsc_overlap.runtime.ranks import MESSAGE_BYTES, Comm
from petsc_overlap.runtime.vectors import Array


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval()


def group_of(comm: Comm, count: int) -> Comm:
    """Kept with `comm`, since MPI has only a few thousand communicators to give."""
    known = comm.Get_attr(_key()) or {}
    if count not in known:
        group = comm.Split(comm.rank // (comm.size // count), comm.rank)
        hold(group)
        comm.Set_attr(_key(), known := known | {count: group})
    return known[count]


class Regrouping:
    """`lattice` is shared by the ranks of this rank's group, whose number is `own`.

    A field is an array with the same count of complex numbers for each site.
    """

    def __init__(self, whole: Lattice, count: int) -> None:
        self._whole, self._size = whole, whole.comm.size // count
        self.count, self.own = count, whole.comm.rank // self._size
        self.lattice = Lattice(whole.dims, group_of(whole.comm, count))
        owners, places = self.lattice.owners(whole.coordinates())
        self._order = np.argsort(owners, kind="stable")
        self._sent = np.bincount(owners, minlength=self._size)
        shares = np.split(places[self._order], np.cumsum(self._sent)[:-1])
        received = whole.comm.alltoall(shares * count)
        self._places, self._received = np.concatenate(received), np.array(list(map(len, received)))

    def spread(self, field: Array) -> Array:
        """A field of all ranks, given to every group. It comes with one row a site."""
        sites = field.reshape(self._whole.local_volume, -1)[self._order]
        starts = np.cumsum(self._sent) - self._sent
        outgoing = np.tile(self._sent, self.count), np.tile(starts, self.count)
        arrived = self._exchanged(sites, *outgoing, self._received)
        result = np.empty_like(arrived)
        result[self._places] = arrived
        return result

    def spread_spinors(self, rows: Array) -> Array:
        result = np.empty((len(rows), 12 * self.lattice.local_volume), complex)
        for row, target in zip(rows, result, strict=True):
            target[:] = self.spread(row).ravel()
        return result

    def spread_gauge(self, gauge: GaugeField) -> GaugeField:
        return GaugeField.of(self.lattice, self.spread(gauge.links).reshape(-1, 4, 3, 3))

    def collect(self, spinor: Array | None, group: int) -> Array:
        """The spinor of one group, shared among all ranks. The other groups give None."""
        sites = (
            np.empty((0, 12), complex) if spinor is None else spinor.reshape(-1, 12)[self._places]
        )
        incoming = np.outer(np.arange(self.count) == group, self._sent).ravel()
        outgoing = self._received * (spinor is not None)
        arrived = self._exchanged(sites, outgoing, np.cumsum(outgoing) - outgoing, incoming)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result.ravel()

    def _exchanged(self, sites: Array, sent: Array, starts: Array, received: Array) -> Array:
        """Alltoallv of rows, counted in sites. A large field travels a few columns at a time."""
        step, parts = max(1, MESSAGE_BYTES // (16 * self.lattice.local_volume)), []
        for first in range(0, sites.shape[1], step):
            part = np.ascontiguousarray(sites[:, first : first + step])
            width = part.shape[1]
            parts.append(np.empty((received.sum(), width), complex))
            outgoing = [part, (width * sent, width * starts)]
            self._whole.comm.Alltoallv(outgoing, [parts[-1], width * received])
        return parts[0] if len(parts) == 1 else np.hstack(parts)
