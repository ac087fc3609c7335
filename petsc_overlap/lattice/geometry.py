"""The four-dimensional lattice and its division into equal blocks, one a rank."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.numbering import Dims, site_coordinates, site_numbers
from petsc_overlap.lattice.shifts import Faces, Shifts
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_count
from petsc_overlap.runtime.launcher import share_cores, warn_of_copies
from petsc_overlap.runtime.ranks import Comm, as_comm
from petsc_overlap.runtime.vectors import Array, require_indexable, vec_from

CHUNK_SITES = 2048  # keeps the temporaries of site-by-site algebra in the cache
LARGEST_EXTENT = 4096


def format_dims(dims: Sequence[int]) -> str:
    return "x".join(map(str, dims))


def _rank_grids(dims: Dims) -> list[Dims]:
    divisors = [[n for n in range(1, extent + 1) if extent % n == 0] for extent in dims]
    return list(itertools.product(*divisors))


def choose_rank_grid(dims: Dims, ranks: int) -> Dims:
    """The grid of ranks with the cheapest halo, among those that keep the SIMD lanes full."""
    grids = _rank_grids(dims)
    fitting = [grid for grid in grids if math.prod(grid) == ranks]
    if not fitting:
        counts = {math.prod(grid) for grid in grids}
        nearest = sorted(sorted(counts, key=lambda count: abs(count - ranks))[:6])
        raise InputError(
            f"a {format_dims(dims)} lattice cannot be split evenly among {ranks} ranks; "
            f"counts that work include {', '.join(map(str, nearest))}"
        )

    def cost(grid: Dims) -> tuple[int, float, Dims]:
        local = [extent // n for extent, n in zip(dims, grid, strict=True)]
        surface = sum(1 / extent for extent, n in zip(local, grid, strict=True) if n > 1)
        return sum(extent % 2 for extent in local), surface, grid

    return min(fitting, key=cost)


class Extent:
    """How large a kernel's vectors are, for the models of cost. A site stands for twelve rows.

    This base class is that of a matrix without a lattice, whose two chiral halves have these
    `dimensions`, and of which this rank holds `size` rows.
    """

    def __init__(self, comm: Comm, size: int, dimensions: Sequence[int]) -> None:
        self.comm, self.dimensions = comm, tuple(dimensions)
        self.block_shape: Dims = (size,)
        self.volume = math.ceil(sum(dimensions) / 12)
        self.local_volume = math.ceil(max(comm.allgather(size)) / 12)
        self.title = f"a matrix of order {sum(dimensions)}"

    def require_indexable(self, columns: int = 1) -> None:
        what = "a spinor field" if columns == 1 else f"a block of {columns} spinor fields"
        require_indexable(sum(self.dimensions) * columns, f"{what} on {self.title}")


class Lattice(Extent):
    """A four-dimensional lattice, shared among MPI ranks in a grid of equal blocks.

    A rank's sites run with x fastest and t slowest, and so do the ranks in their grid. A spinor Vec
    holds each rank's sites in turn, each as 4 spins of 3 colours. Create it on all ranks of `comm`.

    Parameters
    ----------
    dims : sequence of four int
        The extents (x, y, z, t), each at least 2.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The ranks that share the lattice. Default: all.
    rank_grid : sequence of four int, optional
        The number of ranks along x, y, z and t, each of which must divide its extent.
        Default: chosen automatically.

    Attributes
    ----------
    dims : tuple of four int
        The extents (x, y, z, t) of the whole lattice.
    local_dims : tuple of four int
        The extents of each rank's block.
    origin : tuple of four int
        The global coordinates of this rank's first site.
    volume : int
        The number of sites of the whole lattice.
    local_volume : int
        The number of sites on each rank.
    comm : mpi4py.MPI.Comm
        The ranks that share the lattice.
    """

    @checked
    def __init__(
        self, dims: Sequence[int], comm: Any = None, rank_grid: Sequence[int] | None = None
    ) -> None:
        if len(dims) != 4:
            raise InputError(f"a lattice has four extents X,Y,Z,T, not {len(dims)}")
        for extent in dims:
            require_count("a lattice extent", extent, 2, LARGEST_EXTENT)
        self.comm = as_comm(comm)
        warn_of_copies(self.comm)
        share_cores()
        self.dims: Dims = tuple(map(int, dims))
        if rank_grid is None:
            rank_grid = choose_rank_grid(self.dims, self.comm.size)
        self.rank_grid: Dims = tuple(rank_grid)
        if self.rank_grid not in _rank_grids(self.dims) or math.prod(rank_grid) != self.comm.size:
            raise InputError(
                f"a rank grid of {format_dims(rank_grid)} does not split a "
                f"{format_dims(self.dims)} lattice among {self.comm.size} ranks"
            )
        self.local_dims: Dims = tuple(a // b for a, b in zip(self.dims, rank_grid, strict=True))
        self.volume = math.prod(self.dims)
        self.local_volume = math.prod(self.local_dims)
        self.origin = self.origin_of(self.comm.rank)
        self.dimensions, self.block_shape = (6 * self.volume,) * 2, (*self.local_dims[::-1], 4, 3)
        self.title = f"a {format_dims(self.dims)} lattice"

    def __repr__(self) -> str:
        return f"Lattice({self.dims}, rank_grid={self.rank_grid})"

    def require_same(self, other: "Lattice", subject: str) -> None:
        if (other.dims, other.rank_grid) != (self.dims, self.rank_grid):
            raise InputError(f"{subject} on {other}, not on {self}")

    def origin_of(self, rank: int) -> Dims:
        """The global coordinates of the first site of `rank`."""
        position = site_coordinates(np.array(rank), self.rank_grid)
        return tuple(map(int, position * self.local_dims))

    def block_of(self, rank: int) -> tuple[slice, ...]:
        """The part of a global (T, Z, Y, X, ...) array that `rank` holds."""
        spans = zip(self.origin_of(rank), self.local_dims, strict=True)
        return tuple(slice(start, start + extent) for start, extent in spans)[::-1]

    @checked
    def coordinates(self, sites: Array | None = None) -> Array:
        """Give the global coordinates of this rank's sites.

        Parameters
        ----------
        sites : numpy.ndarray, optional
            The local numbers of the sites. Default: all sites of this rank.

        Returns
        -------
        numpy.ndarray
            Integers of shape (4, sites), whose rows are x, y, z and t.
        """
        sites = np.arange(self.local_volume) if sites is None else sites
        return site_coordinates(sites, self.local_dims) + np.array(self.origin)[:, None]

    @cached_property
    def global_sites(self) -> Array:
        """The number of each local site in the whole lattice."""
        return site_numbers(self.coordinates(), self.dims)

    @cached_property
    def shifts(self) -> Shifts:
        """The neighbours of this rank's sites. The first use is collective.

        Creating a gauge field is such a use, so code that has one may ask on any rank alone.
        """
        return Shifts(self.comm, self.local_dims, self.rank_grid, self._owners_from_origin)

    @cached_property
    def faces(self) -> Faces:
        """The neighbours in the forward directions alone. The first use is collective."""
        return Faces(self.comm, self.local_dims, self.rank_grid, self._owners_from_origin)

    def _owners_from_origin(self, offsets: Array) -> tuple[Array, Array]:
        return self.owners(offsets + np.array(self.origin)[:, None])

    def owners(self, coordinates: Array) -> tuple[Array, Array]:
        """The rank that holds each global position, and the site's number there."""
        position = coordinates // np.array(self.local_dims)[:, None]
        return site_numbers(position, self.rank_grid), site_numbers(coordinates, self.local_dims)

    def neighbour_rank(self, mu: int, step: int) -> int:
        corner = np.array(self.origin)[:, None]
        corner[mu] += step * self.local_dims[mu]
        return int(self.owners(corner)[0][0])

    def chunks(self) -> Iterator[Array]:
        """The local sites, a few thousand at a time."""
        for start in range(0, self.local_volume, CHUNK_SITES):
            yield np.arange(start, min(start + CHUNK_SITES, self.local_volume))

    def spans(self) -> Iterator[slice]:
        """The same as slices, which give views."""
        for sites in self.chunks():
            yield slice(sites[0], sites[-1] + 1)

    def create_spinor(self) -> PETSc.Vec:
        """Create a spinor field on this lattice.

        The call is collective.

        Returns
        -------
        PETSc.Vec
            A Vec of zeros, with 12 complex numbers per site.
        """
        self.require_indexable()
        return vec_from(np.zeros(12 * self.local_volume, complex), self.comm)
