"""Z4 noise with dilution and probing, and the mean and standard error of what it measures."""

import math
from collections.abc import Iterator

import numpy as np

from petsc_overlap.lattice.geometry import Dims, Lattice, site_coordinates, site_numbers
from petsc_overlap.lattice.noise import uniform
from petsc_overlap.lattice.sources import NOISE_VALUES
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.runtime.errors import InputError, require_choice, require_count
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm, count_before, on_root
from petsc_overlap.runtime.vectors import Array

DILUTIONS = {"chirality": 2, "spin": 4, "spin_colour": 12}  # the parts of a site's 12 components
DEFAULT_NOISE = 8
LARGEST_TILE = 16**4  # whose colouring takes some seconds
SAVE_SECONDS = 10.0
NEGLIGIBLE = 1e-6  # of a result's size: within that, one without noise counts as exact
# An automatic tolerance keeps the sign function's error far below the noise, within this factor.
SIGN_MARGIN = 2
FINER_SIGN = "leave the tolerance and the poles of the sign function automatic"


class Noise:
    """Each noise vector is the sum of `pieces` spinors, and each of those has one chirality.

    A piece keeps one part of the components on the sites of one probing colour. The numbers depend
    on the seed and the global site alone.
    """

    def __init__(
        self, lattice: Lattice, count: int, seed: int, dilution: str = "chirality", probing: int = 0
    ) -> None:
        self._begin(lattice.comm, count, seed)
        require_choice("the dilution", dilution, DILUTIONS)
        require_count("the probing distance", probing, 0)
        self._lattice = lattice
        self._parts = DILUTIONS[dilution]
        self._colours, colours = probing_colours(lattice, probing)
        self.pieces = self._parts * colours
        self.is_exact = self.pieces == 12 * lattice.volume
        self._drawn = -1, np.empty(0)

    def _begin(self, comm: Comm, count: int, seed: int) -> None:
        require_count("the number of noise vectors", count, 1)
        require_count("the seed of the noise", seed, 0)
        self._comm, self.count, self.seed = comm, count, seed
        self.settings = {"noise_vectors": count, "noise_seed": seed}

    def warn_if_errors_are_unknown(self) -> None:
        if self.count == 1 and not self.is_exact:
            warn(self._comm, "a single noise vector gives no standard error; take several")

    def batches(self, width: int, done: int = 0) -> Iterator[tuple[int, range]]:
        """A vector's number and up to `width` of its pieces, for all after the first `done`."""
        for vector in range(done // self.pieces, self.count):
            for start in range(max(done - vector * self.pieces, 0), self.pieces, width):
                yield vector, range(start, min(start + width, self.pieces))

    def rows(self, vector: int, pieces: range) -> Array:
        if self._drawn[0] != vector:
            draws = uniform(("z4", self.seed, vector), self._lattice.global_sites, 12).T
            self._drawn = vector, NOISE_VALUES["z4"][(4 * draws).astype(int)]
        colours, parts = np.divmod(np.array(pieces)[:, None, None], self._parts)
        kept = (self._colours[:, None] == colours) & (np.arange(12) * self._parts // 12 == parts)
        return (kept * self._drawn[1]).reshape(len(pieces), -1)

    def lot(self, vector: int, piece: int) -> float:
        """A uniform number in (0, 1) that is independent of the noise."""
        return float(uniform(("lot", self.seed, vector), np.array([piece]), 1)[0, 0])

    def chirality(self, piece: int) -> int:
        return 1 if 2 * (piece % self._parts) < self._parts else -1

    def mean_and_error(self, samples: Array) -> tuple[Array, Array]:
        """Over the first axis. What too few samples leave undefined is NaN."""
        count = len(samples)
        mean = samples.mean(axis=0) if count else np.full(samples.shape[1:], np.nan)
        if count > 1:
            return mean, samples.std(axis=0, ddof=1) / math.sqrt(count)
        return mean, np.full(mean.shape, 0.0 if self.is_exact and count else np.nan)


class RowNoise(Noise):
    """For a kernel without a lattice. Its two pieces are the rows of each chirality."""

    def __init__(self, q: Kernel, count: int, seed: int) -> None:
        self._begin(q.comm, count, seed)
        self._parts = self.pieces = 2
        self.is_exact, self._signs = False, q.chirality.signs
        self._numbers = count_before(q.comm, q.size) + np.arange(q.size)

    def rows(self, vector: int, pieces: range) -> Array:
        draws = uniform(("z4", self.seed, vector), self._numbers, 1)
        kept = [self._signs == self.chirality(piece) for piece in pieces]
        return kept * NOISE_VALUES["z4"][(4 * draws).astype(int)]


def with_systematic(error: Array | float, bound: Array | float, size: Array | float) -> Array:
    """The standard error and a bound on the bias in quadrature, for a result of about that size."""
    is_exact = np.logical_and(error == 0, bound <= NEGLIGIBLE * size)
    return np.where(is_exact, 0.0, np.hypot(error, bound))


def tell_if_systematic(
    comm: Comm, error: Array | float, bound: Array | float, name: str, remedy: str
) -> None:
    """Say so where the bound makes up most of an error from `with_systematic`."""
    if np.logical_and(error > 0, 2 * bound**2 > error**2).any():
        notice(comm, f"the error of {name} is mostly systematic; to lower that, {remedy}")


def probing_colours(lattice: Lattice, distance: int) -> tuple[Array, int]:
    """The colour of each local site, and their number. Equal ones lie beyond `distance` hops."""
    if distance >= sum(extent // 2 for extent in lattice.dims):
        return lattice.global_sites, lattice.volume
    tile, colours = _best_tiling(lattice.comm, lattice.dims, distance)
    return colours[site_numbers(lattice.coordinates(), tile)], int(colours.max()) + 1


def _best_tiling(comm: Comm, dims: Dims, distance: int) -> tuple[Dims, Array]:
    """A periodic tile that is longer than `distance` will do. An even one often needs fewer."""

    def shortest(extent: int, step: int) -> int:
        lengths = (n for n in range(step, extent, step) if n > distance and extent % n == 0)
        return next(lengths, extent)

    tiles = sorted({tuple(shortest(extent, step) for extent in dims) for step in (1, 2)})
    if not (tiles := [tile for tile in tiles if math.prod(tile) <= LARGEST_TILE]):
        raise InputError(f"the probing distance {distance} is too long for this lattice; lower it")
    coloured = on_root(comm, lambda: [(tile, _greedy_colours(tile, distance)) for tile in tiles])
    return min(coloured, key=lambda each: each[1].max())


def _greedy_colours(tile: Dims, distance: int) -> Array:
    """Each site of the periodic tile in turn takes the first colour that none near it has."""
    sites = site_coordinates(np.arange(math.prod(tile)), tile)
    near = sites[:, np.minimum(sites, np.array(tile)[:, None] - sites).sum(axis=0) <= distance]
    colours = np.full(sites.shape[1], near.shape[1])  # no site needs so high a colour
    for number, site in enumerate(sites.T):
        taken = colours[site_numbers(near + site[:, None], tile)]
        colours[number] = np.bincount(taken).argmin()
    return colours
