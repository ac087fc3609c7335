"""Stout smearing (Morningstar and Peardon, hep-lat/0311018), alike in all four directions."""

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.errors import require_between, require_count
from petsc_overlap.runtime.vectors import Array

TAYLOR_TERMS = 12
SQUARINGS = 5  # |X| < 6 for a weight below 1, and 0.2^13 / 13! is below rounding


def stout_smear(gauge: GaugeField, weight: float = 0.1, steps: int = 1) -> GaugeField:
    """A new field after `steps` of U <- exp(X) U.

    X is the traceless anti-Hermitian part of `weight` times (the sum of the six staples) U^H.
    """
    require_between("the stout weight", weight, 0, 1)
    require_count("the number of stout steps", steps, 1)
    for _ in range(steps):
        smeared = GaugeField(gauge.lattice)
        with smeared.edit() as links:
            for sites in gauge.lattice.chunks():
                for mu in range(4):
                    link = gauge.links[sites, mu]
                    loops = su3.multiply(link, gauge.staples(gauge.neighbour_rows(sites, mu)))
                    x = (su3.adjoint(loops) - loops) * (weight / 2)
                    x -= su3.trace(x)[:, None, None] * (np.eye(3) / 3)
                    links[sites, mu] = su3.multiply(_exponential(x), link)
        gauge = smeared
    return gauge


def _exponential(x: Array) -> Array:
    """Scaling and squaring of exp(x) - 1. SciPy's expm is far slower on many small matrices."""
    x = x * 2.0**-SQUARINGS
    excess = np.zeros_like(x)
    for k in range(TAYLOR_TERMS, 0, -1):
        excess = (x + su3.multiply(x, excess)) * (1 / k)
    for _ in range(SQUARINGS):
        excess = 2 * excess + su3.multiply(excess, excess)
    return excess + np.eye(3)
