"""The topological susceptibility, and the condensate from the mode number."""

import math

import numpy as np

from petsc_overlap.analysis.estimates import (
    LEAST_INDEPENDENT,
    SHORT_CHAIN,
    Estimate,
    Findings,
    independent_fields,
)
from petsc_overlap.analysis.measurement import Measurement
from petsc_overlap.ensembles.results import listed

LEAST_NONZERO = 10  # fields with an index; a count of rarer events has a skewed error
LARGEST_EIGENVALUE = 0.2  # in lattice units, which is 400 MeV at a spacing of 0.1 fm


def susceptibility(measurement: Measurement) -> Findings | None:
    if "index" not in measurement.first:
        return None
    index = measurement.samples("index").real
    if index.ndim > 1 or (index % 1 > 0).any():
        measurement.remark("its index is no whole number, and its noise would bias the square")
        return None
    if (unknown := np.isnan(index)).any():  # to leave those fields out would bias the rest
        which = listed(measurement.numbers[unknown])
        measurement.remark(f"it gives no susceptibility, since the index is unknown on {which}")
        return None
    mean, doubts = measurement.mean(index), []
    if not np.ptp(index):
        doubts.append(
            f"the index is {index[0]:.0f} on every field, as at fixed or frozen topology, so its "
            "square does not measure the susceptibility"
        )
    elif measurement.has_errors:
        if independent_fields(mean) < LEAST_INDEPENDENT:
            doubts.append(SHORT_CHAIN)
        if abs(mean.value) > 3 * mean.dvalue:
            doubts.append("the mean index is not zero, so topology is poorly sampled")
        if np.count_nonzero(index) < LEAST_NONZERO:
            doubts.append(f"fewer than {LEAST_NONZERO} fields have a nonzero index")
    found = Estimate(measurement.mean(index**2 / math.prod(measurement.dims)), 4, doubts)
    return Findings(measurement, {}, {"topological_susceptibility": found}, {"index": index})


def mode_numbers(measurement: Measurement) -> list[Findings]:
    """Banks and Casher's nu = 2 V Sigma Lambda / pi, between each threshold and the one before."""
    if not {"mode_number", "thresholds"} <= measurement.first.keys():
        return []
    thresholds, places = np.unique(measurement.first["thresholds"], return_index=True)
    counts = measurement.samples("mode_number").real.reshape(len(measurement.numbers), -1)
    if counts.shape[1] < len(places) or not np.isfinite(counts).all():
        measurement.remark("the mode number is undefined on some fields")
        return []
    eigenvalues = measurement.mass_unit * thresholds / np.sqrt(4 - thresholds**2)
    slopes = np.diff(counts[:, places], prepend=0) / np.diff(eigenvalues, prepend=0)
    slopes *= math.pi / (2 * math.prod(measurement.dims))
    found = []
    for i, (threshold, eigenvalue) in enumerate(zip(thresholds, eigenvalues, strict=True)):
        doubts = ["a count from zero includes the zero modes"] * (len(places) == 1)
        if eigenvalue > LARGEST_EIGENVALUE:
            doubts.append(
                f"the Banks-Casher relation needs eigenvalues below about {LARGEST_EIGENVALUE}; "
                "lower -density_thresholds"
            )
        count = counts[:, places[i]]
        estimates = {
            "mode_number": Estimate(measurement.mean(count)),
            "condensate_mode_number": Estimate(measurement.mean(slopes[:, i]), 3, doubts),
        }
        labels = {"threshold": threshold, "eigenvalue": eigenvalue}
        found.append(Findings(measurement, labels, estimates, {"mode_number": count}))
    return found


def lowest_slope(counts: list[Findings]) -> Findings | None:
    """Between the two lowest thresholds, where the zero modes drop out."""
    if not counts:
        return None
    chosen, name = counts[:2][-1], "condensate_mode_number"
    return Findings(chosen.measurement, estimates={name: chosen.estimates[name]})
