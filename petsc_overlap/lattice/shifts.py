"""Shifts of fields by a site, with copies of the sites that surround a rank's block."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_overlap.lattice.numbering import Dims, site_coordinates, site_numbers
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import Array


class Shifts:
    """Numbers the ghost sites after the local ones, and fills them through a PetscSF.

    The shell is one site deep, corners included, in the directions that are split. A lattice owns
    one of these, which does not refer back to it, so that the PetscSF is dropped with the lattice.
    """

    def __init__(
        self,
        comm: Comm,
        dims: Dims,
        rank_grid: Dims,
        origin: Dims,
        owners: Callable[[Array], tuple[Array, Array]],
    ) -> None:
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
            places = owners(position + np.array(origin)[:, None])
            self._forest = PETSc.SF().create(comm)
            remote = np.stack(places, axis=1).astype(PETSc.IntType)
            self._forest.setGraph(self._volume, None, remote)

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
        if not self.count:
            return
        owned, ghosts = storage[: self._volume], storage[self._volume :]
        site = MPI.DOUBLE.Create_contiguous(2 * storage[0].size).Commit()
        self._forest.bcastBegin(site, owned, ghosts, MPI.REPLACE)
        self._forest.bcastEnd(site, owned, ghosts, MPI.REPLACE)
        site.Free()
