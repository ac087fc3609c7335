"""From stored columns to a mass's correlators, with one or two masses in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from petsc_overlap.contractions.channels import checked_gammas, real_if_usual
from petsc_overlap.contractions.correlators import (
    AtMomentum,
    MassCorrelators,
    MixedMesons,
    channels,
    effective_mass,
    meson_sums,
    pcac_mass,
)
from petsc_overlap.contractions.low_part import LowPart
from petsc_overlap.contractions.nucleon import by_parity, nucleon_sums
from petsc_overlap.contractions.sink_shape import SinkShape, require_sink_kind
from petsc_overlap.contractions.slice_errors import inaccurate_slices, pion_error
from petsc_overlap.contractions.sources import Sources
from petsc_overlap.lattice.boundary import Boundary, phases_of
from petsc_overlap.lattice.gaussian import GaussianSmearing, smearer_for
from petsc_overlap.lattice.provenance import Provenance
from petsc_overlap.lattice.sources import checked_momentum
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.runtime.errors import GAMMA5_HERMITIAN, InputError, not_hermitian
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.solvers.every_slice import slice_norms

ColumnSource = Callable[[int, int], Array]  # the spinor of a mass and a column, by their numbers
AT_REST = (0, 0, 0)
CONTRACTION = "the contraction of mesons", f"{GAMMA5_HERMITIAN}; pass contract=False"
NEEDS_MODES = (
    "this propagator has low-mode substitution, and its file does not hold the modes that these "
    "correlators need; pass them as contract_propagator(propagator, modes=...)"
)
TWISTED_WALL = "a wall does not carry the momentum of the spatial boundary phases"


@dataclass(frozen=True)
class Contraction:
    """The sources, and the choice of sinks, on the gauge field of that `provenance`.

    A `grid` source's correlators are divided by its number of points. With `substituted` modes,
    each point's low part is contracted by itself; `lacks_modes` says that they are not at hand.
    """

    sources: Sources
    position: tuple[int, ...]
    bc: Boundary
    open_slices: Sequence[Sequence[int]]
    grid: tuple[int, ...] | None
    provenance: Provenance
    sink: SinkShape | None = None  # None is a point
    momenta: tuple[tuple[int, ...], ...] = ()
    gammas: tuple[str, ...] = ()
    substituted: LowPart | None = None
    lacks_modes: bool = False
    has_nucleon: bool = True
    has_mesons: bool = True  # which need a Hermitian kernel

    def with_sinks(
        self,
        smearing: GaussianSmearing | None,
        momenta: Iterable[Sequence[int]],
        kind: str | None = None,
        gammas: str | Iterable[str] | None = None,
    ) -> "Contraction":
        """Where an argument is None, the present choice stays."""
        lattice, moving = self.sources.lattice, self.at_momenta(momenta)
        require_sink_kind(kind := self.sink_kind if kind is None else kind, moving.momenta)
        if kind == "wall" != self.sink_kind:
            self._review_wall()
        smearer = self.sink.smearer if self.sink else None
        if smearing is not None:
            smearer = smearer_for(smearing, lattice, self.provenance, self.bc)
        sink = None
        if smearer or kind == "wall":
            sink = SinkShape(lattice, self.position, smearer, kind == "wall")
        low = self.substituted
        if low and sink != self.sink:
            low = replace(low, at_sink=sink)
        gammas = self.gammas if gammas is None else checked_gammas(gammas)
        return replace(moving, sink=sink, gammas=gammas, substituted=low)

    def at_momenta(self, momenta: Iterable[Sequence[int]]) -> "Contraction":
        comm, checked = self.sources.lattice.comm, tuple(map(checked_momentum, momenta))
        if self.grid and (stray := [p for p in checked if np.mod(p, self.grid).any()]):
            warn(comm, f"the points of the grid cancel at the momentum {stray[0]}")
        for axis, cuts, parts in zip(
            "xyz", self.open_slices, zip(*checked, strict=True), strict=False
        ):
            if cuts and any(parts):
                warn(comm, f"the boundary in {axis} is open, so momentum is not conserved")
        return replace(self, momenta=checked)

    def _review_wall(self) -> None:
        comm = self.sources.lattice.comm
        if self.is_twisted:
            warn(comm, TWISTED_WALL)
        for axis, cuts in zip("xyz", self.open_slices, strict=False):
            if cuts:
                warn(
                    comm, f"the boundary in {axis} is open, so the sink's points are not equivalent"
                )

    @property
    def is_twisted(self) -> bool:
        """Whether a boundary in space has a phase."""
        return any(phases_of(self.bc)[:3])

    @property
    def sink_kind(self) -> str:
        return "wall" if self.sink and self.sink.is_wall else "point"

    def sink_settings(self) -> dict[str, Any]:
        smearer = self.sink.smearer if self.sink else None
        return (smearer.settings("sink") if smearer else {}) | {"sink_type": self.sink_kind}

    def settings(self) -> dict[str, Any]:
        return self.sink_settings() | {
            "sink_momenta": self.momenta,
            "sink_source_gammas": self.gammas,
            "low_mode_substitution": self.substitutes,
        }

    @property
    def substitutes(self) -> bool:
        return self.lacks_modes or self.substituted is not None

    @property
    def points(self) -> int:
        return int(np.prod(self.grid or 1))

    @property
    def stretch(self) -> float:
        """The most by which the sink lengthens an error."""
        return self.sink.norm_bound if self.sink else 1

    def slice_sizes(self, rows: Iterable[Array]) -> Array:
        """The norm of all rows on each slice, counted from the source's."""
        squares = sum(slice_norms(self.sources.lattice, row[None])[0] ** 2 for row in rows)
        return np.roll(np.sqrt(squares), -self.position[3])

    @cached_property
    def _contact(self) -> Sources:
        return self.sources.smeared_by(self.sink)

    def quark(self, columns: ColumnSource, mass: int, mu: float) -> tuple[Array, Array]:
        """The 12 rows (D_mu^-1 - 1) b / (1 - mu) at the sink, and the unsubtracted pion."""
        lattice = self.sources.lattice
        rows, squares = np.empty((12, self.sources.pattern.size), complex), 0
        for number, row in enumerate(rows):
            column = columns(mass, number)[None]
            column = self.sink(column) if self.sink else column
            squares += slice_norms(lattice, column)[0] ** 2
            row[:] = (column - self._contact.rows([number])) / (1 - mu)
        return rows, np.roll(squares, -self.position[3]) / self.points

    def _terms(self, quark: Array, mu: float) -> Iterator[tuple[float, Array]]:
        """The propagators whose correlators, so weighted, add up to the result."""
        if not self.has_mesons:
            raise not_hermitian(*CONTRACTION)
        if self.lacks_modes:
            raise InputError(NEEDS_MODES)
        if self.substituted and self.grid:
            return self.substituted.substitutes(quark, mu, self.sources, self.position, self.grid)
        return iter([(1 / self.points, quark)])

    def _inside_boundaries(self, masses: Array) -> Array:
        """Make NaN of the masses whose time difference was taken across an open boundary."""
        for cut in self.open_slices[3]:
            masses[(cut - self.position[3] + np.arange(2)) % len(masses)] = np.nan
        return masses

    def one_mass(
        self, quark: Array, unsubtracted: Array, mu: float, residual: float, spinor_errors: Array
    ) -> MassCorrelators:
        """`spinor_errors` bound the error of all columns on each slice."""
        where = self.sources.lattice, self.position, (AT_REST, *self.momenta)
        mesons: Any = 0
        nucleon: Any = 0
        for weight, term in self._terms(quark, mu):
            with event("Mesons"):
                mesons += weight * meson_sums(*where, term, term)
            with event("Nucleon"):
                nucleon += weight * nucleon_sums(*where, phases_of(self.bc), term)
        nucleon = nucleon if self.has_nucleon else np.nan * nucleon
        at_rest = real_if_usual(channels(mesons[0], self.gammas))
        pion = at_rest["pseudoscalar"]
        error = pion_error(pion, mu, self.stretch * spinor_errors / self.points**0.5)
        return MassCorrelators(
            mu=mu,
            rho=rho_as_given(mu),
            true_residual=residual,
            pion=pion,
            pion_error=error,
            undecided_slices=inaccurate_slices(pion, error),
            pion_unsubtracted=unsubtracted,
            effective_mass=self._inside_boundaries(effective_mass(pion)),
            ward_identity_mass=self._inside_boundaries(pcac_mass(at_rest["a4_p"], pion)),
            mesons=at_rest,
            nucleon=by_parity(nucleon[0]),
            momenta=[
                AtMomentum(momentum, channels(mesons[p], self.gammas), by_parity(nucleon[p]))
                for p, momentum in enumerate(self.momenta, 1)
            ],
        )

    def nucleon_alone(self, quark: Array) -> dict[str, Array]:
        """At the one momentum of this contraction, or else at rest."""
        where = self.sources.lattice, self.position, self.momenta or (AT_REST,)
        return by_parity(nucleon_sums(*where, phases_of(self.bc), quark)[0] / self.points)

    def two_masses(
        self,
        quark: Array,
        antiquark: Array,
        mus: tuple[float, float],
        other: "Contraction | None" = None,
    ) -> MixedMesons:
        """`other` is the antiquark's contraction, if its smearing differs."""
        where = self.sources.lattice, self.position, (AT_REST, *self.momenta)
        other = other or self
        terms = zip(self._terms(quark, mus[0]), other._terms(antiquark, mus[1]), strict=True)
        sums: Any = sum(weight * meson_sums(*where, a, b) for (weight, a), (_, b) in terms)
        moving = [
            AtMomentum(p, channels(s, self.gammas), None)
            for p, s in zip(self.momenta, sums[1:], strict=True)
        ]
        return self.mixed_mesons(mus, channels(sums[0], self.gammas), moving)

    def mixed_mesons(
        self, mus: tuple[float, float], mesons: dict[str, Array], moving: list[AtMomentum]
    ) -> MixedMesons:
        masses = self._inside_boundaries(effective_mass(mesons["pseudoscalar"].real))
        return MixedMesons(mus, mesons, moving, masses)

    def all_pairs(self, columns: ColumnSource, mus: Sequence[float]) -> list[MixedMesons]:
        pairs, results = list(combinations(range(len(mus)), 2)), list[MixedMesons]()
        if not pairs:
            warn(self.sources.lattice.comm, "mixed masses have no effect: there is only one mass")
        with Progress(self.sources.lattice.comm, "mesons of two masses") as progress:
            for first, second in pairs:
                if second == first + 1:
                    quark = self.quark(columns, first, mus[first])[0]
                antiquark = self.quark(columns, second, mus[second])[0]
                results.append(self.two_masses(quark, antiquark, (mus[first], mus[second])))
                del antiquark  # before the next is loaded
                progress.update(len(results) / len(pairs))
        return results
