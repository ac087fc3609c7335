"""One pass of the stencil over a set of sites: its tables, and its halo of half spinors."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from petsc_overlap.runtime.memory import cache_bytes
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.layout import Layout
from petsc_overlap.stencil.packed import aligned_zeros

HALF_SPINOR = 12  # reals
CACHE_SHARE = 0.3  # prefetching costs a tenth below this, and up to doubles the speed above
LOOKAHEAD_SITES = 2


class Sweep:
    """The sites of one parity (0 or 1), or all of them (None).

    `interior` rows need nothing from other ranks; `boundary` rows wait for the halo.
    `peers[d]` is the rank that lies in direction d.
    """

    def __init__(
        self,
        layout: Layout,
        link_numbers: Array,
        parity: int | None,
        columns: int,
        dtype: DTypeLike,
        comm: Comm,
        peers: Sequence[int],
    ) -> None:
        count = layout.outer.shape[1]
        wanted = np.full(count, True) if parity is None else layout.outer.sum(0) % 2 == parity
        neighbours = np.array([layout.neighbours(d) for d in range(8)])
        on_edge = np.array([layout.on_edge(d) & wanted for d in range(8)])
        edges = np.where(on_edge, 0, -1)
        slot = HALF_SPINOR * layout.crossings[:, 0]
        sizes = slot * on_edge.sum(axis=1)
        remote = [d for d in range(8) if sizes[d]]

        # Faces lie in the order of their peers, which lets PetscSF send them without a copy.
        incoming = sorted(remote, key=lambda d: peers[d])
        outgoing = sorted(remote, key=lambda d: peers[(d + 4) % 8])
        for d, start in self._starts(incoming, sizes).items():
            edges[d, on_edge[d]] = np.arange(start, start + sizes[d], slot[d])
        faces = [(site, d) for d in outgoing for site in neighbours[d, on_edge[d]]]
        self.faces = np.array(faces, np.int32).reshape(-1, 2)

        rows = np.vstack([np.arange(count), neighbours, edges, link_numbers]).T[wanted]
        rows, waits = (
            rows.astype(np.int32, order="C"),
            np.asarray(on_edge[remote].any(axis=0))[wanted],
        )
        self.interior, self.boundary = _loops.table(rows[~waits]), _loops.table(rows[waits])
        self.site_count = len(rows) * layout.lanes * columns
        touched = count * layout.lanes * (60 + 3 * 24 * columns) * np.dtype(dtype).itemsize
        self.lookahead = LOOKAHEAD_SITES * (touched > CACHE_SHARE * cache_bytes())

        length = int(sizes.sum()) * columns
        self.sent = aligned_zeros((length + layout.lanes,), dtype)
        self.received = aligned_zeros((length + layout.lanes,), dtype)
        if remote:
            starts = comm.allgather(self._starts(outgoing, sizes))
            ranks = np.repeat([peers[d] for d in incoming], sizes[incoming] * columns)
            places = [
                starts[peers[d]][d] * columns + np.arange(sizes[d] * columns) for d in incoming
            ]
            roots = np.stack([ranks, np.concatenate(places)], axis=1).astype(PETSc.IntType)
            if self.sent.itemsize == 2:  # MPI has no such type, so they travel in pairs
                length, roots = length // 2, roots[::2] // np.array([1, 2], roots.dtype)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(length, None, roots)
            unit = MPI.DOUBLE if self.sent.itemsize == 8 else MPI.INT
            self._message = (
                unit,
                self.sent.view(np.uint8),
                self.received.view(np.uint8),
                MPI.REPLACE,
            )

    @staticmethod
    def _starts(directions: list[int], sizes: Array) -> dict[int, int]:
        ends = np.cumsum(sizes[directions])
        return {d: int(end - sizes[d]) for d, end in zip(directions, ends, strict=True)}

    def begin_exchange(self) -> None:
        self._forest.bcastBegin(*self._message)

    def end_exchange(self) -> None:
        self._forest.bcastEnd(*self._message)
