"""What is done to each quark at a sink that is no point: a Gaussian smearing, a wall, or both.

A wall sums the quark over each time slice, and leaves the sum on one site of the slice. So whatever
is contracted site by site and then summed becomes the contraction of the sums.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.lattice.gaussian import Smearer
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError, require_choice
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

SINK_KINDS = ("point", "wall")


def require_sink_kind(kind: str, momenta: Iterable[Sequence[int]]) -> None:
    require_choice("the sink type", kind, SINK_KINDS)
    if kind == "wall" and (moving := [tuple(p) for p in momenta if any(p)]):
        raise InputError(
            f"a wall sink leaves each quark at rest, so it cannot have the momentum {moving[0]}"
        )


@dataclass(frozen=True)
class SinkShape:
    """A map W of rows of spinors, which does not touch the spin or mix time slices.

    A wall's sums lie at the spatial `position` of the source, where every plane wave is 1.
    """

    lattice: Lattice
    position: Sequence[int]
    smearer: Smearer | None
    is_wall: bool

    @property
    def norm_bound(self) -> float:
        sites = self.lattice.volume // self.lattice.dims[3] if self.is_wall else 1
        return sites**0.5 * (self.smearer.norm_bound if self.smearer else 1)

    def __call__(self, rows: Array) -> Array:
        rows = self.smearer(rows) if self.smearer else rows
        if not self.is_wall:
            return rows
        return (self._slice_sums(rows) * self._marks()).reshape(rows.shape)

    def adjoint(self, rows: Array) -> Array:
        if self.is_wall:
            marks = self._marks()
            marked = rows.reshape(len(rows), *marks.shape[:2], 12) * marks
            rows = np.repeat(self._slice_sums(marked), marks.shape[1], axis=2).reshape(rows.shape)
        return self.smearer(rows) if self.smearer else rows

    def _marks(self) -> Array:
        """True on the sites that hold the sums, as [local time, site, 1]."""
        matches = self.lattice.coordinates()[:3] == np.array(self.position)[:3, None]
        return matches.all(axis=0).reshape(self.lattice.local_dims[3], -1, 1)

    def _slice_sums(self, rows: Array) -> Array:
        """Over all ranks, as [row, local time, 1, 12]."""
        first, count = self.lattice.origin[3], self.lattice.local_dims[3]
        sums = np.zeros((len(rows), self.lattice.dims[3], 12), complex)
        sums[:, first : first + count] = rows.reshape(len(rows), count, -1, 12).sum(axis=2)
        return total(self.lattice.comm, sums)[:, first : first + count, None]
