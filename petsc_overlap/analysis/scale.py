"""The scale t0 from the mean Wilson flow, and quantities in MeV."""

import math
from dataclasses import dataclass

import numpy as np

from petsc_overlap.analysis.estimates import (
    Estimate,
    Findings,
    covering_error,
    fluctuates,
    linearised,
)
from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.gluonic.flow import SCALE_LEVEL
from petsc_overlap.runtime.averages import pyerrors, with_error
from petsc_overlap.runtime.results import Report

SQRT_T0_FM = 0.14474  # the average of FLAG 2024 for 2 + 1 flavours
HBAR_C = 197.3269804  # MeV fm


def flow_scale(measurement: Measurement, sqrt_t0_fm: float) -> Findings | None:
    """The root of the mean of t^2 E, which is not the mean of each field's root."""
    from scipy.interpolate import CubicSpline

    path = ("flow",) if isinstance(measurement.first.get("flow"), dict) else ()
    if not {"time", "energy"} <= (flow := measurement.column(path)[0]).keys():
        return None
    if flow.get("smearing"):
        measurement.remark("the flow of smeared links does not set the scale")
        return None
    times, energy = (measurement.samples(*path, key).real for key in ("time", "energy"))
    if np.ptp(times, axis=0).any() or not np.isfinite(energy).all():
        measurement.remark("the fields were not all flowed to the same times")
        return None
    times, samples = times[0], times**2 * energy
    found = Findings(measurement, {"time": times}, data={"t_squared_energy": samples})
    curve = CubicSpline(times, samples.mean(axis=0)) if len(times) > 2 else None
    if curve is None or not len(roots := curve.solve(SCALE_LEVEL, extrapolate=False)):
        measurement.remark(
            f"the mean t^2 E does not reach {SCALE_LEVEL} by the flow time {times[-1]:g}, so the "
            "scale is not set"
        )
        return found
    at_root = measurement.mean(CubicSpline(times, samples, axis=1)(roots[0]))
    t0 = linearised(roots[0], [-1 / curve(roots[0], 1)], [at_root])
    is_squeezed = math.sqrt(8 * t0.value) > min(measurement.dims) / 2
    doubts = ["the flow's radius sqrt(8 t0) exceeds half the lattice"] * is_squeezed
    found.estimates["t0"] = Estimate(t0, 0, doubts)
    found.estimates["lattice_spacing_fm"] = Estimate(sqrt_t0_fm / np.sqrt(t0), 0, list(doubts))
    return found


def _unit(measurement: Measurement) -> int:
    return int(np.diff(measurement.numbers).min())


@dataclass(frozen=True)
class Scale:
    """The lattice spacing in fm, and the measurement that has it."""

    spacing: Estimate
    measurement: Measurement

    def in_mev(self, findings: Findings) -> Report:
        """A quantity of dimension n is given by its n-th root, as the field quotes it."""
        spacing, own = self.spacing.mean, findings.measurement
        converted: Report = {}
        has_errors = own.has_errors and self.measurement.has_errors
        if has_errors and _unit(own) != _unit(self.measurement):
            # On the finer grid of numbers, pyerrors would lose the other's autocorrelation.
            spacing = pyerrors().cov_Obs(spacing.value, spacing.dvalue**2, "scale")
        for name, estimate in findings.estimates.items():
            if (n := estimate.dimension) == 1 or (n and estimate.mean.value > 0):
                root = estimate.mean if n == 1 else estimate.mean ** (1 / n)
                mev = with_error(HBAR_C * root / spacing)
                is_known = has_errors and fluctuates(estimate.mean)
                converted |= {
                    name: mev.value,
                    f"{name}_error": covering_error(mev) if is_known else None,
                }
        return converted
