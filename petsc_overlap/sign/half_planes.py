"""An odd polynomial p that keeps each eigenvalue of Q in its half plane: sign(p(Q)) = sign(Q).

By Bendixson's theorem, the spectrum lies in the rectangle |Re z| <= high, |Im z| <= width that the
Hermitian and the anti-Hermitian part of Q span. Re p is harmonic and vanishes on the imaginary
axis. So if it is positive on the rest of the right half's boundary, it is positive inside. Since p
is near 1 on most of that half, a Krylov method on p(Q)^2 needs few steps (arXiv:2401.06684).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from petsc_overlap.operators.shell import Shell
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.stencil.packed import aligned_zeros

# After so many Lanczos steps from noise, a norm is within this margin (Kuczynski and Wozniakowski).
NORM_STEPS, NORM_MARGIN = 26, 1.04
POWER_MARGIN = 1.2
GAP_TIMES_DEGREE, WIDEST_GAP = 2.0, 0.3  # the fit starts there; the rest is left to Arnoldi
LARGEST_GROWTH = 8  # of degree times width / high, beyond which no degree is safe


@dataclass(frozen=True)
class Rectangle:
    """It holds the spectrum. If `width` is None, nothing is known but about the largest modulus."""

    high: float
    width: float | None

    @classmethod
    def around(cls, q: SquareOperator) -> "Rectangle":
        if not q.has_adjoint:
            v = q.random("rectangle")
            for _ in range(2 * NORM_STEPS):
                v = q.apply(v / (norm(q.comm, v) or 1))
            return cls(POWER_MARGIN * norm(q.comm, v), None)
        width = NORM_MARGIN * _norm_of_part(q, -1)
        return cls(max(NORM_MARGIN * _norm_of_part(q, 1), 1e-3 * width), width)

    def series(self, degree: int) -> Array | None:
        """The Chebyshev coefficients of p in Q / high, or None if that degree is not safe."""
        if degree == 1:
            return np.array([0.0, 1.0])
        if self.width is None or degree * (width := self.width / self.high) > LARGEST_GROWTH:
            return None
        gap, turns = min(GAP_TIMES_DEGREE / degree, WIDEST_GAP), np.linspace(0, 1, 4 * degree + 8)
        x = gap + (1 - gap) * np.sin(math.pi / 2 * turns)
        fitted = np.concatenate([x + 1j * np.minimum(width, x / 4), 1 + 1j * width * turns[::8]])
        basis = chebvander(fitted, degree)[:, 1::2]
        targets = np.repeat([1.0, 0.0], len(fitted))
        series = np.zeros(degree + 1)
        series[1::2] = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), targets, rcond=None)[0]
        fine = np.linspace(0, 1, 32 * degree)[1:]
        edge = np.concatenate([np.sin(math.pi / 2 * fine) + 1j * width, 1 + 1j * width * fine])
        return series if (chebval(edge, series).real > 0.1 * edge.real).all() else None

    def safest(self, most: int) -> Array:
        """The series of the highest safe degree up to `most`."""
        while (series := self.series(most := (most - 1) | 1)) is None:
            most = max(int(0.85 * most), 1)
        return series

    def chosen(self, degree: int) -> Array:
        if (series := self.series((degree - 1) | 1)) is None:
            raise InputError(
                f"a polynomial of degree {degree} might move an eigenvalue of Q across the "
                f"imaginary axis; give -sign_degree {len(self.safest(degree)) - 1} or less"
            )
        return series


def _norm_of_part(q: SquareOperator, parity: int) -> float:
    """Of (Q + parity Q^H) / 2, by Lanczos on its square."""
    packing, noise = q.packing(single=True), q.random("rectangle")
    v, w, half = (aligned_zeros(packing.shape(1), packing.dtype) for _ in range(3))
    packing.pack(v, noise, 1 / norm(q.comm, noise))
    alphas, betas = [], [0.0]
    for _ in range(min(NORM_STEPS, q.global_size)):
        q.step(half, v, 0.5)
        squares = q.step(half, v, parity / 2, (1.0, half), measure=True, adjoint=True)
        alphas.append(float(total(q.comm, squares)))
        q.step(w, half, parity / 2, (-alphas[-1], v), (-betas[-1], w))
        squares = q.step(w, half, 0.5, (1.0, w), measure=True, adjoint=True)
        betas.append(math.sqrt(total(q.comm, squares)))
        if not betas[-1] > 1e-4 * alphas[0]:
            break
        w /= betas[-1]
        v, w = w, v
    if not np.isfinite(betas).all():
        raise InputError("Q holds a NaN or an infinity")
    largest = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1:-1], -1))[-1]
    return math.sqrt(q.comm.bcast(float(largest)))


class Polynomial(Shell):
    """p(Q), or its adjoint. As a Mat it is 1 - p(Q)^2, whose far ends lie near the axis in Q."""

    hermitian = False

    def __init__(
        self, q: SquareOperator, high: float, series: Array, adjoint: bool = False
    ) -> None:
        self._q, self._high, self._series, self._adjoint = q, high, series.tolist(), adjoint
        self.comm, self.size, self.dtype, self.degree = q.comm, q.size, q.dtype, len(series) - 1
        self._fields: dict[tuple[bool, int], list[Array]] = {}

    def power(self, x: Array, exponent: int, single: bool = False) -> Array:
        packing, result = self._q.packing(single), np.empty_like(x)
        if (key := (single, len(x))) not in self._fields:
            shape = packing.shape(len(x))
            self._fields[key] = [aligned_zeros(shape, packing.dtype) for _ in range(3)]
        fields = self._fields[key]
        packing.pack(fields[0], x)
        for _ in range(exponent):
            np.multiply(fields[0], self._series[-1], out=fields[1])
            fields = odd_series(self._q, self._series, self._high, fields, self._adjoint)
        packing.unpack(result, fields[0])
        return result

    def apply(self, x: Array) -> Array:
        return x - self.power(x, 2)

    def describe(self) -> list[str]:
        return [f"1 - p(Q)^2, with a polynomial p of degree {self.degree}"]


def odd_series(
    q: SquareOperator, series: list[float], high: float, fields: list[Array], adjoint: bool = False
) -> list[Array]:
    """The three fields again, with the Chebyshev series of Q / high times x in the first.

    They come as x, its multiple by the last coefficient, and scratch.
    Clenshaw: b_k = 2 (Q / high) b_k+1 - b_k+2 + c_k x, with the 2 left out at k = 0.
    """
    source, current, previous = fields
    for k in reversed(range(len(series) - 1)):
        older = (-1.0, previous if k < len(series) - 2 else None)
        forcing = (series[k], source if k % 2 else None)
        q.step(previous, current, (2 if k else 1) / high, forcing, older, adjoint=adjoint)
        current, previous = previous, current
    return [current, previous, source]
