"""Polynomials of Q whose largest eigenvalues belong to the ends of Q's spectrum."""

import math

import numpy as np

from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.operators.shell import Shell
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil.packed import aligned_zeros

LOWEST_PEAK, PEAK = 2.0, 4.0  # the filter rises to about cosh(peak) at zero


class _Polynomial(Shell):
    def __init__(self, q: SquareOperator, single: bool, columns: int = 1) -> None:
        self._q, self._packing, self.hermitian = q, q.packing(single), q.hermitian
        self.comm, self.size, self.dtype = q.comm, q.size, q.dtype
        shape = self._packing.shape(columns)
        self._fields = [aligned_zeros(shape, self._packing.dtype) for _ in range(3)]


class Square(_Polynomial):
    """(scale Q)^2."""

    def __init__(
        self, q: SquareOperator, single: bool, columns: int = 1, scale: float = 1.0
    ) -> None:
        super().__init__(q, single, columns)
        self._scale = scale

    def apply(self, x: Array) -> Array:
        field, image, _ = self._fields
        self._packing.pack(field, x)
        self._q.step(image, field, self._scale)
        self._q.step(field, image, self._scale)
        result = np.empty_like(x)
        self._packing.unpack(result, field)
        return result

    def describe(self) -> list[str]:
        return ["Q^2"]


class LowPass(_Polynomial):
    """The Chebyshev polynomial T_n(y(Q)), on the complement of `modes`.

    y = (high^2 + cutoff^2 - 2 (Q - centre)^2) / (high^2 - cutoff^2) exceeds 1 only within
    `cutoff` of the centre. A centre just off zero tells lambda from -lambda.

    A lower degree takes fewer applications of Q in all, but more orthogonalisations. So it may
    fall to half the size of the eigensolver's `basis`, if that is given.
    """

    def __init__(
        self,
        q: SquareOperator,
        modes: KernelEigenpairs,
        cutoff: float,
        high: float,
        *,
        centre: float = 0.0,
        single: bool = False,
        basis: float = math.inf,
    ) -> None:
        super().__init__(q, single)
        self._modes, self._centre = modes, centre
        high += abs(centre)
        degree_per_peak = high / (2 * cutoff)
        self._degree = math.ceil(
            degree_per_peak * min(max(basis / 2 / degree_per_peak, LOWEST_PEAK), PEAK)
        )
        self._slope = 2 / (high**2 - cutoff**2)
        self._at_centre = (high**2 + cutoff**2) / (high**2 - cutoff**2)

    def apply(self, x: Array) -> Array:
        current, previous, image = self._fields
        self._packing.pack(current, self._modes.complement(x))
        for k in range(self._degree):
            twice = 2 if k else 1
            self._q.step(image, current, shift=self._centre)
            terms = (twice * self._at_centre, current), (-1.0, previous if k else None)
            self._q.step(previous, image, -twice * self._slope, *terms, shift=self._centre)
            current, previous = previous, current
        result = np.empty_like(x)
        self._packing.unpack(result, current)
        return self._modes.complement(result)

    def distance(self, value: float) -> float:
        """The |lambda - centre| at which the filter takes `value`; the cutoff for 1 or less."""
        y = math.cosh(math.acosh(max(value, 1.0)) / self._degree)
        return math.sqrt(max(self._at_centre - y, 0.0) / self._slope)

    def describe(self) -> list[str]:
        return [f"a Chebyshev filter of degree {self._degree} in Q^2"]
