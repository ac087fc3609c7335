"""A cheap sign function for preconditioning: a fixed odd polynomial of Q in single precision.

It needs three work fields and no reduction, and nothing but the stencil touches them.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebval

from petsc_overlap.kernel.packed import aligned_zeros
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array, overlaps

DEGREE_PER_RATIO = 2.3  # of high / low
LEAST_DEGREE, MOST_DEGREE = 15, 400
RELAXATION_POWER, LEAST_RELAXED_DEGREE = 0.4, 7
# The fit starts at this / degree: the few modes below are left to the outer iteration.
GAP_TIMES_DEGREE, WIDEST_GAP = 4.0, 0.3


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
    """A rough `sign`, with the same window and modes."""

    def __init__(self, sign: Sign, degree: int | None = None) -> None:
        window = sign.set_up()
        self._q, self._modes, self._high = sign.q, window.modes, window.high
        natural = math.ceil(DEGREE_PER_RATIO * window.high / window.low)
        self.degree = degree or min(max(natural, LEAST_DEGREE), MOST_DEGREE)
        self._series: dict[int, list[float]] = {}
        self._fields: list[Array] = []
        self.relax(1.0)

    def relax(self, reduction: float) -> None:
        """Lower the degree for a Krylov method whose residual has fallen by `reduction`."""
        degree = self.degree * min(1.0, reduction) ** RELAXATION_POWER
        degree = (math.ceil(max(degree, min(self.degree, LEAST_RELAXED_DEGREE))) - 1) | 1
        if degree not in self._series:
            gap = min(GAP_TIMES_DEGREE / degree, WIDEST_GAP)
            self._series[degree] = self._q.comm.bcast(sign_series(gap, degree)).tolist()
        self._in_use = self._series[degree]

    def __call__(self, x: Array) -> Array:
        packing, series = self._q.packing(single=True), self._in_use
        if not self._fields or self._fields[0].shape != packing.shape(len(x)):
            self._fields = [aligned_zeros(packing.shape(len(x)), packing.dtype) for _ in range(3)]
        with event("SignPolynomial"):
            source, current, previous = self._fields
            packing.pack(source, x)
            # Clenshaw: b_k = 2 (Q / high) b_k+1 - b_k+2 + c_k x, with the 2 left out at k = 0.
            np.multiply(source, series[-1], out=current)
            for k in reversed(range(len(series) - 1)):
                older = (-1.0, previous if k < len(series) - 2 else None)
                forcing = (series[k], source if k % 2 else None)
                self._q.step(previous, current, (2 if k else 1) / self._high, forcing, older)
                current, previous = previous, current
            result = np.empty_like(x)
            packing.unpack(result, current)
            if len(modes := self._modes):  # replace the polynomial's values by their signs
                missing = np.sign(modes.values) - chebval(modes.values / self._high, series)
                amplitudes = overlaps(modes.comm, modes.rough_vectors, x.astype(np.complex64))
                result += (amplitudes * missing).astype(np.complex64) @ modes.rough_vectors
        return result
