"""Tells a maximum of the gauge functional from a saddle or a minimum, and finds the way up.

Under g -> exp(X) g, with X anti-Hermitian and traceless, the second-order change of the functional
is -(X, M X) / 2, where M is the Faddeev-Popov operator. Conjugate gradients on M, from noise,
either meet a direction of negative curvature or converge. The residual's part along an eigenvector
of a negative eigenvalue cannot fall before they meet one, so convergence shows that there is none.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import uniform
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

SHIFT = 1e-6  # of M, so that a flat direction does not count as negative
FLAT = 1e-4  # below this curvature the higher orders decide
LAST_SQUARE = 1e-11  # of the residual; the noise has so little of an eigenvector once in 1e5 times
STEPS = [sign * 2 / 4**power for power in range(7) for sign in (1, -1)]
LEAST_IMPROVEMENT = 1e-13  # a site; less may be rounding


class Regions:
    """The parts that are fixed independently: each time slice, or else the whole lattice.

    A value for each region is an array over all time slices. Sums have the same bits on any rank
    count, because the sweeps amplify any difference as they leave a saddle.
    """

    def __init__(self, lattice: Lattice, by_slice: bool) -> None:
        self.lattice, self._by_slice = lattice, by_slice
        self.volume = lattice.volume // (lattice.dims[3] if by_slice else 1)
        self._times = lattice.block_of(lattice.comm.rank)[0]

    def _slices(self, values: Array) -> Array:
        return values.reshape(self.lattice.local_dims[3], -1, *values.shape[1:])

    def peak(self, values: Array) -> Array:
        """The largest modulus of real `values`, which have one row a site."""
        peaks = np.zeros(self.lattice.dims[3])
        peaks[self._times] = np.abs(values).reshape(self.lattice.local_dims[3], -1).max(axis=1)
        self.lattice.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return peaks if self._by_slice else np.full_like(peaks, peaks.max())

    def sum(self, values: Array) -> Array:
        """The sum over sites, taken in whole multiples of a power of two."""
        unit = np.ldexp(1.0, np.frexp(self.peak(values).max())[1] + self.volume.bit_length() - 62)
        sums = np.zeros((self.lattice.dims[3], *values.shape[1:]), np.int64)
        sums[self._times] = self._slices((values / unit).astype(np.int64)).sum(axis=1)
        sums = total(self.lattice.comm, sums)
        return unit * (sums if self._by_slice else np.broadcast_to(sums.sum(axis=0), sums.shape))

    def inner(self, a: Array, b: Array) -> Array:
        """Each region may have a scale of its own, so each is summed in its own unit."""
        products = (a.view(float) * b.view(float)).reshape(len(a), -1).sum(axis=1)
        scales = np.ldexp(1.0, np.frexp(self.peak(products))[1])
        return scales * self.sum(self.scaled(1 / scales, products))

    def scaled(self, factors: Array, field: Array) -> Array:
        reals = field.view(float).reshape(self.lattice.local_dims[3], -1)
        return (factors[self._times, None] * reals).view(field.dtype).reshape(field.shape)

    def without_mean(self, field: Array) -> Array:
        """A constant rotation of a region changes nothing, so it is left out."""
        reals = field.view(float)
        means = self.sum(reals)[self._times, None] / self.volume
        return (self._slices(reals) - means).view(complex).reshape(field.shape)


def doubtful_direction(regions: Regions, curvature: Callable[[Array], Array], draw: int) -> Array:
    """A field X of negative or vanishing curvature, which is zero in the regions that have none.

    `curvature` applies M, and each `draw` takes other noise.
    """
    words = uniform(("gauge fixing", draw), regions.lattice.global_sites, 18)
    noise = np.ascontiguousarray(words.T - 0.5).view(complex).reshape(-1, 3, 3)
    residual = regions.without_mean(su3.antihermitian_part(noise, 4.0))
    del words, noise
    direction, solution = residual.copy(), np.zeros_like(residual)
    square = regions.inner(residual, residual)
    active, negative, energy = square > 0, np.zeros(len(square), bool), np.zeros(len(square))
    while active.any():
        image = regions.without_mean(curvature(direction)) + SHIFT * direction
        bend = regions.inner(direction, image)
        negative |= active & (bend <= 0)
        active &= bend > 0
        step = active * square / np.where(active, bend, 1)
        solution += regions.scaled(step, direction)
        residual -= regions.scaled(step, image)
        energy += step * square
        before, square = square, regions.inner(residual, residual)
        active &= square > LAST_SQUARE
        kept = np.where(active, square / np.where(active, before, 1), 1)
        direction = regions.scaled(kept, direction) + regions.scaled(active, residual)
    # The solution is dominated by the flattest directions, and `energy` is its (X, M X).
    flat = ~negative & (energy < FLAT * regions.inner(solution, solution))
    return regions.scaled(negative, direction) + regions.scaled(flat, solution)


def step_upward(
    regions: Regions, direction: Array, shares: Callable[[Array], Array]
) -> Array | None:
    """The multiple of `direction` that gains most in each region, or None if nothing gains.

    `shares` gives each site's share of the functional after a rotation by X.
    """
    peaks = regions.peak(direction.view(float))
    if not peaks.any():
        return None
    direction = regions.scaled(1 / np.where(peaks, peaks, 1), direction)
    start = shares(0 * direction)
    gains = np.array([regions.sum(shares(step * direction) - start) for step in STEPS])
    steps = np.take(STEPS, gains.argmax(axis=0)) * (
        gains.max(axis=0) > LEAST_IMPROVEMENT * regions.volume
    )
    return regions.scaled(steps, direction) if steps.any() else None
