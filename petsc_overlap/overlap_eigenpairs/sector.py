"""D_0 = (1 + gamma5 sign(Q)) / 2 within one chirality, where it is Hermitian: H = D_0^H D_0.

Its eigenvalues s lie in [0, 1], and 2 sqrt(s) is the modulus of an eigenvalue of 2 D_0.
"""

import math

import numpy as np

from petsc_overlap.preconditioners.inverses.wilson import WilsonInverse
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.polynomial import PolynomialSign

PRECONDITIONER_RHO, SWEEPS = 1.1, 6


class Sector:
    """Acts on half spinors of the upper (`half` 0, chirality +1) or the lower spins."""

    def __init__(self, sign: Sign, half: int, first_draw: int = 0) -> None:
        self.sign, self.half, self.q = sign, half, sign.kernel
        self.comm, self._halves = sign.comm, self.q.chirality
        self.size, self.other_size = self._halves.sizes[:: 1 - 2 * half]
        self.dimension = self._halves.dimensions[half]
        self._chirality, self._draws = 1 - 2 * half, first_draw
        self.polynomial = PolynomialSign(sign)
        self.inverse = WilsonInverse(self.q, SWEEPS, low_precision=True)
        self.fit = self.inverse.fit(self.polynomial, PRECONDITIONER_RHO)

    def exact(self, x: Array, tolerance: float) -> tuple[Array, Array]:
        """H x, and the other chirality of sign(Q) x, within `tolerance` of a row's typical norm."""
        whole, half_of = self._halves.embedded(x, self.half), self._halves.half_of
        signs = self.sign.apply(
            whole,
            tolerance / len(x) ** 0.5,
            checking=bool(self.sign.options.poles),
            allow_single=True,
        )
        return (x + self._chirality * half_of(signs, self.half)) / 2, half_of(signs, 1 - self.half)

    def apply_in_single(self, x: Array) -> Array:
        """H x in single precision, as accurate as `polynomial` is aimed."""
        images = self.polynomial.block(x, self.half)
        images *= self._chirality
        images += x
        images *= 0.5
        return images

    def precondition(self, x: Array) -> Array:
        """Sweeps that overflow are left out."""
        result = self.inverse.squared_block(x, self.half, self.fit)
        return result if math.isfinite(norm(self.comm, result)) else x.copy()

    def noise(self, count: int) -> Array:
        """New random rows, rich in low modes and the same on any rank count."""
        rows = np.empty((count, self.size), complex)
        for row in rows:
            self._draws += 1
            row[:] = self._halves.half_of(self.q.random("overlap modes", self._draws), self.half)[0]
        return self.precondition(self.precondition(rows))
