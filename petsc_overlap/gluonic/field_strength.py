"""The energy density and the topological charge, from the clover's field strength."""

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

DUAL_PLANES = ((0, 1), (2, 3)), ((2, 0), (1, 3)), ((0, 3), (1, 2))
SQUARE, RECTANGLES = [(1, 1)], [(1, 2), (2, 1)]


def energy_and_charge(gauge: GaugeField, improved: bool) -> Array:
    """The site mean of the sum of tr F^2 over planes, and the site sum of tr F *F / (4 pi^2).

    `improved` takes 5/3 of that, less 2/3 of the same from 1x2 loops, as Bridge++ does.
    """
    sums, lattice = np.zeros(2), gauge.lattice
    for weight, shapes in [(5 / 3, SQUARE), (-2 / 3, RECTANGLES)] if improved else [(1, SQUARE)]:
        for planes in DUAL_PLANES:
            f, dual = (_strength(gauge, *plane, shapes) for plane in planes)
            energy = np.vdot(f, f).real + np.vdot(dual, dual).real
            sums += weight * np.array([energy, np.vdot(f, dual).real])
    return total(lattice.comm, sums) / [lattice.volume, 4 * np.pi**2]


def charge_density(gauge: GaugeField) -> Array:
    """The terms of the unimproved charge at this rank's sites."""
    pairs = ([_strength(gauge, *plane, SQUARE) for plane in each] for each in DUAL_PLANES)
    products = [(f.conj() * dual).real.sum(axis=(1, 2)) for f, dual in pairs]
    return np.sum(products, axis=0) / (4 * np.pi**2)


def _strength(gauge: GaugeField, mu: int, nu: int, shapes: list[tuple[int, int]]) -> Array:
    """i F, from all loops of these shapes that have a corner at the site."""
    shifts = gauge.lattice.shifts
    leaves = np.zeros((gauge.lattice.local_volume, 3, 3), complex)
    for width, height in shapes:
        along, across = _line(gauge, mu, width), _line(gauge, nu, height)
        there = su3.multiply(along, shifts.moved(across, mu, width))
        back = su3.multiply(across, shifts.moved(along, nu, height))
        loops = su3.multiply(there, back, adjoint_b=True)
        for line, direction, length in (along, mu, width), (across, nu, height):
            carried = su3.multiply(line, su3.multiply(loops, line), adjoint_a=True)
            loops += shifts.moved(carried, direction, -length)
        leaves += loops
    return su3.antihermitian_part(leaves, 1 / sum(4 * a * b for a, b in shapes))


def _line(gauge: GaugeField, mu: int, length: int) -> Array:
    link = np.ascontiguousarray(gauge.links[:, mu])
    return link if length == 1 else su3.multiply(link, gauge.lattice.shifts.moved(link, mu, 1))
