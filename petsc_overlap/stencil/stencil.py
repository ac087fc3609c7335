"""The Wilson hopping term on packed fields, in one precision."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from petsc_overlap.runtime.events import event, log_flops
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.clover import pack_clover
from petsc_overlap.stencil.layout import Dims, Layout
from petsc_overlap.stencil.links import LinkSource, in_lanes, pack_links
from petsc_overlap.stencil.packed import SIMD_BYTES, aligned_copy, aligned_zeros
from petsc_overlap.stencil.sweep import Sweep

FLOPS_PER_SITE, CLOVER_FLOPS = 1320, 504
EVENTS = {8: "WilsonDouble", 4: "WilsonSingle", 2: "WilsonHalf"}
HALF_NORM = 2.0**9  # float16 ends at 65504; an entry of a 100^4 field still has all its digits
Term = tuple[float, Array | None]
NO_TERM: Term = (0.0, None)


def flops_per_site(has_clover: bool) -> int:
    """The customary count for one application, whatever the kernel saves."""
    return FLOPS_PER_SITE + CLOVER_FLOPS * has_clover


class Stencil:
    """(D_W psi)(x) = sum over mu of (1 - g_mu) U_mu(x) psi(x + mu)
                                   + (1 + g_mu) U_mu(x - mu)^H psi(x - mu).

    Packed fields are g(x) psi(x), with the unitary `frames` g, and `links` must be in that gauge.
    A field may have several columns, which share one pass over the links.
    All ranks must give the same `simd`, as `common_simd` does.
    After `with_clover`, D_W stands for the sum of the hopping term and the clover term.
    """

    def __init__(
        self,
        links: LinkSource,
        frames: Array,
        dims: Dims,
        comm: Comm,
        peers: Sequence[int],
        dtype: DTypeLike,
        simd: str,
    ) -> None:
        self.dtype = np.dtype(dtype)
        self.vector_bytes = SIMD_BYTES[simd]
        split = tuple(peer != comm.rank for peer in peers[:4])
        self.layout = Layout(dims, split, self.vector_bytes // max(self.dtype.itemsize, 4))
        self._comm, self._peers = comm, peers
        self._sweeps: dict[tuple[int, int | None], Sweep] = {}
        self._work: list[Array] = []
        self.event = event(EVENTS[self.dtype.itemsize])
        self._links, self._link_numbers = pack_links(self.layout, links, self.dtype)
        self._clover: Array | None = None
        self._in_time = 1.0, 1.0
        self._frames = aligned_zeros((len(self.layout.sites), 18, self.layout.lanes), dtype)
        self._frames[:] = in_lanes(frames, self.layout.sites)

    def with_clover(self, blocks: Array) -> "Stencil":
        """This stencil with the clover term of `pack_clover`'s `blocks`, in the same gauge.

        The two share their links and their work fields.
        """
        twin = copy.copy(self)
        twin._clover = pack_clover(self.layout, blocks, self.dtype)
        return twin

    def with_potential(self, potential: float) -> "Stencil":
        """This stencil with exp(+-potential) on its hops in time. The two share all arrays."""
        twin = copy.copy(self)
        twin._in_time = math.exp(potential), math.exp(-potential)
        return twin

    def halved(self) -> "Stencil":
        """This single-precision stencil stored in 16 bits, if every CPU can do that. Collective."""
        if not all(self._comm.allgather(_loops.has_half())) or self.layout.lanes < 8:
            return self
        half = copy.copy(self)
        half.dtype, half.event, half._sweeps = np.dtype(np.float16), event(EVENTS[2]), {}
        half._work = []
        half._links = aligned_copy(self._links, half.dtype)
        if self._clover is not None:
            half._clover = aligned_copy(self._clover, half.dtype)
        return half

    @property
    def has_parity(self) -> bool:
        return self.layout.has_parity

    def range_factor(self, spinors: Array) -> float:
        """A scale for `pack` that keeps the numbers within the stored type's range. Collective."""
        if self.dtype != np.float16:
            return 1.0
        return HALF_NORM / (float(row_norms(self._comm, spinors).max()) or 1.0)

    def shape(self, columns: int) -> tuple[int, ...]:
        return len(self.layout.sites), columns, 24, self.layout.lanes

    def work_fields(self, columns: int) -> list[Array]:
        """Three fields for a short recurrence. All callers share them, and so the cache."""
        if not self._work or self._work[0].shape != self.shape(columns):
            self._work[:] = [aligned_zeros(self.shape(columns), self.dtype) for _ in range(3)]
        return self._work

    def pack(self, out: Array, spinors: Array, scale: float = 1.0) -> None:
        """From complex `spinors` of either precision, one column a row, in site order."""
        self._transpose(out, spinors, 0, scale, False)

    def unpack(self, out: Array, field: Array, scale: float = 1.0) -> None:
        self._transpose(field, out, 0, scale, True)

    def pack_half(self, out: Array, halves: Array, half: int, scale: float = 1.0) -> None:
        """From the upper (0) or lower (1) spins alone. The others are zero."""
        out[:, :, 12 - 12 * half : 24 - 12 * half] = 0
        self._transpose(out, halves, 12 * half, scale, False)

    def unpack_half(self, out: Array, field: Array, half: int, scale: float = 1.0) -> None:
        self._transpose(field, out, 12 * half, scale, True)

    def _transpose(self, field: Array, rows: Array, first: int, scale: float, unpack: bool) -> None:
        natural = rows.view(rows.real.dtype).reshape(len(rows), self.layout.sites.size, -1)
        _loops.transpose(field, natural, self.layout.sites, self._frames, first, scale, unpack)

    def hop(
        self,
        out: Array,
        field: Array,
        diagonal: tuple[float, float],
        hopping: tuple[float, float],
        x: Term = NO_TERM,
        y: Term = NO_TERM,
        *,
        measure: bool = False,
        parity: int | None = None,
    ) -> float:
        """out = diagonal field + hopping D_W field + x[0] x[1] + y[0] y[1].

        The pairs hold the factors of the upper and lower spins. `out` may be x or y, and with
        a `parity`, which limits the sites written, it may be `field`. With `measure`, returns
        this rank's part of |out|^2.
        """
        sweep = self._sweep(field.shape[1], parity)
        links, crossings = self._links, self.layout.crossings
        terms = (diagonal, hopping, *x, *y, measure, self._clover, self._in_time)
        rest = (crossings, sweep.received, sweep.lookahead, *terms)
        with self.event:
            if len(sweep.faces):
                _loops.faces(sweep.sent, field, sweep.faces, crossings)
                sweep.begin_exchange()
                norm_squared = _loops.hop(out, field, links, sweep.interior, *rest)
                sweep.end_exchange()
                norm_squared += _loops.hop(out, field, links, sweep.boundary, *rest)
            else:
                norm_squared = _loops.hop(out, field, links, sweep.interior, *rest)
            log_flops(flops_per_site(self._clover is not None) * sweep.site_count)
        return norm_squared

    def mix(
        self, out: Array, factors: tuple[float, float], field: Array, x: Term = NO_TERM
    ) -> None:
        """out = factors field + x[0] x[1], as in `hop`. NumPy is slow on float16."""
        sweep = self._sweep(field.shape[1], None)
        rest = (self.layout.crossings, sweep.received, 0, factors, (0, 0), *x, *NO_TERM, False)
        for rows in sweep.interior, sweep.boundary:
            _loops.hop(out, field, self._links, rows, *rest)

    def _sweep(self, columns: int, parity: int | None) -> Sweep:
        if (columns, parity) not in self._sweeps:
            self._sweeps[columns, parity] = Sweep(
                self.layout,
                self._link_numbers,
                parity,
                columns,
                self.dtype,
                self._comm,
                self._peers,
            )
        return self._sweeps[columns, parity]
