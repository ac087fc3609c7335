"""A diagonal gamma5, and the two chiral halves into which it splits a vector."""

import numpy as np
from numpy.typing import DTypeLike

from petsc_overlap.runtime.ranks import Comm, count_before, total
from petsc_overlap.runtime.vectors import Array

SPINOR_PATTERN = np.repeat([1, -1], 6)  # on a site, in our gamma basis


class Chirality:
    """gamma5 on this rank's rows: the signs in `pattern`, which repeat for each of so many `sites`.

    Half 0 has the chirality +1, and half 1 has -1. `sizes` are this rank's shares of them, and
    `dimensions` their global lengths. Vectors are the rows of an array.
    """

    def __init__(self, comm: Comm, pattern: Array = SPINOR_PATTERN, sites: int = 1) -> None:
        self._comm, self._pattern, self._shape = comm, pattern, (sites, len(pattern))
        places = [np.flatnonzero(pattern == sign) for sign in (1, -1)]
        self._places = [_as_slice(each) for each in places]
        self._widths = [len(each) for each in places]
        self.sizes = tuple(sites * width for width in self._widths)
        self.dimensions = tuple(total(comm, self.sizes).tolist())

    @property
    def signs(self) -> Array:
        return np.tile(self._pattern, self._shape[0])

    def _by_site(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], *self._shape)

    def view(self, x: Array, half: int) -> Array:
        """One half, indexed [..., site, component], for reading."""
        return self._by_site(x)[..., self._places[half]]

    def scale_half(self, x: Array, half: int, factor: float) -> None:
        self._by_site(x)[..., self._places[half]] *= factor

    def add_to_half(self, x: Array, half: int, values: Array) -> None:
        shape = len(x), self._shape[0], self._widths[half]
        self._by_site(x)[..., self._places[half]] += values.reshape(shape)

    def flip(self, x: Array) -> Array:
        """gamma5 x, in the storage of x."""
        self.scale_half(x, 1, -1)
        return x

    def gamma5(self, x: Array) -> Array:
        return self.flip(x.copy())

    def part(self, x: Array, chirality: int) -> Array:
        """x with the other chirality set to zero."""
        result = x.copy()
        self._by_site(result)[..., self._places[chirality > 0]] = 0
        return result

    def half_of(self, x: Array, half: int, dtype: DTypeLike = None) -> Array:
        """One half of each row, as a new array of shorter rows."""
        return np.array(self.view(x, half), dtype, order="C").reshape(len(x), self.sizes[half])

    def embedded(self, x: Array, half: int) -> Array:
        """The whole vectors that have the rows of x as this half, and zero as the other."""
        whole = np.zeros((len(x), sum(self.sizes)), x.dtype)
        self.add_to_half(whole, half, x)
        return whole

    def occupied(self, x: Array) -> Array:
        """For each row of x, whether it has a part in each half. Collective."""
        local = [self.view(x, half).any(axis=(1, 2)) for half in (0, 1)]
        return total(self._comm, np.array(local, int).T) > 0

    def diagonal_blocks(self, signs: Array, occupied: Array) -> Array:
        """diag(S_11, -S_22) x, from signs = sign(Q) x for rows x that each occupy one half."""
        factors = np.where(self._pattern > 0, 1.0 * occupied[:, :1], -1.0 * occupied[:, 1:])
        return (self._by_site(signs) * factors[:, None]).reshape(signs.shape)

    def numbers(self, half: int) -> Array:
        """Those of this rank's entries within the whole half. Collective."""
        before = count_before(self._comm, self.sizes[half])
        return before + np.arange(self.sizes[half])


def _as_slice(places: Array) -> Array | slice:
    """A slice gives views, and so spares the spinors of a lattice a copy."""
    is_run = len(places) and places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if is_run else places
