"""Whether links fit what their header says of them, and the lattice that they were read into."""

import math

import numpy as np

from petsc_overlap.formats.links.header import Stated
from petsc_overlap.gluonic.staples import plaquettes_through
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.lattice.ghosts import Ghosts
from petsc_overlap.runtime.ranks import total

# How well another code's average can agree with ours, by the precision that its links had.
AGREEMENT = {32: 5e-7, 64: 2e-12}
RANDOM_SPREAD = 18**-0.5  # of Re tr U / 3, for a plaquette of unrelated links
SIGNIFICANT = 5  # spreads


def agrees(name: str, stated: Stated, measured: float, digits: int, notes: list[str]) -> bool:
    """In our normalisation, or with a note in another usual one."""
    planes = 6 if name == "plaquette" else 4
    readings = {
        "": (1, 0),
        "the trace, not divided by 3": (3, 0),
        "a sum over directions": (planes, 0),
        "the trace, summed over directions": (3 * planes, 0),
        "1 less our value": (-1, 1),
    }
    for meaning, (factor, offset) in readings.items():
        allowed = stated.resolution + abs(factor) * AGREEMENT[digits]
        # A number of few digits would fit some reading by chance.
        if abs(stated.value - offset - factor * measured) <= allowed and (
            allowed < 2e-3 or not meaning
        ):
            notes += [f"The header's {name} is {meaning}."] if meaning else []
            return True
    return False


def noise_level(plaquettes: float) -> float:
    """Means of so many plaquettes that differ by less may differ by chance."""
    return SIGNIFICANT * RANDOM_SPREAD * math.sqrt(2 / plaquettes)


def seam(gauge: GaugeField) -> str | None:
    """Wrong extents join links that are no neighbours, and the plaquettes there average zero."""
    lattice, ghosts = gauge.lattice, Ghosts(gauge.lattice)
    sums, counts = np.zeros((2, 4, max(lattice.dims)))
    for sites in lattice.chunks():
        for mu, position in enumerate(lattice.coordinates(sites)):
            loops = plaquettes_through(gauge, ghosts, sites, mu)
            np.add.at(sums[mu], position, su3.trace(loops).real / 18)
            np.add.at(counts[mu], position, loops.any(axis=(1, 2)))  # none at an open boundary
    sums, counts = total(lattice.comm, np.array([sums, counts]))
    if not (seen := counts > 0).any():
        return None
    means = sums[seen] / counts[seen]
    if means.min() > means.max() / 3 or np.ptp(means) < noise_level(3 * counts[seen].min()):
        return None
    return f"the plaquettes show that the extents are not {format_dims(lattice.dims)}"
