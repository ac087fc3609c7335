"""The plaquette and link trace for a header, equal to the last bit on any rank count.

Floating-point sums depend on their order, so each link's term is summed as an integer.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from petsc_overlap.gluonic.staples import plaquettes_through
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.vectors import Array

FIXED_POINT = 2**60


def _mean_trace(gauge: GaugeField, matrices: Callable[[Array, int], Array]) -> float:
    """The mean over sites and directions of Re tr matrices(sites, mu) / 3."""
    lattice, local = gauge.lattice, 0
    for sites in lattice.chunks():
        for mu in range(4):
            traces = su3.trace(matrices(sites, mu)).real
            local += sum(map(int, np.rint(traces * FIXED_POINT).tolist()))
    return sum(lattice.comm.allgather(local)) / (12 * lattice.volume * FIXED_POINT)


def exact_link_trace(gauge: GaugeField) -> float:
    return _mean_trace(gauge, lambda sites, mu: gauge.links[sites, mu])


def exact_plaquette(gauge: GaugeField) -> float:
    return _mean_trace(gauge, partial(plaquettes_through, gauge)) / 6
