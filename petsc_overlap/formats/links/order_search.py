"""Finds the order in which a file's links fit together best, on a sample of sites.

The plaquette alone would mislead. A field in Landau gauge is transverse, and a wrong order makes
part of it longitudinal, which can raise the plaquette. So an order's misfit is
3 log(action) + log(divergence^2), as for three transverse components and a longitudinal one of
unknown variances. In a random gauge the divergence is the same in every order.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from petsc_overlap.formats.links.order import AXES, Layout, Order
from petsc_overlap.formats.links.reordering import StoredLinks
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array

SAMPLE_SITES = 512
SIGNIFICANT = 6  # standard errors, since hundreds of orders get their chance
LEAST_IMPROVEMENT, DECISIVE_IMPROVEMENT = 0.01, 1.5  # in the misfit
FLAT = 1e-6  # an action below this may be the rounding of single precision

# Sites and directions, the likeliest first.
USUAL = (
    ("tzyx", "xyzt"), ("txyz", "txyz"), ("xyzt", "xyzt"), ("tzyx", "tzyx"), ("tzyx", "txyz"),
    ("txyz", "xyzt"), ("xyzt", "txyz"), ("txyz", "tzyx"), ("xyzt", "tzyx"), ("zyxt", "xyzt"),
    ("zyxt", "txyz"),
)  # fmt: skip
PLANES = list(itertools.combinations(range(4), 2))
PAIRINGS = list(itertools.permutations(range(4)))  # of a site's links with the file's axes
STEPS = np.concatenate([np.zeros((4, 1), int), np.eye(4, dtype=int), -np.eye(4, dtype=int)], axis=1)


@cache
def orders_to_try() -> tuple[Order, ...]:
    """The usual orders of sites, with every order of directions."""
    sites = dict.fromkeys(names[0] for names in USUAL)
    directions = map("".join, itertools.permutations(AXES))
    choices = sites, directions, (False, True), (False, True), ("", "transposed")
    return tuple(Order(*choice) for choice in itertools.product(*choices))


@dataclass(frozen=True, eq=False)
class Fit:
    """How well the sampled links fit together in one order."""

    plaquette: float
    gauge_fixed: bool
    misfit: float
    shares: Array  # each site's share in the misfit, to first order
    ordered: bool  # whether the plaquettes of every plane are positive beyond chance

    def beats(self, other: "Fit", errors: float = SIGNIFICANT) -> bool:
        error = np.std(self.shares - other.shares, ddof=1) / math.sqrt(len(self.shares))
        return bool(other.misfit - self.misfit > LEAST_IMPROVEMENT + errors * error)


def _plaquettes(links: Array) -> Array:
    """Re tr U_P / 3 as [pairing, plane, site]."""
    first, second = np.broadcast_arrays(links[0, :, :, None], links[1:5, :, None])
    paths = su3.multiply(first, second).reshape(4, -1, 4, 4, 9).view(float)
    tables = {(a, b): np.einsum("nijc,njic->ijn", paths[a], paths[b]) / 3 for a, b in PLANES}
    slots = np.array(PAIRINGS).T
    return np.stack([table[slots[a], slots[b]] for (a, b), table in tables.items()], axis=1)


def _divergences(links: Array) -> tuple[Array, Array]:
    """Their squares per term as [pairing, site], and whether the terms largely cancel.

    Each is that of Landau gauge, or of Coulomb gauge with any axis as time, whichever is least.
    """
    terms = su3.antihermitian_part(links[0] - links[5:]).swapaxes(0, 1)
    terms = np.ascontiguousarray(terms).reshape(-1, 16, 9).view(float)
    products = (terms @ terms.swapaxes(1, 2)).transpose(1, 2, 0)
    used = np.array(PAIRINGS) + 4 * np.arange(4)
    products = products[used[:, :, None], used[:, None]]
    rows = products.sum(axis=2)
    whole = rows.sum(axis=1, keepdims=True)
    own = products[:, range(4), range(4)]
    one_left_out = whole - 2 * rows + own
    squares = np.concatenate([whole / 4, one_left_out / 3], axis=1)
    sizes = own.mean(axis=2)
    all_sizes = sizes.sum(axis=1, keepdims=True)
    unrelated = np.concatenate([all_sizes / 4, (all_sizes - sizes) / 3], axis=1)
    least = range(len(squares)), squares.sum(axis=2).argmin(axis=1)
    return squares[least], 3 * squares[least].mean(axis=1) + FLAT < unrelated[least]


def _fits(loops: Array, divergences: Array, gauge_fixed: Array) -> dict[tuple[int, ...], Fit]:
    actions = np.maximum(1 - loops.mean(axis=1), 0) + FLAT
    divergences = divergences + actions / 100  # a gauge is fixed only so well
    action, divergence, planes = actions.mean(axis=1), divergences.mean(axis=1), loops.mean(axis=2)
    misfit = 3 * np.log(action) + np.log(divergence)
    shares = 3 * actions / action[:, None] + divergences / divergence[:, None]
    ordered = (planes > 3 * loops.std(axis=2) / math.sqrt(loops.shape[2])).all(axis=1)
    fits = map(Fit, planes.mean(axis=1), gauge_fixed, misfit, shares, ordered)
    return dict(zip(PAIRINGS, fits, strict=True))


class Sample:
    """What some sites and their neighbours show in one layout. `links` is [step, site, slot]."""

    def __init__(self, links: Array) -> None:
        negated = np.abs(su3.determinant(links) + 1) < 1e-3
        # An antiperiodic sign or an open boundary shows which of a site's links is that of time.
        self.boundary = (negated | ~links.any(axis=(-1, -2))).any(axis=(0, 1))
        links = np.where(negated[..., None, None], -links, links)
        self.repetitive = 8 * len(np.unique(links[0, ..., 0, 0].round(9))) < 4 * links.shape[1]
        # The squares of second and first differences are as 3 to 1 for unrelated links.
        first, second = links[1:5] - links[0], links[1:5] + links[5:] - 2 * links[0]
        self.long_waves = np.vdot(second, second).real < 2.3 * np.vdot(first, first).real
        divergences = _divergences(links)
        self._fits = [_fits(_plaquettes(u), *divergences) for u in (links, links.swapaxes(-1, -2))]

    def fit(self, order: Order) -> Fit:
        return self._fits[order.transposes][order.slots]

    def improves(self, fit: Fit, assumed: Fit) -> bool:
        """Whether `fit` is beyond doubt better than the `assumed` one of this sample."""
        # In a field made by formula, or of a few long waves, a wrong order may well be smoother.
        if self.repetitive and fit.plaquette < assumed.plaquette + 0.5:
            return False
        few_waves = self.long_waves or assumed.plaquette > 0.99
        if assumed.misfit - fit.misfit < (DECISIVE_IMPROVEMENT if few_waves else LEAST_IMPROVEMENT):
            return False
        smoother = fit.plaquette > assumed.plaquette or fit.gauge_fixed > assumed.gauge_fixed
        return fit.ordered and smoother and fit.beats(assumed)


@dataclass(frozen=True)
class Finding:
    """`better` holds the orders that fit best, the likeliest first, if they beat the assumed one.

    They give the same plaquette: the links do not show what the axes are called. `misfit` is that
    of the best order, or NaN if it says nothing.
    """

    better: tuple[Order, ...] = ()
    misfit: float = math.nan
    assumed_plaquette: float = math.nan


def _draw(stored: StoredLinks, layout: Layout) -> Array:
    """The links of a Sample on rank 0, and none on the others. Collective."""
    lattice = stored.gauge.lattice
    count = min(lattice.volume, SAMPLE_SITES) if lattice.comm.rank == 0 else 0
    sites = np.random.default_rng(0).choice(lattice.volume, count, replace=False)
    position = np.array(np.unravel_index(sites, layout.extents))
    return stored.fetch(layout.places(position[:, None] + STEPS[..., None]))


def _judge(
    drawn: Mapping[Layout, Array], assumed: Order, layout: Layout, dims_in: Mapping[Order, Dims]
) -> Finding:
    if not all(np.abs(links).max() < 1.01 for links in drawn.values()):
        return Finding()  # these are no links in any order
    samples = {key: Sample(links) for key, links in drawn.items()}
    sample_of = {order: samples[order.layout(dims)] for order, dims in dims_in.items()}
    base = samples[layout].fit(assumed)
    fits = {order: sample.fit(order) for order, sample in sample_of.items()}
    distinct = dict.fromkeys(fits.values())
    improving = [fit for fit in distinct if samples[layout].improves(fit, base)]
    if not improving:
        return Finding(
            misfit=base.misfit if base.ordered and not samples[layout].repetitive else math.nan
        )
    best = min(improving, key=lambda fit: fit.misfit)
    tied = {fit for fit in improving if not best.beats(fit, errors=2)}

    def oddness(order: Order) -> tuple[object, ...]:
        names, boundary = (order.sites, order.directions), sample_of[order].boundary
        return (
            names not in USUAL,
            replace(order, colours=assumed.colours) != assumed,
            boundary.any() and not boundary[order.directions.index("t")],
            len(set(dims_in[order][:3])) > 1,
            fits[order].misfit - best.misfit,
            USUAL.index(names) if names in USUAL else 0,
        )

    first, *rest = sorted((order for order in fits if fits[order] in tied), key=oddness)
    usual = [order for order in rest if (order.sites, order.directions) in USUAL]
    return Finding((first, *usual), best.misfit, base.plaquette)


def find_order(
    stored: StoredLinks, assumed: Order, dims: Dims, dims_in: Mapping[Order, Dims]
) -> Finding:
    """Compare the `assumed` order on `dims` with others, each on its own extents. Collective."""
    layout = assumed.layout(dims)
    layouts = dict.fromkeys([layout, *(order.layout(own) for order, own in dims_in.items())])
    drawn = {key: _draw(stored, key) for key in layouts}
    return on_root(stored.gauge.lattice.comm, lambda: _judge(drawn, assumed, layout, dims_in))
