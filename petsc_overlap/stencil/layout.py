"""The SIMD layout: a rank's block cut into equal sub-lattices, one in each lane.

A packed field is indexed [outer site, column, component, lane]. An outer site is a position in
the sub-lattice, and the components are the real and imaginary parts of a site's numbers.
"""

import itertools
import math

import numpy as np

from petsc_overlap.runtime.vectors import Array

Dims = tuple[int, ...]

MAX_LANES = 16
EDGE_COSTS = (1, 1, 1, 2)  # in time, only an edge needs a link


def _grid(dims: Dims) -> Array:
    return np.array(np.unravel_index(np.arange(math.prod(dims)), dims, order="F"))


def _numbers(coordinates: Array, dims: Dims) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(coordinates), dims, mode="wrap", order="F"))


def choose_lane_grid(dims: Dims, split: tuple[bool, ...], most_lanes: int) -> Dims:
    """Fill the most lanes; then keep sub-lattices even, clear of the halos, and compact.

    Of equal grids, take that with the smallest time slices, which stay in the cache.
    """
    options = [[n for n in (1, 2, 4, 8, 16) if extent % n == 0] for extent in dims]

    def cost(grid: Dims) -> tuple[int, bool, int, float, Dims]:
        outer = [extent // n for extent, n in zip(dims, grid, strict=True)]
        return (
            -math.prod(grid),
            any(extent % 2 for extent in outer),
            sum(n for n, is_split in zip(grid, split, strict=True) if is_split),
            math.fsum(weight / extent for weight, extent in zip(EDGE_COSTS, outer, strict=True)),
            grid[::-1],
        )

    return min((g for g in itertools.product(*options) if math.prod(g) <= most_lanes), key=cost)


class Layout:
    """The index tables for one block. `split[mu]` says that direction mu crosses ranks.

    Directions 0 to 3 look forward along x, y, z, t, and 4 to 7 look backward.
    """

    def __init__(self, dims: Dims, split: tuple[bool, ...], most_lanes: int) -> None:
        self.split = split
        self.lane_grid = choose_lane_grid(dims, split, most_lanes)
        self.lanes = math.prod(self.lane_grid)
        self.outer_dims = tuple(a // b for a, b in zip(dims, self.lane_grid, strict=True))
        self.outer = _grid(self.outer_dims)
        corners = _grid(self.lane_grid) * np.array(self.outer_dims)[:, None]
        self.sites = _numbers(self.outer[:, :, None] + corners[:, None, :], dims).astype(np.int32)
        self.crossings = np.array([self._crossing(d) for d in range(8)], np.int32)

    @property
    def has_parity(self) -> bool:
        """Whether all lanes of an outer site are even, or all odd, on every rank alike."""
        return not any(extent % 2 for extent in self.outer_dims)

    def neighbours(self, direction: int) -> Array:
        return _numbers(self.outer + self._step(direction), self.outer_dims)

    def on_edge(self, direction: int) -> Array:
        """Which outer sites find their neighbour in another lane or on another rank."""
        mu = direction % 4
        last = self.outer_dims[mu] - 1 if direction < 4 else 0
        return (self.outer[mu] == last) & (self.lane_grid[mu] > 1 or self.split[mu])

    @staticmethod
    def _step(direction: int) -> Array:
        return np.eye(4, dtype=int)[:, [direction % 4]] * (1 if direction < 4 else -1)

    def _crossing(self, direction: int) -> Array:
        """One Crossing of loops.hpp: the width, each lane's source, and the lanes sent."""
        mu = direction % 4
        ahead = _grid(self.lane_grid) + self._step(direction)
        source = _numbers(ahead, self.lane_grid)
        remote = ((ahead[mu] < 0) | (ahead[mu] == self.lane_grid[mu])) & self.split[mu]
        sent = source[remote]
        source[remote] = self.lanes + np.arange(len(sent))
        padded = [np.pad(lanes, (0, MAX_LANES - len(lanes))) for lanes in (source, sent)]
        return np.concatenate([[len(sent)], *padded])
