"""The masses of the pion and the nucleon, f_pi, the PCAC mass and GMOR, from two-point functions.

docs/physical-quantities.md has the formulae.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from petsc_overlap.analysis.estimates import Estimate, Findings, linearised
from petsc_overlap.analysis.fits import CONTACT, Points, Range
from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.runtime.averages import Obs
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.results import Report
from petsc_overlap.runtime.vectors import Array

NOISE_WALLS = ("z2", "z4")
LOST_SIGNAL = 0.25  # the relative error of C(t) / C(t + 1) at which an automatic range ends
NUCLEON_REACH = 3 / 8  # of the time extent; beyond it the other parity comes round the lattice
GMOR_MASSES = 3
UNDECIDED = "the solver's error exceeds 1 % within the range; use -propagator_every_slice"


@dataclass(frozen=True)
class Ranges:
    """What the user has fixed of the fits. The rest is automatic."""

    pion: Range | None = None
    pcac: Range | None = None
    nucleon: Range | None = None
    gmor: Range | None = None
    three_point_skip: int | None = None


def mirrored(samples: Array) -> Array:
    """C(T - t)."""
    return np.roll(samples[:, ::-1], 1, axis=1)


def folded(measurement: Measurement, samples: Array) -> list[Obs]:
    """The means of (C(t) + C(T - t)) / 2, up to T / 2."""
    both = (samples + mirrored(samples)) / 2
    return list(map(measurement.mean, both.T[: both.shape[1] // 2 + 1]))


def _decay(fall: float, reach: float) -> tuple[float, float]:
    """The M with log(cosh(M reach) / cosh(M (reach - 1))) = fall, and its slope in `fall`."""
    from scipy.optimize import brentq

    if math.isinf(reach):
        return fall, 1

    def excess(mass: float) -> float:
        far, near = mass * reach, mass * (reach - 1)
        return np.logaddexp(far, -far) - np.logaddexp(near, -near) - fall

    mass = brentq(excess, 0, fall + 1, xtol=1e-15)
    return mass, 1 / (reach * np.tanh(mass * reach) - (reach - 1) * np.tanh(mass * (reach - 1)))


def mass_of(means: list[Obs], centre: float, given: Range | None) -> Estimate | None:
    """From cosh(M (centre - t)). The effective mass of t and t + 1 stands at t + 1 / 2."""
    effective: dict[float, Obs] = {}
    for t, (here, there) in enumerate(pairwise(means)):
        is_lost = not 0 < there.value < here.value * (1 - 1e-12)
        if not is_lost:
            mass, slope = _decay(math.log(here.value / there.value), centre - t)
            point = linearised(mass, [slope / here.value, -slope / there.value], [here, there])
            is_lost = not given and t > CONTACT and point.dvalue > LOST_SIGNAL * slope
        if not is_lost:
            effective[t + 0.5] = point
        elif not given and t > CONTACT:
            break
    found = Points(effective).plateau(1, given) if effective else None
    if found and given and sum(given[0] < x < given[1] for x in effective) < given[1] - given[0]:
        found.doubts.append("the correlator does not fall everywhere within the range")
    return found


def require_within(name: str, limits: Range | None, last: int) -> None:
    if limits and limits[1] > last:
        raise InputError(f"the range of {name} must end by the time slice {last}, not {limits[1]}")


def has_point_sink(report: Report) -> bool:
    return not report.get("sink_smear_width") and report.get("sink_type", "point") == "point"


def of_each_mass(measurement: Measurement, ranges: Ranges) -> list[Findings]:
    if not (entries := measurement.entries("masses", "pion")):
        return []
    if measurement.first.get("source_type") == "random":
        measurement.remark("a random source fills all time slices, so it gives no hadrons")
        return []
    if "source_type" not in measurement.first:
        measurement.remark("a source of your own is taken to lie on one time slice")
    return [_Quark(measurement, place, entry, ranges).findings() for place, entry in entries]


class _Quark:
    """The correlators of one quark mass."""

    def __init__(self, measurement: Measurement, place: int, entry: Report, ranges: Ranges) -> None:
        self.measurement, self.entry, self.ranges = measurement, entry, ranges
        self.path, self.settings = ("masses", place), measurement.first
        if len(mus := set(measurement.column((*self.path, "mu")))) > 1:
            raise InputError(f"the fields of {measurement.name} were measured with different mu")
        (self.mu,) = mus
        self.is_averaged = entry.get("pion_averaged") is not None
        self.bare_mass = measurement.mass_unit * self.mu
        labels = {"mu": self.mu, "bare_mass": self.bare_mass, "low_mode_average": self.is_averaged}
        self.found = Findings(measurement, labels)

    def samples(self, *keys: str) -> Array:
        return self.measurement.samples(*self.path, *keys).real

    def findings(self) -> Findings:
        self._pion()
        self._pcac()
        self._nucleon()
        return self.found

    def _keep(self, name: str, estimate: Estimate | None) -> None:
        if estimate is None:
            self.measurement.remark(f"at mu {self.mu:g} no time slice has a signal for {name}")
            return
        (first, last), extent = estimate.range, len(self.entry["pion"])
        if any(first <= min(t, extent - t) <= last for t in self.measurement.undecided(*self.path)):
            estimate.doubts.append(UNDECIDED)
        self.found.estimates[name] = estimate

    def _pion(self) -> None:
        samples = self.samples("pion_averaged" if self.is_averaged else "pion")
        if samples.ndim != 2 or not np.isfinite(samples).all():
            raise InputError(f"the pion of {self.measurement.name} is not a list of finite numbers")
        self.found.data["pion"], extent = samples, samples.shape[1]
        require_within("the pion", self.ranges.pion, extent // 2)
        means = folded(self.measurement, samples)
        self._keep("pion_mass", mass := mass_of(means, extent / 2, self.ranges.pion))
        if mass and self.mu and (points := self._source_points()):
            decay = _decay_constant(means, extent, mass, 2 * self.mu / math.sqrt(points))
            condensate = (decay.mean * mass.mean) ** 2 / (4 * self.bare_mass)
            self._keep("pion_decay_constant", decay)
            self._keep("condensate_gmor", Estimate(condensate, 3, list(decay.doubts)))

    def _source_points(self) -> int | None:
        """How many point-to-point correlators the pion adds up, if it is such a sum."""
        kind = self.settings.get("source_type")
        is_local = has_point_sink(self.settings) and not self.settings.get("source_smear_width")
        if is_local and kind in ("point", "z3grid", *NOISE_WALLS):
            return math.prod(self.measurement.dims[:3]) if kind in NOISE_WALLS else 1
        self.measurement.remark(
            "f_pi and GMOR need a point sink and a point, z2, z4 or z3grid source, both unsmeared"
        )
        return None

    def _pcac(self) -> None:
        """The Ward identity nearly holds on each field, which low-mode averaging can spoil."""
        if not has_point_sink(self.settings):
            self.measurement.remark("the PCAC mass needs an unsmeared point sink")
            return
        require_within("the PCAC mass", self.ranges.pcac, len(self.entry["pion"]) // 2)
        pairs = [pair for ending in ("_averaged", "") if (pair := self._ward_pair(ending))]
        fits = [(fit, pair[0]) for pair in pairs if (fit := self._ward_ratio(*pair))]
        if fits:
            best, self.found.data["axial_divergence"] = min(fits, key=lambda f: f[0].error or 0)
        if pairs:
            self._keep("pcac_mass", best if fits else None)

    def _ward_pair(self, ending: str) -> tuple[Array, Array] | None:
        """The time difference of <A4 P>, and the pion that goes with it."""
        if "a4_p" in (self.entry.get(f"mesons{ending}") or ()):
            axial = self.samples(f"mesons{ending}", "a4_p")
            divergence = (np.roll(axial, -1, axis=1) - np.roll(axial, 1, axis=1)) / 2
            return divergence, self.samples(f"pion{ending}")
        if ending or "ward_identity_mass" not in self.entry:
            return None
        pion = self.samples("pion")
        return 2 * pion * self.samples("ward_identity_mass"), pion

    def _ward_ratio(self, divergence: Array, pion: Array) -> Estimate | None:
        """The ratio of two means, which is not the mean of each field's ratio."""
        if not np.isfinite(divergence).all():
            return None
        means = zip(*(folded(self.measurement, each) for each in (divergence, pion)), strict=True)
        ratios: dict[float, Obs] = {
            t: ratio(above, below, 0.5)
            for t, (above, below) in enumerate(means)
            if t and below.value > 0
        }
        return Points(ratios).plateau(1, self.ranges.pcac) if ratios else None

    def _nucleon(self) -> None:
        if not self.entry.get("nucleon"):
            return
        if obstacle := nucleon_obstacle(self.settings):
            self.measurement.remark(f"there is no nucleon mass, since {obstacle}")
            return
        samples, phase = self.samples("nucleon", "positive"), _phases(self.settings)[3]
        if phase % 1 == 0:  # the nucleon runs backward in the other parity, with the sign of 3 hops
            behind = (-1) ** int(phase) * mirrored(self.samples("nucleon", "negative"))
            samples[:, 1:] = (samples + behind)[:, 1:] / 2
        extent, given, mass = samples.shape[1], self.ranges.nucleon, None
        require_within("the nucleon", given, extent // 2)
        if np.isfinite(samples).all():
            self.found.data["nucleon"] = samples
            last = int(given[1]) if given else math.ceil(NUCLEON_REACH * extent)
            mass = mass_of(list(map(self.measurement.mean, samples.T[: last + 1])), math.inf, given)
        self._keep("nucleon_mass", mass)


def ratio(above: Obs, below: Obs, factor: float = 1) -> Obs:
    value = factor * above.value / below.value
    return linearised(value, [factor / below.value, -value / below.value], [above, below])


def _phases(report: Report) -> list[float]:
    return report.get("lattice_phases") or [0, 0, 0, report.get("lattice_bc") == "antiperiodic"]


def nucleon_obstacle(report: Report) -> str | None:
    kind = report.get("source_type")
    if kind in NOISE_WALLS:
        return f"three quarks from {kind} noise average to zero"
    if any(_phases(report)[:3]):
        return "the spatial boundary phases make the nucleon move"
    if kind != "point" and any(report.get("source_momentum") or ()):
        return "the source has a momentum"
    return None


def _decay_constant(means: list[Obs], extent: int, mass: Estimate, factor: float) -> Estimate:
    """factor sqrt(2 A / M^3), for C(t) = A (exp(-M t) + exp(-M (T - t))) in the mass's range."""
    m, effective = mass.mean.value, dict[float, Obs]()
    for t, mean in enumerate(means[: int(mass.range[1]) + 1]):
        if t and mean.value > 0:
            shape = np.logaddexp(-m * t, -m * (extent - t))
            value = factor * math.sqrt(2 / m**3) * math.exp((math.log(mean.value) - shape) / 2)
            by_mass = extent / 2 - (extent / 2 - t) * math.tanh(m * (extent / 2 - t)) - 3 / m
            slopes = [value / (2 * mean.value), value * by_mass / 2]
            effective[t] = linearised(value, slopes, [mean, mass.mean])
    points = Points(effective)
    found = points.fit(points.within(mass.range), 1, mass.doubts)
    if found.fit and mass.fit:  # the mass has taken one degree of freedom
        found.fit["degrees_of_freedom"] = mass.fit["degrees_of_freedom"]
        found.fit["p_value"] = None if mass.fit["p_value"] is None else found.fit["p_value"]
    return found


def chiral_limit(masses: list[Findings], given: Range | None) -> Findings | None:
    """GMOR's condensate at zero mass, from a straight line through those of one measurement."""
    usable = {f.labels["mu"]: f for f in masses if "condensate_gmor" in f.estimates}
    if len(mus := sorted(usable)) < 2:
        return None
    points = Points({mu: usable[mu].estimates["condensate_gmor"].mean for mu in mus})
    if len(places := points.within(given) if given else np.arange(len(mus))[:GMOR_MASSES]) < 2:
        raise InputError(f"the range of GMOR must hold at least two of the masses {mus}")
    doubts = [d for i in places for d in usable[mus[i]].estimates["condensate_gmor"].doubts]
    doubts += ["two masses cannot test a straight line"] * (len(places) == 2)
    limit = points.fit(places, 3, doubts, degree=1)
    limit.doubts += ["the chiral limit is not positive"] * int(limit.mean.value <= 0)
    return Findings(masses[0].measurement, estimates={"condensate_gmor": limit})
