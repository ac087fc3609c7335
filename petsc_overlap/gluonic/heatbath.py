"""Quenched gauge fields for Wilson's action, by heat bath and overrelaxation.

Each link is updated in its three SU(2) subgroups (Cabibbo and Marinari). All arithmetic here is
real and site by site, so a seed gives the same bits on any rank count.
"""

import itertools

import numpy as np

from petsc_overlap.gluonic.relaxing import SUBGROUPS, embed, independent_sites, su2_part
from petsc_overlap.gluonic.staples import plain_planes, staple_rows, staple_sum
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import gaussian, uniform
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between, require_choice, require_count
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.ranks import largest
from petsc_overlap.runtime.vectors import Array

KINDS = ("heatbath", "unit", "random")
DEFAULT_BETA, DEFAULT_SEED = 6.0, 1
OVERRELAXATIONS = 3
SWEEPS_PER_EXTENT = 10
NEARLY_SU3 = 1e-4  # links in single precision are projected, and others refused
Key = tuple[int | str, ...]


def default_sweeps(lattice: Lattice) -> int:
    return SWEEPS_PER_EXTENT * max(4, round(lattice.volume**0.25))


@checked
def generate_gauge(
    lattice: Lattice,
    kind: str = "heatbath",
    *,
    beta: float | None = None,
    seed: int | None = None,
    sweeps: int | None = None,
) -> GaugeField:
    """Generate a quenched SU(3) gauge field.

    The result depends on the seed, and not on the number of ranks. The call is collective.

    Parameters
    ----------
    lattice : Lattice
        The lattice, and its distribution over the ranks.
    kind : {"heatbath", "unit", "random"}, optional
        A field thermalised with the Wilson gauge action from a cold start, unit links, or
        Haar-random links. Default: "heatbath".
    beta : float, optional
        The gauge coupling of the heat bath. Default: 6.0.
    seed : int, optional
        The seed of the random numbers. Default: 1.
    sweeps : int, optional
        The number of heat-bath sweeps, each followed by three of overrelaxation. Default: ten times
        the mean extent of the lattice.

    Returns
    -------
    GaugeField
        The new field.
    """
    require_choice("the gauge type", kind, KINDS)
    heated = kind == "heatbath" and sweeps != 0
    unused = {
        "coupling": beta is not None and not heated,
        "seed": seed is not None and not heated and kind != "random",
        "number of sweeps": sweeps is not None and kind != "heatbath",
    }
    for name in filter(unused.get, unused):
        warn(lattice.comm, f"the gauge field's {name} has no effect, since no heat bath is run")
    beta, seed = DEFAULT_BETA if beta is None else beta, DEFAULT_SEED if seed is None else seed
    require_between("beta", beta, 0, 1e6)
    require_count("the seed", seed, 0)
    sweeps = default_sweeps(lattice) if sweeps is None else sweeps
    require_count("the number of sweeps", sweeps, 0)
    gauge = GaugeField(lattice)
    if kind == "random":
        with gauge.edit() as links:
            for sites in lattice.chunks():
                noise = gaussian(("links", seed), lattice.global_sites[sites], 24)
                links[sites] = su3.reunitarise(noise.reshape(-1, 4, 2, 3))
    elif kind == "heatbath":
        HeatBath(gauge, beta, seed).run(sweeps)
    return gauge


@checked
def continue_heat_bath(
    gauge: GaugeField, beta: float, sweeps: int, *, seed: int | None = None
) -> GaugeField:
    """Update a copy of the field by the heat bath of `generate_gauge`.

    The random numbers depend on the field too, so repeated calls form a Markov chain. The call is
    collective.

    Parameters
    ----------
    gauge : GaugeField
        The field to start from, in SU(3) and periodic.
    beta : float
        The coupling of the Wilson gauge action.
    sweeps : int
        The number of heat-bath sweeps, each followed by three of overrelaxation.
    seed : int, optional
        The seed of the random numbers. Default: 1.

    Returns
    -------
    GaugeField
        The new field.
    """
    require_between("beta", beta, 0, 1e6)
    require_count("the number of sweeps", sweeps, 0)
    require_count("the seed", seed := DEFAULT_SEED if seed is None else seed, 0)
    updated = GaugeField.of(gauge.lattice, gauge.links)
    make_special_unitary(updated)
    HeatBath(updated, beta, f"{seed} after {gauge.fingerprint()}").run(sweeps)
    return updated


def make_special_unitary(gauge: GaugeField) -> None:
    """Remove the rounding of a file from the links, or refuse them as the start of a chain."""
    if any(gauge.open_slices()):
        raise InputError("a Markov chain needs periodic links, and this field has an open boundary")
    with np.errstate(all="ignore"):
        projected = su3.reunitarise(gauge.links)
    defect = largest(gauge.lattice.comm, np.abs(projected - gauge.links).max())
    if not defect < NEARLY_SU3:
        raise InputError(f"a Markov chain needs links in SU(3), and these miss it by {defect:.1e}")
    if defect > 1e-14:
        with gauge.edit() as links:
            links[:] = projected


class HeatBath:
    """A Markov chain that updates `gauge` in place."""

    def __init__(self, gauge: GaugeField, beta: float, seed: int | str) -> None:
        self._gauge, self._beta, self._seed = gauge, beta, seed
        self._sweeps, lattice = 0, gauge.lattice
        self._groups = [
            (mu, [(sites, staple_rows(lattice, sites, mu, plain_planes(mu))) for sites in chunks])
            for mu, chunks in itertools.product(range(4), independent_sites(lattice))
        ]

    def run(self, sweeps: int) -> None:
        with Progress(self._gauge.lattice.comm, "heat bath") as progress:
            for done in range(sweeps):
                self.sweep()
                progress.update((done + 1) / sweeps)

    def sweep(self) -> None:
        self._sweeps += 1
        for _ in range(OVERRELAXATIONS):
            self.update(heat=False)
        self.update(heat=True)

    def update(self, heat: bool) -> None:
        """One pass over all links: heat bath, or overrelaxation, which keeps the action."""
        gauge = self._gauge
        for mu, chunks in self._groups:
            with gauge.edit() as links:
                for sites, rows in chunks:
                    link, staples = links[sites, mu], staple_sum(gauge.with_ghosts, rows)
                    for i, j in SUBGROUPS:
                        strength, w = su2_part(su3.multiply(link, staples), i, j)
                        if heat:
                            key = ("heat bath", self._seed, self._sweeps, mu, i, j)
                            places = gauge.lattice.global_sites[sites]
                            target = _draw_su2(2 / 3 * self._beta * strength, key, places)
                        else:
                            target = w * np.array([1, -1, -1, -1])[:, None]
                        link = su3.multiply(embed(w, i, j), link, adjoint_a=True)
                        link = su3.multiply(embed(target, i, j), link)
                    links[sites, mu] = su3.reunitarise(link) if heat else link


def _draw_su2(alpha: Array, key: Key, sites: Array) -> Array:
    """Unit quaternions with weight exp(alpha q_0) in the Haar measure."""
    q0, waiting, attempt = np.empty_like(alpha), np.arange(len(alpha)), 0
    while len(waiting):
        a = alpha[waiting]
        r1, r2, r3, accept = uniform((*key, attempt), sites[waiting], 4)
        # Kennedy and Pendleton's proposal suits a large alpha, and Creutz's a small one.
        peaked = 1 + (np.log(r1) + np.cos(2 * np.pi * r2) ** 2 * np.log(r3)) / a
        broad = 1 + np.log1p(r1 * np.expm1(-2 * a)) / a
        proposal = np.where(a > 2, peaked, broad)
        q0[waiting] = proposal
        waiting = waiting[accept**2 > np.where(a > 2, (1 + proposal) / 2, 1 - proposal**2)]
        attempt += 1
    height, turn = uniform((*key, "axis"), sites, 2)
    z, angle = 2 * height - 1, 2 * np.pi * turn
    radius = np.sqrt(1 - q0**2)
    across = radius * np.sqrt(1 - z**2)
    return np.array([q0, across * np.cos(angle), across * np.sin(angle), radius * z])
