"""Gaussian (Wuppertal) smearing of quark fields: (1 + e (H - 6))^N, with e = w^2 / (4 N).

H is the spatial hop without spin. The gamma matrices swap the upper and lower spins, so H is a
diagonal block of D_W on spatial links, and the stencil applies it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel.packed import aligned_zeros
from petsc_overlap.lattice.boundary import Boundary
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Lattice
from petsc_overlap.lattice.temporal_gauge import stencil_on
from petsc_overlap.runtime.errors import (
    InputError,
    require_between,
    require_count,
    require_instance,
)
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.vectors import Array, entries, scalar_count, vec_from

STEPS_PER_SQUARED_WIDTH = 3  # e = 1/12, at which no mode changes its sign
LARGEST_GROWTH = 1e50


@dataclass(frozen=True)
class GaussianSmearing:
    """Of a source or a sink: Chroma's `wvf_param` and `wvfIntPar`, and the `links` to use.

    On a free field the profile tends to exp(-r^2 / width^2). There are 3 width^2 `steps` by
    default. A propagator's default links are its operator's, before their smearing.
    """

    width: float
    steps: int | None = None
    links: GaugeField | None = None

    def __post_init__(self) -> None:
        require_between("the smearing's width", self.width, 0, LARGEST_EXTENT, or_equal=True)
        if self.steps is not None:
            require_count("the number of smearing steps", self.steps, 1)
        if self.links is not None:
            require_instance("the smearing's links", self.links, GaugeField)
        if self.count * math.log(self.growth) > math.log(LARGEST_GROWTH):
            raise InputError(f"smearing to width {self.width:g} diverges in {self.count} steps")

    @property
    def count(self) -> int:
        return self.steps or max(math.ceil(STEPS_PER_SQUARED_WIDTH * self.width**2), 1)

    @property
    def growth(self) -> float:
        """The largest factor by which a step can stretch a field."""
        return max(1.0, 3 * self.width**2 / self.count - 1)

    def apply(self, spinor: PETSc.Vec, bc: Boundary = "periodic") -> PETSc.Vec:
        """A smeared copy of a spinor field. Collective."""
        smearer = Smearer(self, bc)
        if spinor.getLocalSize() != scalar_count(12 * smearer.lattice.local_volume):
            raise InputError("the spinor must be a Vec of the lattice of the smearing's links")
        return vec_from(smearer(entries(spinor)[None]), smearer.lattice.comm)


class Smearer:
    """A GaussianSmearing at work, on rows of spinors."""

    def __init__(self, smearing: GaussianSmearing, bc: Boundary) -> None:
        if smearing.links is None:
            raise InputError("this smearing needs its links: GaussianSmearing(width, links=gauge)")
        self._smearing, self._links, self.lattice = smearing, smearing.links, smearing.links.lattice
        self._stencil = stencil_on(smearing.links, bc, "f8", spatial=True)
        self.norm_bound = smearing.growth**smearing.count
        if smearing.growth > 1:
            warn(
                self.lattice.comm,
                f"smearing to width {smearing.width:g} in {smearing.count} steps makes the "
                f"roughest modes grow; take at least {math.ceil(1.5 * smearing.width**2)} steps",
            )

    def __call__(self, rows: Array) -> Array:
        stencil, steps, result = self._stencil, self._smearing.count, np.zeros_like(rows)
        field, image = (aligned_zeros(stencil.shape(1), float) for _ in range(2))
        e, buffer = self._smearing.width**2 / (4 * steps), np.empty((1, rows.shape[1]), complex)
        with Progress(self.lattice.comm, "Gaussian smearing") as progress:
            for done, row in enumerate(rows):
                for kept in np.eye(2):
                    stencil.pack(field, (row.reshape(-1, 2, 6) * kept[:, None]).reshape(1, -1))
                    for _ in range(steps):
                        stencil.hop(image, field, (1 - 6 * e,) * 2, tuple(e * kept))
                        field, image = image, field
                    stencil.unpack(buffer, field)
                    result[done] += buffer[0]
                progress.update((done + 1) / len(rows))
        return result

    def settings(self, end: str) -> dict[str, Any]:
        return {
            f"{end}_smear_width": self._smearing.width,
            f"{end}_smear_steps": self._smearing.count,
            f"{end}_smear_links": self._links.smearing,
        }

    def identity(self) -> list[Any]:
        """What a stored source must share. Collective."""
        return [self._smearing.width, self._smearing.count, self._links.fingerprint()]


def smearer_for(
    smearing: GaussianSmearing | None, lattice: Lattice, gauge: GaugeField | None, bc: Boundary
) -> Smearer | None:
    """None for no smearing. `gauge` is the operator's field, if that is known."""
    if smearing is None:
        return None
    require_instance("the smearing", smearing, GaussianSmearing)
    if not smearing.width:
        return None
    smearer = Smearer(replace(smearing, links=smearing.links or (gauge and gauge.unsmeared)), bc)
    if (smearer.lattice.dims, smearer.lattice.rank_grid) != (lattice.dims, lattice.rank_grid):
        raise InputError(f"the smearing's links are on {smearer.lattice}, not on {lattice}")
    return smearer
