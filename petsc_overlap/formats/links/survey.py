"""Examines links as a file stored them, and brings them to SU(3)."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.formats.links.order import AXES
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import largest, total
from petsc_overlap.runtime.vectors import Array

ROUNDING = 1e-12  # links this close to SU(3) are left bit for bit
NEAR = 1e-4  # links this close have only lost digits, and are projected
LARGEST_ENTRY = 1e30  # beyond it, products of links overflow
TIME = 3

# What a link can be. A NEGATED one is minus an SU(3) matrix, a PHASED one any other unitary.
SU3, NEGATED, ZERO, PHASED, NOT_UNITARY = range(5)


@dataclass(frozen=True)
class Survey:
    lattice: Lattice
    kinds: Array  # of each local link
    imprecise: Array  # whether each local link is to be projected
    imprecise_share: float
    defect: float
    counts: Array  # [kind, mu, x_mu]: the links in direction mu that start on that slice

    def boundary(self, kind: int, mu: int) -> int | None:
        """The slice, if the links of `kind` in direction mu are exactly those of one."""
        slices = np.flatnonzero(self.counts[kind, mu])
        slice_sites = self.lattice.volume // self.lattice.dims[mu]
        whole = len(slices) == 1 and self.counts[kind, mu].sum() == slice_sites
        return int(slices[0]) if whole else None

    def is_undamaged(self) -> bool:
        """Whether links outside SU(3) can be meant so: in U(3), or with a boundary's sign."""
        phased = self.counts[PHASED].sum()
        if self.counts[NOT_UNITARY].any() or 0 < phased < self.lattice.volume / max(
            self.lattice.dims
        ):
            return False
        return all(
            self.boundary(kind, mu) is not None or not self.counts[kind, mu].any()
            for kind in ((ZERO,) if phased else (ZERO, NEGATED))
            for mu in range(4)
        )

    def failures(self, precision: int) -> list[str]:
        found = []
        # Lost digits touch every link. A flipped bit touches one.
        few = self.imprecise_share <= max(1 / 1000, 1 / (4 * self.lattice.volume))
        lone = precision == 64 and few and self.defect > 100 * ROUNDING
        if lone or self.counts[NOT_UNITARY].any():
            found.append(f"links not unitary (off by {self.defect:.1e})")
        if self.counts[PHASED].any():
            found.append("links not in SU(3): their determinant is not 1")
        for mu, axis in enumerate(AXES):
            if self.counts[ZERO, mu].any() and self.boundary(ZERO, mu) is None:
                found.append("zero links that form no open boundary")
            if self.counts[NEGATED, mu].any() and self.boundary(NEGATED, mu) is None:
                found.append("links of determinant -1 that form no boundary")
            elif self.counts[NEGATED, mu].any() and mu != TIME:
                found.append(f"a boundary sign in {axis}, and only one in time can be taken out")
        return list(dict.fromkeys(found))


def _classify(links: Array) -> tuple[Array, Array, Array]:
    """Each link's kind, its unitarity defect, and its distance from plus or minus SU(3)."""
    defect, determinant = su3.unitarity_defect(links), su3.determinant(links)
    negative = determinant.real < 0
    distance = np.maximum(defect, np.abs(determinant - np.where(negative, -1, 1)) / 2)
    zero = ~links.any(axis=(-1, -2))
    cases = [zero, defect > NEAR, distance > NEAR, negative]
    return np.select(cases, [ZERO, NOT_UNITARY, PHASED, NEGATED], SU3), defect * ~zero, distance


def require_finite(gauge: GaugeField) -> None:
    reals = gauge.links.view(float)
    extreme = largest(gauge.lattice.comm, np.maximum(reals.max(), -reals.min()))
    if not np.isfinite(extreme):
        raise InputError("the links hold a NaN or an infinity")
    if extreme > LARGEST_ENTRY:
        raise InputError(f"the links are corrupt and not unitary: one holds {extreme:.1e}")


def survey(gauge: GaugeField) -> Survey:
    """Collective. Refuses links that no option should let through."""
    require_finite(gauge)
    lattice, comm = gauge.lattice, gauge.lattice.comm
    kinds = np.empty((lattice.local_volume, 4), np.int8)
    imprecise = np.empty(kinds.shape, bool)
    counts = np.zeros((NOT_UNITARY + 1, 4, max(lattice.dims)), int)
    worst = 0.0
    for sites in lattice.chunks():
        kind, defect, distance = _classify(gauge.links[sites])
        kinds[sites], imprecise[sites] = kind, (kind <= NEGATED) & (distance > ROUNDING)
        cells = np.ravel_multi_index(
            (kind, np.arange(4), lattice.coordinates(sites).T), counts.shape
        )
        counts += np.bincount(cells.ravel(), minlength=counts.size).reshape(counts.shape)
        worst = max(worst, defect.max())
    share = total(comm, imprecise.sum()) / (4 * lattice.volume)
    return Survey(lattice, kinds, imprecise, share, largest(comm, worst), total(comm, counts))


def normalise(gauge: GaugeField, found: Survey) -> list[str]:
    """Project low-precision links and take out a boundary sign in time. Returns notes."""
    notes = []
    signed_slice = found.boundary(NEGATED, TIME)
    if found.imprecise_share or signed_slice is not None:
        with gauge.edit() as links:
            for sites in gauge.lattice.chunks():
                chunk, imprecise = links[sites], found.imprecise[sites]
                negated = found.kinds[sites] == NEGATED
                chunk[negated] = -chunk[negated]
                chunk[imprecise] = su3.reunitarise(chunk[imprecise])
                negated[:, TIME] &= signed_slice is None
                chunk[negated] = -chunk[negated]
                links[sites] = chunk
    if found.imprecise_share:
        notes.append("The links lacked digits of double precision, and were projected to SU(3).")
    if signed_slice is not None:
        notes.append(
            f"The links at t = {signed_slice} held the antiperiodic sign, which was taken out."
        )
    for mu, axis in enumerate(AXES):
        if (position := found.boundary(ZERO, mu)) is not None:
            notes.append(f"The boundary is open: the {axis} links at {axis} = {position} are zero.")
    return notes
