"""Coulomb and Landau gauge, by overrelaxation in SU(2) subgroups (Mandula and Ogilvie, 1990).

Only the rotation g is updated. Let K(x) be the sum over mu of
    U_mu(x) g(x + mu)^H + U_mu(x - mu)^H g(x - mu)^H.
A site's share of the functional is Re tr g K, and its Delta is the anti-Hermitian part of g K.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from petsc_overlap.gluonic.relaxing import SUBGROUPS, embed, independent_sites, su2_part
from petsc_overlap.gluonic.saddles import Regions, doubtful_direction, step_upward
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import BYTES_PER_SITE, GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    require_between,
    require_choice,
    require_count,
    require_instance,
)
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

DIRECTIONS = {"coulomb": 3, "landau": 4}
DEFAULT_TOLERANCE, MAX_IT = 1e-14, 20_000
CHECK_EVERY = 10
ROUNDING_THETA = 1e-27  # rounding keeps theta from falling much further
DAMPING = 1.2  # overrelaxation is by 2 / (1 + DAMPING / extent)


@dataclass(frozen=True)
class FixedGauge(Result):
    """A gauge-fixed field, as `fix_gauge` returns it.

    Attributes
    ----------
    gauge : GaugeField
        The transformed links g(x) U_mu(x) g(x + mu)^H.
    rotation : numpy.ndarray
        This rank's gauge transformation g, of shape (local sites, 3, 3).
    gauge_fix_functional : float
        The mean of Re tr U / 3: over the spatial links in Coulomb gauge, and over all in Landau
        gauge.
    gauge_fix_theta : float
        The remaining violation theta of the gauge condition.
    gauge_fix_sweeps : int
        The number of sweeps that were needed.
    settings : dict
        The choices that shaped the result, under the names of their options.
        ``gauge_fingerprint`` is that of the transformed links, and ``unfixed_fingerprint`` that of
        the given ones.
    """

    unreported = ("gauge", "rotation")

    gauge: GaugeField
    rotation: Array
    gauge_fix_functional: float
    gauge_fix_theta: float
    gauge_fix_sweeps: int
    settings: dict[str, Any]


@checked
def fix_gauge(
    gauge: GaugeField, kind: str, *, tol: float = DEFAULT_TOLERANCE, max_it: int = MAX_IT
) -> FixedGauge:
    """Transform a copy of the field to Coulomb or Landau gauge.

    This maximises the mean Re tr U / 3 of the spatial links, or of all links. The iteration moves
    away from a saddle point or a minimum, so the result is a local maximum, and a field that is at
    one comes back unchanged. The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    kind : {"coulomb", "landau"}
        The gauge.
    tol : float, optional
        The value of theta to reach. Theta is the mean of tr Delta Delta^H / 3 over the sites, where
        Delta is the lattice divergence of the gauge potential. Default: 1e-14.
    max_it : int, optional
        The largest number of sweeps. Default: 20000.

    Returns
    -------
    FixedGauge
        The new field and the gauge transformation.

    Raises
    ------
    ConvergenceError
        If `tol` is not reached within `max_it` sweeps, or lies below the rounding error.
    """
    require_instance("the gauge field", gauge, GaugeField)
    require_choice("the gauge", kind, DIRECTIONS)
    require_between("the tolerance of the gauge fixing", tol, 0)
    require_count("the limit on sweeps", max_it, 0)
    lattice, count = gauge.lattice, DIRECTIONS[kind]
    require_memory(lattice.comm, 7 * BYTES_PER_SITE * lattice.local_volume, "gauge fixing")
    rotation, sweeps = _Rotation(gauge, count), 0
    highest = theta = rotation.theta()
    with Progress(lattice.comm, f"{kind} gauge") as progress:
        while not theta <= tol or rotation.climb(draw=sweeps):
            if sweeps == max_it or not (theta <= tol or theta > ROUNDING_THETA):
                place = "at a saddle" if theta <= tol else f"with theta {theta:.1e} > {tol:g}"
                raise ConvergenceError(
                    f"the {kind} gauge fixing stopped after {sweeps} sweeps "
                    f"(-gauge_fix_max_it) {place}"
                )
            more = min(CHECK_EVERY, max_it - sweeps)
            rotation.sweep(more)
            sweeps, theta = sweeps + more, rotation.theta()
            if theta > tol:
                highest = max(highest, theta)
                done = math.log(theta / highest) / math.log(tol / highest)
                progress.update(done, f"theta {theta:.1e}")
    fixed = rotation.applied()
    trace = total(lattice.comm, su3.trace(fixed.links[:, :count]).real.sum())
    functional, g = float(trace) / (3 * count * lattice.volume), rotation.g[: lattice.local_volume]
    settings = fixed.settings() | {"gauge_fix": kind, "gauge_fix_tol": tol}
    settings["unfixed_fingerprint"] = gauge.fingerprint()
    return FixedGauge(fixed, g, functional, theta, sweeps, settings)


def _sum_over_links(links: Array, neighbours: Array) -> Array:
    first, *others = su3.multiply(links, neighbours, adjoint_b=True)
    return sum(others, first)


class _Rotation:
    def __init__(self, gauge: GaugeField, directions: int) -> None:
        self._gauge, self._lattice = gauge, gauge.lattice
        self._omega = 2 / (1 + DAMPING / max(gauge.lattice.dims[:directions]))
        self._regions = Regions(gauge.lattice, by_slice=directions == 3)
        self.g = self._lattice.shifts.storage(3, 3)
        self.g[:] = np.eye(3)
        self._colours = [
            [self._surroundings(sites, directions) for sites in chunks]
            for chunks in independent_sites(gauge.lattice)
        ]

    def _surroundings(self, sites: Array, directions: int) -> tuple[Array, Array, Array]:
        """The sites, their neighbours, and the links that lead there."""
        gauge, mus = self._gauge, range(directions)
        rows = [self._lattice.shifts.shifted(sites, (mu, step)) for step in (1, -1) for mu in mus]
        links = [gauge.links[sites, mu] for mu in mus]
        links += [su3.adjoint(gauge.links_behind(sites, mu)) for mu in mus]
        return sites, np.array(rows), np.array(links)

    def _local_sum(self, sites: Array, rows: Array, links: Array) -> Array:
        return su3.multiply(self.g[sites], _sum_over_links(links, self.g.take(rows, axis=0)))

    def sweep(self, count: int) -> None:
        for sweep in range(count):
            for chunks in self._colours:
                for sites, rows, links in chunks:
                    local, g = self._local_sum(sites, rows, links), self.g[sites]
                    for i, j in SUBGROUPS:
                        turn = embed(self._overshoot(su2_part(local, i, j)[1]), i, j)
                        local, g = (su3.multiply(turn, m, adjoint_a=True) for m in (local, g))
                    self.g[sites] = su3.reunitarise(g) if sweep == count - 1 else g
                self._lattice.shifts.refresh(self.g)

    def _overshoot(self, q: Array) -> Array:
        """The quaternions to the power omega."""
        sine = np.sqrt(q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
        angle = self._omega * np.arctan2(sine, q[0])
        turn = np.vstack([np.cos(angle), q[1:] * (np.sin(angle) / np.maximum(sine, 1e-300))])
        turn[3] = np.where(sine > 0, turn[3], np.sin(angle))  # -1 has no axis, so any will do
        return turn

    def _neighbour_sums(self, field: Array) -> Array:
        """K at all local sites, with `field` in the place of g."""
        padded, sums = self._lattice.shifts.storage(3, 3), np.empty_like(field)
        padded[: len(field)] = field
        self._lattice.shifts.refresh(padded)
        for chunks in self._colours:
            for sites, rows, links in chunks:
                sums[sites] = _sum_over_links(links, padded.take(rows, axis=0))
        return sums

    def _turned(self, x: Array) -> Array:
        """exp(X) g, to first order in X."""
        g = self.g[: len(x)]
        return su3.reunitarise(g + su3.multiply(x, g))

    def _shares(self, x: Array) -> Array:
        g = self._turned(x)
        return su3.trace(su3.multiply(g, self._neighbour_sums(g))).real

    def _curvature(self, diagonal: Array, x: Array) -> Array:
        """The Faddeev-Popov operator on X. `diagonal` is the Hermitian part of g K."""
        g = self.g[: len(x)]
        hops = su3.multiply(g, self._neighbour_sums(su3.multiply(x, g)))
        return su3.antihermitian_part(su3.multiply(diagonal, x) + hops)

    def climb(self, draw: int) -> bool:
        """Step uphill wherever the functional is not at a maximum, and say whether it was so."""
        g = self.g[: self._lattice.local_volume]
        diagonal = su3.multiply(g, self._neighbour_sums(g))
        diagonal = (diagonal + su3.adjoint(diagonal)) * 0.5
        direction = doubtful_direction(self._regions, partial(self._curvature, diagonal), draw)
        if (step := step_upward(self._regions, direction, self._shares)) is None:
            return False
        g[:] = self._turned(step)
        self._lattice.shifts.refresh(self.g)
        return True

    def theta(self) -> float:
        parts = (self._local_sum(*chunk) for chunks in self._colours for chunk in chunks)
        local = sum(np.linalg.norm(su3.antihermitian_part(part)) ** 2 for part in parts)
        return float(total(self._lattice.comm, float(local))) / (3 * self._lattice.volume)

    def applied(self) -> GaugeField:
        return self._gauge.transformed(self.g[: self._lattice.local_volume])
