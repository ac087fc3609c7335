"""The hadron of a three-point function: its two-point functions, and their derivatives.

One line of quarks carries the current. In a meson it has the mass `mu` from the source to the
current, and `sink_mu` from there to the sink, and the other line is the spectator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.contractions.contraction import AT_REST, Contraction
from petsc_overlap.contractions.correlators import between, meson_sums
from petsc_overlap.contractions.nucleon import (
    by_parity,
    nucleon_derivatives,
    nucleon_sums,
    polarised_projector,
)
from petsc_overlap.contractions.sink_shape import require_sink_kind
from petsc_overlap.lattice.boundary import phases_of
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import plane_wave
from petsc_overlap.lattice.spin import GAMMA5
from petsc_overlap.propagator.solutions import Solutions
from petsc_overlap.runtime.errors import InputError, require_choice, require_count
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, norm

HADRONS, POLARISATIONS = ("nucleon", "pion"), ("x", "y", "z")


@dataclass(frozen=True)
class Process:
    """What a three-point function is asked to be. The masses are among a propagator's."""

    hadron: str
    polarisation: str | None
    sink_momentum: tuple[int, ...]
    sink_times: tuple[int, ...]
    mu: float
    sink_mu: float
    spectator_mu: float

    def require_possible(self, lattice: Lattice, sink_kind: str) -> None:
        for time in self.sink_times:
            require_count("the sink time", time, 0, lattice.dims[3] - 1)
        if not 0 < len(set(self.sink_times)) == len(self.sink_times):
            raise InputError("give at least one sink time, and none of them twice")
        require_choice("the hadron", self.hadron, HADRONS)
        require_sink_kind(sink_kind, [self.sink_momentum])
        if self.polarisation is not None:
            require_choice("the polarisation", self.polarisation, POLARISATIONS)
            if self.hadron == "pion":
                raise InputError("the pion has no spin, and so no polarisation")
        if self.hadron == "nucleon" and not self.mu == self.sink_mu == self.spectator_mu:
            raise InputError(
                "the nucleon's quarks have one mass; unequal masses need the hadron pion, which "
                "stands for any pseudoscalar meson"
            )


@dataclass(frozen=True)
class Sink:
    """Each flavour's A on the slice `time`, as [source, site, 12], with its relative error."""

    time: int
    derivatives: dict[str, Array]
    derivative_error: float
    two_point: complex
    two_point_error: float

    def adjoint_rows(self, ends: Contraction, flavour: str) -> Array:
        """The twelve rows W^H conj(A)."""
        rows = np.zeros((12, ends.sources.lattice.local_volume, 12), complex)
        rows[:, _on_slice(ends, self.time)] = self.derivatives[flavour].conj()
        return ends.sink.adjoint(rows.reshape(12, -1)) if ends.sink else rows.reshape(12, -1)


@dataclass(frozen=True)
class Hadrons:
    """The two-point functions of both ends over time, and a `Sink` for each sink time.

    `at_source` has one for no momentum transfer, and then one for each.
    """

    at_source: Array
    at_sink: Array
    sinks: list[Sink]

    @classmethod
    def of(cls, process: Process, ends: Contraction, solutions: Solutions) -> "Hadrons":
        """The momenta of `ends` are the transfers. At most two masses are in memory at once."""

        def line(mu: float) -> _Line:
            place = solutions.mus.index(mu)
            errors = ends.stretch * solutions.slice_errors[place] / (1 - mu)
            return _Line(mu, ends.quark(solutions.column, place, mu)[0], errors)

        spectator = line(process.spectator_mu)
        active = spectator if process.mu == spectator.mu else line(process.mu)
        momenta = np.subtract(process.sink_momentum, [AT_REST, *ends.momenta]).tolist()
        at_source = _two_points(process.hadron, ends, momenta, active, spectator)
        at_sink = at_source[0].copy()
        if process.sink_mu != process.mu:
            del active
            active = spectator if process.sink_mu == spectator.mu else line(process.sink_mu)
            (at_sink,) = _two_points(process.hadron, ends, momenta[:1], active, spectator)
        sinks = [_sink(process, ends, time, active, spectator) for time in process.sink_times]
        return cls(at_source, at_sink, sinks)


@dataclass(frozen=True)
class _Line:
    """The twelve rows of a quark at the sink, and the bound on their error on each slice."""

    mu: float
    rows: Array
    errors: Array


def _two_points(
    hadron: str, ends: Contraction, momenta: list[list[int]], quark: _Line, spectator: _Line
) -> Array:
    where = ends.sources.lattice, ends.position, momenta
    if hadron == "pion":
        sums = meson_sums(*where, quark.rows, spectator.rows)
        values = np.array([between(each, GAMMA5, GAMMA5) for each in sums])
    else:
        sums = nucleon_sums(*where, phases_of(ends.bc), quark.rows)
        values = np.array([by_parity(each)["positive"] for each in sums])
    if ends.sink_kind == "wall":  # which cannot move
        values[np.any(momenta, axis=1)] = complex(np.nan, np.nan)
    return values / ends.points


def _on_slice(ends: Contraction, time: int) -> Array:
    lattice = ends.sources.lattice
    return (lattice.coordinates()[3] - ends.position[3]) % lattice.dims[3] == time


def _weights(ends: Contraction, time: int, momentum: Sequence[int], quarks: int) -> Array:
    """Of the sites in the sink's sum. As in `nucleon_sums`, `quarks` leave boundary phases."""
    lattice, phases = ends.sources.lattice, phases_of(ends.bc)
    shifted = np.add(momentum, quarks / 2 * np.array(phases[:3])).tolist()
    wave = plane_wave(lattice, ends.position, shifted)[_on_slice(ends, time), None]
    weights = wave.conj() / ends.points
    if ends.position[3] + time >= lattice.dims[3]:
        weights *= np.exp(1j * np.pi * quarks * phases[3])
    return weights


def _sink(process: Process, ends: Contraction, time: int, active: _Line, spectator: _Line) -> Sink:
    comm, sites = ends.sources.lattice.comm, _on_slice(ends, time)
    quark, other = (
        np.ascontiguousarray(line.rows.reshape(12, -1, 12)[:, sites])
        for line in (active, spectator)
    )
    weights = _weights(ends, time, process.sink_momentum, 3 * (process.hadron == "nucleon"))
    size, error = norm(comm, other), spectator.errors[time]
    relative = error / size if size else 0.0
    if process.hadron == "pion":  # the antiquark enters conjugated, and its insertion undoes that
        found = {"u": weights * other.conj(), "d": weights.conj() * other.conj()}
        bound = (active.errors[time] * (size + error) + norm(comm, quark) * error) / ends.points
        two_point = complex(total(comm, (found["u"] * quark).sum()))
        return Sink(time, found, relative, two_point, float(bound))
    u, d = weights * nucleon_derivatives(quark, polarised_projector(None))
    found = {"u": u, "d": d}
    if process.polarisation:
        polarised = weights * nucleon_derivatives(quark, polarised_projector(process.polarisation))
        found = dict(zip("ud", polarised, strict=True))
    # The two-point function is a product of three quarks, and A of two.
    growth = [relative * (1 + relative) ** power for power in range(3)]
    bound = sum(growth) / 3 * size * (norm(comm, u) + norm(comm, d))
    return Sink(time, found, sum(growth[:2]), complex(total(comm, (d * quark).sum())), float(bound))
