"""Matrix elements between hadrons at rest, from ratios of three- to two-point functions.

A three-point function has one propagator more than a two-point function, so their ratio is divided
by 2 M0. It tends to <f|J|i> / (2 sqrt(M_i M_f)).
"""

from collections.abc import Callable

import numpy as np

from petsc_overlap.analysis.estimates import Estimate, Findings
from petsc_overlap.analysis.fits import Points
from petsc_overlap.analysis.hadrons import (
    UNDECIDED,
    Ranges,
    folded,
    mass_of,
    nucleon_obstacle,
    ratio,
)
from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.runtime.averages import Obs
from petsc_overlap.runtime.results import Report
from petsc_overlap.runtime.vectors import Array

# The channels that do not vanish at rest, by the polarisation, with the phase that makes each real.
CHANNELS: dict[str | None, dict[str, complex]] = {
    None: {"scalar": 1, "vector_t": 1},
    "x": {"axial_x": -1j, "tensor_yz": -1j},
    "y": {"axial_y": -1j, "tensor_xz": 1j},
    "z": {"axial_z": -1j, "tensor_xy": -1j},
}
Denominator = Callable[[int], Obs]  # by the time of the insertion


class _Unusable(Exception):
    """These three-point functions give no ratio, for this reason."""


def matrix_elements(measurement: Measurement, ranges: Ranges) -> list[Findings]:
    entries = measurement.entries("three_point", "two_point")
    paths: list[tuple[str | int, ...]] = [("three_point", place) for place, _ in entries]
    paths += [()] * ("three_point_hadron" in measurement.first)  # a function's own ThreePoint
    found = []
    for path in paths:
        try:
            found += _Process(measurement, path, ranges).findings()
        except _Unusable as reason:
            measurement.remark(f"some three-point functions are left out, since {reason}")
    return found


class _Process:
    """One entry of a report's three-point functions."""

    def __init__(
        self, measurement: Measurement, path: tuple[str | int, ...], ranges: Ranges
    ) -> None:
        self.measurement, self.path, self.ranges = measurement, path, ranges
        entry: Report = measurement.column(path)[0]
        self.entry, self.settings = entry, measurement.first | entry
        self.time: int = entry["sink_time" if "sink_time" in entry else "three_point_sink_time"]
        self.masses = {
            key: entry.get(key, entry["mu"]) for key in ("mu", "sink_mu", "spectator_mu")
        }
        self.hadron = entry.get("three_point_hadron", "nucleon")
        self.is_elastic = self.masses["mu"] == self.masses["sink_mu"]
        self.doubts: list[str] = []

    def findings(self) -> list[Findings]:
        if any(self.entry.get("three_point_sink_momentum") or ()):
            raise _Unusable("their sink moves")
        if self.settings.get("source_type") == "random":
            raise _Unusable("a random source fills all time slices")
        if self.entry.get("momenta"):
            self.measurement.remark("three-point functions are analysed only without a transfer")
        below = self._nucleon() if self.hadron == "nucleon" else self._meson()
        channels = CHANNELS[self.entry.get("three_point_polarisation")]
        return [self._channel(name, phase, below) for name, phase in channels.items()]

    def _samples(self, *keys: str) -> Array:
        if not np.isfinite(samples := self.measurement.samples(*self.path, *keys)).all():
            raise _Unusable(f"their {keys[0]} is undefined on some fields")
        return samples

    def _nucleon(self) -> Denominator:
        if obstacle := nucleon_obstacle(self.settings):
            raise _Unusable(obstacle)
        if not (at_sink := self.measurement.mean(self._samples("two_point").real)).value > 0:
            raise _Unusable("the two-point function has no signal at their sink")
        if 2 * self.time >= len(self.entry["u"]["scalar"]):
            self.doubts.append("half-way round the lattice, the nucleon's other parity enters")
        return lambda _: at_sink

    def _meson(self) -> Denominator:
        at_sink = self._forward("sink_two_point")
        if self.is_elastic:
            return lambda _: at_sink[self.time]
        ends = [
            [self.settings.get(f"{end}_smear_{key}") for key in ("width", "steps", "links")]
            + [self.settings.get(f"{end}_type") == "wall"]
            for end in ("source", "sink")
        ]
        if ends[0] != ends[1]:
            raise _Unusable("unequal masses need the same shape of the source and the sink")
        i, f, end = self._forward("source_two_point"), at_sink, self.time
        return lambda t: np.sqrt(f[end] * i[end] * f[end - t] * i[t] / (i[end - t] * f[t]))

    def _forward(self, key: str) -> list[Obs]:
        """A meson's two-point function up to the sink, less the part that runs backward."""
        entries, mu = self.measurement.entries("masses", "pion"), self.masses["mu"]
        if key in self.entry:
            samples = self._samples(key).real
        elif places := [place for place, entry in entries if entry.get("mu") == mu]:
            samples = self.measurement.samples("masses", places[0], "pion").real
        else:
            raise _Unusable("the report lacks the pion's two-point function")
        extent = samples.shape[1]
        means = list(map(self.measurement.mean, samples.T[: self.time + 1]))
        if key not in self.entry:  # that pion has the right mass, but may have other ends
            means[-1] = self.measurement.mean(self._samples("two_point").real)
        mass = mass_of(folded(self.measurement, samples), extent / 2, self.ranges.pion)
        if mass is None or min(mean.value for mean in means) <= 0:
            raise _Unusable("the two-point function has no signal")
        self.doubts += mass.doubts
        return [c / (1 + np.exp(mass.mean * (2 * t - extent))) for t, c in enumerate(means)]

    def _channel(self, channel: str, phase: complex, below: Denominator) -> Findings:
        labels = {"hadron": self.hadron, **self.masses, "sink_time": self.time, "channel": channel}
        found, flavours = Findings(self.measurement, labels), "ud"[: 1 + (self.hadron == "nucleon")]
        found.data = {f"{q}_correlator": (phase * self._samples(q, channel)).real for q in flavours}
        series = dict(zip(flavours, found.data.values(), strict=True))
        found.data["two_point"] = self._samples("two_point").real
        if "d" in series:
            series["isovector"] = series["u"] - series["d"]
        for name, samples in series.items():
            found.estimates[name] = self._plateau(samples, below)
        charge = found.estimates[list(series)[-1]]  # it is 1 for the conserved current
        if channel == "vector_t" and self.is_elastic and charge.mean.value:
            found.estimates["z_v"] = Estimate(1 / charge.mean, 0, list(charge.doubts))
        return found

    def _plateau(self, samples: Array, below: Denominator) -> Estimate:
        mean, unit = self.measurement.mean, self.measurement.mass_unit
        skip = self.ranges.three_point_skip
        points = Points(
            {t: ratio(mean(samples[:, t]), below(t), 1 / unit) for t in range(self.time + 1)}
        )

        def window(distance: int) -> tuple[int, int]:
            return distance, self.time - distance

        given = None if skip is None else window(skip)
        if not (found := points.plateau(0, given, window)):
            raise _Unusable(f"no time slice is left before the sink at {self.time}")
        first, last = found.range
        undecided = any(first <= t <= last for t in self.measurement.undecided(*self.path))
        found.doubts += [*self.doubts, *[UNDECIDED] * undecided]
        return found
