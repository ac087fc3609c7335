"""The low modes' part L = sum of g v v^H of the subtracted propagator, between smeared ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petsc_overlap.contractions.sink_shape import SinkShape
from petsc_overlap.contractions.sources import Sources
from petsc_overlap.lattice.gaussian import Smearer
from petsc_overlap.lattice.sources import grid_points
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class LowPart:
    """Both ends commute with gamma5, and the source's is Hermitian, so they act on the modes."""

    basis: OverlapEigenpairs
    at_source: Smearer | None
    at_sink: SinkShape | None

    @cached_property
    def source_modes(self) -> OverlapEigenpairs:
        return self._smeared(self.at_source)

    @cached_property
    def sink_modes(self) -> OverlapEigenpairs:
        return self._smeared(self.at_sink)

    def _smeared(self, smearer: Smearer | SinkShape | None) -> OverlapEigenpairs:
        return replace(self.basis, vectors=smearer(self.basis.vectors)) if smearer else self.basis

    def columns(self, sources: Sources, mu: float, sites: Array | None = None) -> Array:
        """L on the 12 sources, or on their part that starts from the marked `sites`."""
        pattern = sources.pattern if sites is None else sources.pattern * sites[:, None]
        bare, rows = Sources(sources.lattice, pattern), np.empty((12, pattern.size), complex)
        for first in range(0, 12, 3):
            amplitudes = self.source_modes.amplitudes(bare.rows(range(first, first + 3)))
            rows[first : first + 3] = self.sink_modes.expand(
                amplitudes, self.basis.subtracted_inverses(mu)
            )
        return rows

    def substitutes(
        self,
        quark: Array,
        mu: float,
        sources: Sources,
        position: Sequence[int],
        grid: Sequence[int],
    ) -> Iterator[tuple[float, Array]]:
        """The terms of (sum over k of C[L_k + H] - (n - 1) C[H]) / n (arXiv:1005.5424)."""
        points, count = grid_points(sources.lattice, position, grid), int(np.prod(grid))
        high = quark - self.columns(sources, mu)
        yield (1 - count) / count, high
        for point in range(count):
            term = self.columns(sources, mu, points == point)
            term += high
            yield 1 / count, term
