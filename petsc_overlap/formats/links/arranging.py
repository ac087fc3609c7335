"""Loads the links of a file in the order that the user states, or else in the likeliest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from petsc_overlap.formats.links.header import WARNING, Header
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.links.order_search import Finding, find_order, orders_to_try
from petsc_overlap.formats.links.reordering import StoredLinks
from petsc_overlap.formats.links.survey import require_finite
from petsc_overlap.formats.source import PathLike
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Dims, Lattice, format_dims
from petsc_overlap.runtime.ranks import Comm


@dataclass(frozen=True)
class Request:
    """What the user says of a file, and where its links are to go."""

    path: PathLike
    comm: Comm
    rank_grid: Sequence[int] | None
    dims: Dims | None
    order: Order | None


@dataclass(frozen=True)
class Arrangement:
    """`order` is None for the format's own. `other_extents` is advice, if others fit better."""

    order: Order | None = None
    misfit: float = np.nan
    notes: tuple[str, ...] = ()
    other_extents: str | None = None


def _option(order: Order) -> str:
    return f'-gauge_order {order} (order="{order}" in read_gauge)'


def _reordered_note(finding: Finding, dims: Dims) -> str:
    best, *others = finding.better
    if best.transposes:  # complex conjugation changes no plaquette
        others.insert(0, replace(best, colours="adjoint"))
    rivals = f" They fit as well in the order {' or '.join(map(str, others))}." * bool(others)
    return (
        f"{WARNING}the links do not fit together in the format's own order, where the plaquette is "
        f"about {finding.assumed_plaquette:.3f}. They were read on {format_dims(dims)} as with "
        f"{_option(best)}.{rivals} Give that option to settle the order."
    )


def _arrange(stored: StoredLinks, header: Header, usual: Order, request: Request) -> Arrangement:
    assumed = header.completed(request.order) if request.order else usual
    dims = header.dims_in(assumed) or header.dims
    dims_in = {
        order: own
        for order in orders_to_try()
        if (own := header.dims_in(order)) and request.dims in (None, own)
    }
    finding = find_order(stored, assumed, dims, dims_in)
    kept = Arrangement(None if assumed == usual else assumed, finding.misfit)
    if not finding.better:
        return kept
    best = finding.better[0]
    if request.order:
        note = f"{WARNING}the links were read as {assumed}, but fit better with {_option(best)}."
        return replace(kept, notes=(note,))
    if replace(best, sites=usual.sites, directions=usual.directions) == usual and (
        best.slots == usual.slots
    ):
        # Only the extents differ, and those are mistaken more often than such an order is used.
        extents = ",".join(map(str, usual.dims(best.layout(dims_in[best]).extents)))
        return replace(kept, other_extents=f"-lattice_dims {extents}, or -gauge_order {best}")
    return Arrangement(best, finding.misfit, (_reordered_note(finding, dims_in[best]),))


def load_arranged(header: Header, request: Request) -> tuple[GaugeField, bool | None, Arrangement]:
    """The links as stored, whether the checksum holds, and how they were arranged. Collective."""
    grid = request.rank_grid
    if header.order and grid is not None and len(grid) == 4 and np.mod(header.dims, grid).any():
        grid = None  # the user's grid may suit the extents of another order
    gauge = GaugeField(Lattice(header.dims, request.comm, grid))
    with gauge.edit() as links:
        checksum = header.load(request.path, gauge.lattice, links)
    if header.order is None:
        return gauge, checksum, Arrangement()
    require_finite(gauge)
    stored = StoredLinks(gauge, header.order.direction_first)
    arrangement = _arrange(stored, header, header.order, request)
    order = arrangement.order or header.order
    lattice = Lattice(header.dims_in(order) or header.dims, request.comm, request.rank_grid)
    return stored.field(order, lattice), checksum, arrangement
