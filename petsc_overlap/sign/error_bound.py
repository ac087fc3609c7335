"""The errors of sign(Q) x that no tolerance removes: those of the modes, and rounding.

docs/methods.md derives each term, under "The error bound of the sign function".
"""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import gram
from petsc_overlap.kernel_spectrum.interval import SpectralInterval
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.vectors import Array, common_norm

EPSILON = float(np.finfo(float).eps)
# In units of the machine epsilon: of sums of vectors, of the multishift CG, and of Q over its norm.
SUM_ROUNDING, CG_ROUNDING, PRODUCT_ROUNDING = 4.0, 0.7, 1.0
NEAR_ZERO = 1 / 16  # of `low`: between modes below it, the residuals' components are measured


@dataclass(frozen=True)
class ErrorTerms:
    """`of_modes` bounds |sign(Q) v - sign(lambda) v| for each mode v. `leak` bounds the error that
    the rest of a vector has, for each unit of its norm, from its part below the interval.
    """

    of_modes: Array
    leak: float
    growth: float
    asymmetry: float

    @classmethod
    def of(cls, q: SquareOperator, spectrum: SpectralInterval) -> "ErrorTerms":
        modes, low = spectrum.modes, spectrum.low
        moduli = np.abs(modes.values)
        blur = (PRODUCT_ROUNDING * EPSILON + q.asymmetry) * spectrum.high
        opposite = np.outer(modes.values, modes.values) < 0

        def gaps(among: Array) -> Array:
            """From each mode to the opposite ones `among` the modes, and to the rest."""
            return moduli + np.where(opposite & among, moduli, low).min(axis=1, initial=low)

        near = moduli < NEAR_ZERO * low
        nearest = gaps(np.full(len(modes), True))
        mixing = modes.residuals / nearest
        if opposite[np.ix_(near, near)].any():
            mixing[near] = (modes.residuals / gaps(~near))[near]
            vectors = modes.vectors[: near.sum()]
            for i, v in enumerate(vectors):
                parts = gram(q.comm, vectors, q.apply(v[None]) - modes.values[i] * v)[:, 0]
                mixing[i] += common_norm(parts * opposite[i, near] / (moduli[i] + moduli[near]))
        leak = common_norm(modes.residuals * np.maximum(1 - moduli / low, 0)) / low
        terms = cls(2 * (mixing + blur / nearest), leak, spectrum.growth, q.asymmetry)
        return q.comm.bcast(terms)

    def from_modes(self, amplitudes: Array, rest_norm: float) -> float:
        """For the `amplitudes` [row, mode] of a vector, and the norm of its rest."""
        return common_norm((np.abs(amplitudes) * self.of_modes).sum(axis=1)) + self.leak * rest_norm

    def rounding(self, single: bool, x_norm: float = 1.0, amplified: float | None = None) -> float:
        """`amplified` is |Q| times the norm of |Q|^-1 x. The default is that of white noise."""
        epsilon = float(np.finfo(np.float32).eps) if single else EPSILON
        amplified = self.growth * x_norm if amplified is None else amplified
        in_cg = (CG_ROUNDING * epsilon + self.asymmetry) * self.growth * amplified
        return SUM_ROUNDING * epsilon * x_norm + in_cg
