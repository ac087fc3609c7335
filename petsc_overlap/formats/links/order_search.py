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

import numpy as np

from petsc_overlap.formats.links.order import AXES, Layout, Order
from petsc_overlap.formats.links.reordering import StoredLinks
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.vectors import Array

SAMPLE_SITES = 512
SIGNIFICANT = 6  # standard errors, since hundreds of orders get their chance
LEAST_GAIN = 0.01  # in the misfit
FLAT = 1e-6  # an action below this may be the rounding of single precision

# Sites and directions, the likeliest first.
USUAL = (
    ("tzyx", "xyzt"), ("txyz", "txyz"), ("xyzt", "xyzt"), ("tzyx", "tzyx"), ("tzyx", "txyz"),
    ("txyz", "xyzt"), ("xyzt", "txyz"), ("txyz", "tzyx"), ("xyzt", "tzyx"), ("zyxt", "xyzt"),
    ("zyxt", "txyz"),
)  # fmt: skip
PLANES = list(itertools.combinations(range(4), 2))
STEPS = np.concatenate([np.zeros((4, 1), int), np.eye(4, dtype=int), -np.eye(4, dtype=int)], axis=1)


def orders_to_try() -> list[Order]:
    """The usual orders of sites, with every order of directions."""
    sites = dict.fromkeys(names[0] for names in USUAL)
    directions = map("".join, itertools.permutations(AXES))
    choices = sites, directions, (False, True), (False, True), ("", "transposed")
    return [Order(*choice) for choice in itertools.product(*choices)]


@dataclass(frozen=True)
class Fit:
    """How well the sampled links fit together in one order."""

    plaquette: float
    divergence: float
    misfit: float
    shares: Array  # each site's share in the misfit, to first order
    ordered: bool  # whether the plaquettes of every plane are positive beyond chance

    def beats(self, other: "Fit", errors: float = SIGNIFICANT) -> bool:
        error = np.std(self.shares - other.shares, ddof=1) / math.sqrt(len(self.shares))
        return bool(other.misfit - self.misfit > LEAST_GAIN + errors * error)


class Sample:
    """The links of some sites and their neighbours in one layout, as [step, site, slot]."""

    def __init__(self, links: Array) -> None:
        negated = np.abs(su3.determinant(links) + 1) < 1e-3
        # An antiperiodic sign or an open boundary shows which of a site's links is that of time.
        self.boundary = (negated | ~links.any(axis=(-1, -2))).any(axis=(0, 1))
        links = np.where(negated[..., None, None], -links, links)
        self.repetitive = 8 * len(np.unique(links[0, ..., 0, 0].round(9))) < 4 * links.shape[1]
        self._loops = [self._all_loops(links), self._all_loops(links.swapaxes(-1, -2))]
        self._differences = su3.antihermitian_part(links[0] - links[5:])
        self._divergences: dict[tuple[int, ...], Array] = {}
        self._fits: dict[tuple[tuple[int, ...], bool], Fit] = {}

    @staticmethod
    def _all_loops(links: Array) -> Array:
        """Re tr U_P / 3 as [plane, slot along its first axis, slot along its second, site]."""
        first, second = np.broadcast_arrays(links[0, :, :, None], links[1:5, :, None])
        paths = su3.multiply(first, second).reshape(4, -1, 4, 4, 9).view(float)
        return np.array([np.einsum("nijc,njic->ijn", paths[a], paths[b]) for a, b in PLANES]) / 3

    def _divergence(self, slots: tuple[int, ...]) -> Array:
        """Its square per term at each site, in four dimensions or three, whichever is least."""
        if slots not in self._divergences:
            terms = self._differences[range(4), :, slots].reshape(4, -1, 9).view(float)
            whole = terms.sum(axis=0)
            sums = np.array([whole / 2, *((whole - terms) / math.sqrt(3))])
            squares = np.einsum("knc,knc->kn", sums, sums)
            self._divergences[slots] = squares[squares.sum(axis=1).argmin()]
        return self._divergences[slots]

    def fit(self, order: Order) -> Fit:
        slots, transposes = key = order.slots, order.transposes
        if key not in self._fits:
            table = self._loops[transposes]
            loops = np.array([table[k, slots[a], slots[b]] for k, (a, b) in enumerate(PLANES)])
            action = np.maximum(1 - loops.mean(axis=0), 0) + FLAT
            divergence = self._divergence(slots) + action / 100  # a gauge is fixed only so well
            errors = loops.std(axis=1) / math.sqrt(loops.shape[1])
            self._fits[key] = Fit(
                plaquette=float(loops.mean()),
                divergence=float(divergence.mean()),
                misfit=float(3 * np.log(action.mean()) + np.log(divergence.mean())),
                shares=3 * action / action.mean() + divergence / divergence.mean(),
                ordered=bool((loops.mean(axis=1) > 3 * errors).all()),
            )
        return self._fits[key]


@dataclass(frozen=True)
class Finding:
    """`better` holds the orders that fit best, the likeliest first, if they beat the assumed one.

    They give the same plaquette: the links do not show what the axes are called.
    """

    better: tuple[Order, ...] = ()
    misfit: float = math.inf
    assumed_plaquette: float = math.nan


def _draw(stored: StoredLinks, layout: Layout) -> Array:
    """The links of a Sample on rank 0, and none on the others. Collective."""
    lattice = stored.gauge.lattice
    count = min(lattice.volume, SAMPLE_SITES) if lattice.comm.rank == 0 else 0
    sites = np.random.default_rng(0).choice(lattice.volume, count, replace=False)
    position = np.array(np.unravel_index(sites, layout.extents))
    return stored.fetch(layout.places(position[:, None] + STEPS[..., None]))


def _improves(fit: Fit, assumed: Fit, repetitive: bool) -> bool:
    # In a field made by formula, such as a plane wave, a wrong order may well be smoother.
    if repetitive and fit.plaquette < assumed.plaquette + 0.5:
        return False
    smoother = fit.plaquette > assumed.plaquette or fit.divergence < assumed.divergence / 5
    return fit.ordered and smoother and fit.beats(assumed)


def _judge(
    drawn: Mapping[Layout, Array], assumed: Order, layout: Layout, dims_in: Mapping[Order, Dims]
) -> Finding:
    if not all(np.abs(links).max() < 1.01 for links in drawn.values()):
        return Finding()  # these are no links in any order
    samples = {key: Sample(links) for key, links in drawn.items()}
    sample_of = {order: samples[order.layout(dims)] for order, dims in dims_in.items()}
    base = samples[layout].fit(assumed)
    fits = {order: sample.fit(order) for order, sample in sample_of.items()}
    distinct = {id(fit): fit for fit in fits.values()}.values()
    improving = [fit for fit in distinct if _improves(fit, base, samples[layout].repetitive)]
    if not improving:
        return Finding(misfit=base.misfit)
    best = min(improving, key=lambda fit: fit.misfit)
    tied = {id(fit) for fit in improving if not best.beats(fit, errors=2)}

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

    first, *rest = sorted((order for order in fits if id(fits[order]) in tied), key=oddness)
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
