"""Shifts of fields by a site, with copies of the sites that surround a rank's block."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_overlap.lattice.numbering import Dims, site_coordinates, site_numbers
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array

# The ranks and the local numbers of positions that are counted from the block's first site.
Owners = Callable[[Array], tuple[Array, Array]]
# The moves that stay within a plaquette, each as its four components.
OFFSETS = [each for each in itertools.product((0, 1, -1), repeat=4) if each.count(0) >= 2]


class Shifts:
    """Numbers the ghost sites after the local ones, and fills them through a PetscSF.

    The shell is one site deep, corners included, in the directions that are split. A lattice owns
    one of these, which does not refer back to it, so that the PetscSF is dropped with the lattice.
    """

    def __init__(self, comm: Comm, dims: Dims, rank_grid: Dims, owners: Owners) -> None:
        self._dims, self._volume = dims, math.prod(dims)
        self._tables: dict[tuple[tuple[int, int], ...], Array] = {}
        self._depth = (np.array(rank_grid) > 1).astype(int)[:, None]
        self._padded_dims = tuple(np.array(dims) + 2 * self._depth[:, 0])
        padded = np.arange(np.prod(self._padded_dims))
        inside = site_numbers(
            site_coordinates(np.arange(self._volume), dims) + self._depth,
            self._padded_dims,
        )
        outside = np.delete(padded, inside)
        self.count = len(outside)
        self._row_of = np.empty(len(padded), np.int32)
        self._row_of[np.concatenate([inside, outside])] = padded
        if self.count:
            free_dropped_objects(comm)
            position = site_coordinates(outside, self._padded_dims) - self._depth
            self._forest = _forest(comm, self._volume, *owners(position))

    def shifted(self, sites: Array, *steps: tuple[int, int]) -> Array:
        """The rows that hold `sites` moved by each (direction, +1 or -1)."""
        position = site_coordinates(sites, self._dims) + self._depth
        for mu, step in steps:
            position[mu] += step
        return self._row_of[site_numbers(position, self._padded_dims)]

    def table(self, *steps: tuple[int, int]) -> Array:
        """`shifted` for all local sites, kept for the next call."""
        if steps not in self._tables:
            self._tables[steps] = self.shifted(np.arange(self._volume), *steps)
        return self._tables[steps]

    @cached_property
    def nearby(self) -> Array:
        """The rows that hold the local sites moved by each of OFFSETS, as [offset, site]."""
        sites = np.arange(self._volume)
        return np.array([self.shifted(sites, *enumerate(offset)) for offset in OFFSETS])

    def storage(self, *shape: int) -> Array:
        """Room for a complex field and its ghosts."""
        return np.empty((self._volume + self.count, *shape), complex)

    def moved(self, field: Array, mu: int, step: int) -> Array:
        """field(x + step mu) at the local sites x."""
        for _ in range(abs(step)):
            if self._depth[mu, 0]:
                field = np.concatenate([field, np.empty((self.count, *field.shape[1:]), complex)])
                self.refresh(field)
            field = field.take(self.table((mu, 1 if step > 0 else -1)), axis=0)
        return field

    def refresh(self, storage: Array) -> None:
        """Fill the ghost rows of `storage`, a complex array with one row a site."""
        if self.count:
            _send(self._forest, storage, self._volume)


class Faces:
    """Ghosts on the forward faces alone, for fields too large to have the whole shell.

    They take the `count` rows after the local sites. `ahead` has the rows of x + mu for each
    direction mu, and then those of x.
    """

    def __init__(self, comm: Comm, dims: Dims, rank_grid: Dims, owners: Owners) -> None:
        self._volume = math.prod(dims)
        position = site_coordinates(np.arange(self._volume), dims)
        self.ahead = np.empty((5, self._volume), np.int32)
        self.count, outside = 0, []
        for mu, step in enumerate(np.eye(5, 4, dtype=int)[:, :, None]):
            self.ahead[mu] = site_numbers(position + step, dims)
            if mu < 4 and rank_grid[mu] > 1:
                last = np.flatnonzero(position[mu] == dims[mu] - 1)
                self.ahead[mu, last] = self._volume + self.count + np.arange(len(last))
                self.count += len(last)
                outside.append(position[:, last] + step)
        if self.count:
            self._forest = _forest(comm, self._volume, *owners(np.hstack(outside)))

    def refresh(self, storage: Array) -> None:
        """Fill the ghost rows of `storage`, which has one row a site. Collective."""
        if self.count:
            _send(self._forest, storage, self._volume)


def _forest(comm: Comm, roots: int, ranks: Array, rows: Array) -> PETSc.SF:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.stack([ranks, rows], axis=1).astype(PETSc.IntType))
    return forest


def _send(forest: PETSc.SF, storage: Array, volume: int) -> None:
    owned, ghosts = storage[:volume], storage[volume:]
    site = MPI.DOUBLE.Create_contiguous(storage[0].nbytes // 8).Commit()
    forest.bcastBegin(site, owned, ghosts, MPI.REPLACE)
    forest.bcastEnd(site, owned, ghosts, MPI.REPLACE)
    site.Free()
