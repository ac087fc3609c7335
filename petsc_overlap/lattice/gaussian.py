"""Gaussian (Wuppertal) smearing of quark fields: (1 + e (H - 6))^N, with e = w^2 / (4 N).

H is the spatial hop without spin. The gamma matrices swap the upper and lower spins, so H is a
diagonal block of D_W on spatial links, and the stencil applies it. Momentum smearing (Bali et al.,
arXiv:1602.05525) multiplies each link U_j by exp(-i k_j).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.boundary import Boundary
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Lattice
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.temporal_gauge import stencil_on
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    InputError,
    require_between,
    require_count,
    require_instance,
)
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.vectors import Array, entries, scalar_count, vec_from
from petsc_overlap.stencil.packed import aligned_zeros

STEPS_PER_SQUARED_WIDTH = 3  # e = 1/12, at which no mode changes its sign
LARGEST_GROWTH = 1e50


@checked
@dataclass(frozen=True)
class GaussianSmearing:
    """Gauge-covariant Gaussian (Wuppertal) smearing of a source or a sink.

    Parameters
    ----------
    width : float
        The width in lattice units, which is Chroma's ``wvf_param``. On a free field the profile
        tends to exp(-r^2 / width^2).
    steps : int, optional
        The number of iterations, which is Chroma's ``wvfIntPar``. Default: 3 width^2, rounded up.
    links : GaugeField, optional
        The links to smear with, which `apply` needs. Default: for a propagator, the links of its
        operator before their smearing.
    momentum : sequence of three float, optional
        Momentum smearing: a momentum k in units of 2 pi / L, which multiplies the profile by
        exp(i k r). It need not be whole. Default: none.
    """

    width: float
    steps: int | None = None
    links: GaugeField | None = None
    momentum: Sequence[float] | None = None
    _links_version: int = field(default=0, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_between("the smearing's width", self.width, 0, LARGEST_EXTENT, or_equal=True)
        if self.steps is not None:
            require_count("the number of smearing steps", self.steps, 1)
        if self.links is not None:
            require_instance("the smearing's links", self.links, GaugeField)
            object.__setattr__(self, "_links_version", self.links.version)
        if self.momentum is not None:
            if np.shape(self.momentum) != (3,):
                raise InputError(f"a momentum has three components X,Y,Z, not {self.momentum}")
            for part in self.momentum:
                require_between("a component of a momentum", part, -LARGEST_EXTENT, LARGEST_EXTENT)
            moving = tuple(map(float, self.momentum)) if any(self.momentum) else None
            object.__setattr__(self, "momentum", moving)
        if self.count * math.log(self.growth) > math.log(LARGEST_GROWTH):
            raise InputError(f"smearing to width {self.width:g} diverges in {self.count} steps")

    @property
    def count(self) -> int:
        """The number of iterations in use: `steps`, or else its default."""
        return self.steps or max(math.ceil(STEPS_PER_SQUARED_WIDTH * self.width**2), 1)

    @property
    def growth(self) -> float:
        """The largest factor by which a step can stretch a field."""
        return max(1.0, 3 * self.width**2 / self.count - 1)

    @checked
    def apply(self, spinor: PETSc.Vec, bc: Boundary = "periodic") -> PETSc.Vec:
        """Smear a spinor field with the `links` of this smearing.

        The call is collective.

        Parameters
        ----------
        spinor : PETSc.Vec
            The field, which is left unchanged.
        bc : str or sequence of four float, optional
            The fermions' boundary condition: "periodic" or "antiperiodic" in time, or four phases
            (x, y, z, t) in units of pi. Default: "periodic".

        Returns
        -------
        PETSc.Vec
            The smeared field.
        """
        if self.links is None:
            raise InputError("this smearing needs its links: GaussianSmearing(width, links=gauge)")
        if self.links.version != self._links_version:
            raise InputError("the links were edited after this smearing was made; make a new one")
        smearer = Smearer(self, self.links, bc)
        if spinor.getLocalSize() != scalar_count(12 * smearer.lattice.local_volume):
            raise InputError("the spinor must be a Vec of the lattice of the smearing's links")
        return vec_from(smearer(entries(spinor)[None]), smearer.lattice.comm)


class Smearer:
    """A GaussianSmearing at work, on rows of spinors."""

    def __init__(self, smearing: GaussianSmearing, links: GaugeField, bc: Boundary) -> None:
        self._smearing, self.lattice = smearing, links.lattice
        self._links_smearing, self._fingerprint = links.smearing, links.fingerprint()
        self._signature = links.signatures()[0]
        turns = np.divide(smearing.momentum or (0, 0, 0), self.lattice.dims[:3])
        self._stencil = stencil_on(links, bc, "f8", weights=(*np.exp(-2j * np.pi * turns), 0))
        self.norm_bound = smearing.growth**smearing.count
        if smearing.growth > 1:
            warn(
                self.lattice.comm,
                f"smearing to width {smearing.width:g} in {smearing.count} steps makes the "
                f"roughest modes grow; take at least {math.ceil(1.5 * smearing.width**2)} steps",
            )

    def __call__(self, rows: Array) -> Array:
        stencil, steps, result = self._stencil, self._smearing.count, np.zeros_like(rows)
        packed, image = (aligned_zeros(stencil.shape(1), float) for _ in range(2))
        e, buffer = self._smearing.width**2 / (4 * steps), np.empty((1, rows.shape[1]), complex)
        with Progress(self.lattice.comm, "Gaussian smearing") as progress:
            for done, row in enumerate(rows):
                for kept in np.eye(2):
                    stencil.pack(packed, (row.reshape(-1, 2, 6) * kept[:, None]).reshape(1, -1))
                    for _ in range(steps):
                        stencil.hop(image, packed, (1 - 6 * e,) * 2, tuple(e * kept))
                        packed, image = image, packed
                    stencil.unpack(buffer, packed)
                    result[done] += buffer[0]
                progress.update((done + 1) / len(rows))
        return result

    def settings(self, end: str) -> dict[str, Any]:
        return {
            f"{end}_smear_width": self._smearing.width,
            f"{end}_smear_steps": self._smearing.count,
            f"{end}_smear_links": self._links_smearing,
            f"{end}_smear_momentum": self._smearing.momentum,
            f"{end}_smear_fingerprint": self._fingerprint,
            f"{end}_smear_signature": self._signature,
        }

    def identity(self) -> list[Any]:
        """What a stored source must share."""
        smearing = self._smearing
        return [smearing.width, smearing.count, self._fingerprint, *(smearing.momentum or ())]


def smearer_for(
    smearing: GaussianSmearing | None, lattice: Lattice, provenance: Provenance, bc: Boundary
) -> Smearer | None:
    """The smearing of a propagator whose gauge field has that `provenance`. None for none."""
    if smearing is None:
        return None
    require_instance("the smearing", smearing, GaussianSmearing)
    if not smearing.width:
        if smearing.steps or smearing.momentum:
            warn(lattice.comm, "a smearing's steps and momentum have no effect at the width 0")
        return None
    links = smearing.links or provenance.unsmeared()
    lattice.require_same(links.lattice, "the smearing's links are")
    provenance.require_related(links, "the smearing's links")
    return Smearer(smearing, links, bc)


def opposite(smearing: GaussianSmearing | None) -> GaussianSmearing | None:
    """The smearing whose conjugate gives an antiquark the momentum that this gives a quark."""
    if smearing is None or smearing.momentum is None:
        return smearing
    return replace(smearing, momentum=[-part for part in smearing.momentum])
