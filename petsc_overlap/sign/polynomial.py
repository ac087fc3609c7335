"""A cheap sign function for preconditioning: a fixed odd polynomial of Q in low precision.

It needs three work fields, and nothing but the stencil touches them.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebval

from petsc_overlap.operators.kernel import Hopping
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array, overlaps
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.half_planes import odd_series

DEGREE_PER_RATIO = 2.3  # of high / low
LEAST_DEGREE, MOST_DEGREE = 15, 400
RELAXATION_POWER, LEAST_RELAXED_DEGREE = 0.55, 7
# The fit starts at this / degree: the few modes below are left to the outer iteration.
GAP_TIMES_DEGREE, WIDEST_GAP = 3.0, 0.3
HALF_ERROR = 2e-3  # what storage in 16 bits may add
NEGLECTED_ERROR = 0.15  # on a projected mode, where mending it costs more than it gains


def sign_series(gap: float, degree: int) -> Array:
    """c_0 ... c_degree of the odd Chebyshev series nearest to 1 on [gap, 1], in least squares."""
    orders = np.arange(1, degree + 1, 2)
    angles = np.linspace(0, math.pi, 2 * len(orders) + 8)
    squares = (1 + gap**2) / 2 + (1 - gap**2) / 2 * np.cos(angles)
    basis = np.cos(np.arccos(np.sqrt(np.minimum(squares, 1)))[:, None] * orders)
    series = np.zeros(orders[-1] + 1)
    series[orders] = np.linalg.lstsq(basis, np.ones(len(angles)), rcond=None)[0]
    return series


class PolynomialSign:
    """A low-precision `sign` with the same modes. It keeps the precision of its argument."""

    def __init__(self, sign: Sign, degree: int | None = None) -> None:
        method = sign.set_up()
        low, self._high = method.polynomial_range()
        self._q = sign.kernel
        self._modes = method.modes
        self._gap = min(low / self._high, WIDEST_GAP)
        natural = math.ceil(DEGREE_PER_RATIO * self._high / low)
        self.degree = degree or min(max(natural, LEAST_DEGREE), MOST_DEGREE)
        self._known: dict[tuple[float, int, float], tuple[list[float], Array]] = {}
        self._mode_halves: dict[int, Array] = {}
        self.relax(1.0)

    def relax(self, reduction: float) -> None:
        """Lower the degree for a Krylov method whose residual has fallen by `reduction`."""
        degree = self.degree * min(1.0, reduction) ** RELAXATION_POWER
        degree = (math.ceil(max(degree, min(self.degree, LEAST_RELAXED_DEGREE))) - 1) | 1
        self._use(min(GAP_TIMES_DEGREE / degree, WIDEST_GAP), degree, NEGLECTED_ERROR)

    def aim(self, error: float) -> None:
        """Take the degree at which the error is about `error` on the whole spectral interval."""
        degree = math.ceil(math.log(0.4 / error) / self._gap)
        self._use(self._gap, min(max(degree, LEAST_RELAXED_DEGREE), 10 * MOST_DEGREE) | 1, error)

    def _use(self, gap: float, degree: int, neglected: float) -> None:
        if (key := (gap, degree, neglected)) not in self._known:
            series, values = self._q.comm.bcast(sign_series(gap, degree)), self._modes.values
            missing = np.sign(values) - chebval(values / self._high, series)
            # The rest of the spectrum keeps its error, so mending a mode must gain more than that.
            floor = neglected + abs(1 - chebval(self._gap, series)) * (neglected == NEGLECTED_ERROR)
            count = np.flatnonzero(np.abs(missing) > floor).max(initial=-1) + 1
            self._known[key] = series.tolist(), missing[:count].astype(np.float32)
        self._series, self._missing = self._known[key]
        self._low_precision = neglected >= HALF_ERROR

    def __call__(self, x: Array) -> Array:
        return self.unitary(x, None)

    def unitary(self, x: Array, rho: float | None) -> Array:
        """(rho + gamma5 sign(Q)) x, or with no rho, sign(Q) x."""
        stencil, result = self._stencil(), np.empty_like(x)
        with event("SignPolynomial"):
            source, scale = stencil.work_fields(len(x))[0], stencil.range_factor(x)
            stencil.pack(source, x, scale)
            signs = self._evaluate(stencil, len(x))
            if rho is not None:
                share = 1 / (1 + rho)  # keeps a heavy mass within the stored type's range
                stencil.mix(signs, (share, -share), signs, (share * rho, source))
                scale *= share
            stencil.unpack(result, signs, 1 / scale)
            if len(self._missing):
                mended = self._mend(self._modes.single_vectors, x)
                result += mended if rho is None else self._q.chirality.flip(mended)
        return result

    def block(self, x: Array, half: int) -> Array:
        """The diagonal block of sign(Q) on half spinors of the upper (0) or lower (1) spins."""
        stencil, result = self._stencil(), np.empty_like(x)
        with event("SignPolynomial"):
            for row, image in zip(self._q.batches(x), self._q.batches(result), strict=True):
                source, scale = stencil.work_fields(len(row))[0], stencil.range_factor(row)
                stencil.pack_half(source, row, half, scale)
                stencil.unpack_half(image, self._evaluate(stencil, len(row)), half, 1 / scale)
            if len(self._missing):
                if half not in self._mode_halves:
                    self._mode_halves = {
                        half: self._q.chirality.half_of(self._modes.vectors, half, np.complex64)
                    }
                result += self._mend(self._mode_halves[half], x)
        return result

    def _mend(self, vectors: Array, x: Array) -> Array:
        """What replaces the polynomial's values on the projected modes by their signs."""
        vectors = vectors[: len(self._missing)]
        amplitudes = overlaps(self._q.comm, vectors, x.astype(np.complex64, copy=False))
        return (amplitudes * self._missing) @ vectors

    def _stencil(self) -> Hopping:
        return self._q.fastest_packing() if self._low_precision else self._q.packing(single=True)

    def _evaluate(self, stencil: Hopping, columns: int) -> Array:
        """p(Q) times the first work field."""
        fields, leading = stencil.work_fields(columns), self._series[-1]
        stencil.mix(fields[1], (leading, leading), fields[0])
        return odd_series(self._q, self._series, self._high, fields)[0]
