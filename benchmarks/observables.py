"""The mode number, the condensate and three-point functions, each beside its plain alternative.

    python benchmarks/observables.py LIGHT [density] [condensate] [three_point]

The kernel is that of light.py. Times are those of whole processes on one core, with nothing stored.
"""

import math
import sys

from light import KERNEL
from measure import header, row, run

THRESHOLD, MU = 0.5, 0.01
PLAIN = "-overlap_modes", 0, "-loops_cheap_rtol", 0
PLAIN_VECTORS = 8


def report(command, *options):
    return run(command, "-gauge_file", sys.argv[1], *KERNEL, *options)


def density():
    """The noise in a count n has the variance n at most, which gives the number of vectors."""
    first = report("density", "-density_thresholds", THRESHOLD, "-noise_vectors", 2)
    vectors = max(math.ceil(1 / (0.03**2 * first["mode_number"][0])), 2)
    ours = report("density", "-density_thresholds", THRESHOLD, "-noise_vectors", vectors)
    count, error = ours["mode_number"][0], ours["mode_number_error"][0]
    row(f"the mode number from {vectors} vectors", count, error, ours["wall_seconds"])
    modes = report("modes", "-overlap_modes", math.ceil((count + error) / 2) + 2)
    below = [c for m, c in zip(modes["moduli"], modes["chiralities"], strict=True) if m < THRESHOLD]
    name = f"modes: {len(modes['moduli'])} up to {modes['moduli'][-1]:.3f}"
    row(name, sum(1 if chirality else 2 for chirality in below), 0, modes["wall_seconds"])


def condensate():
    """The plain method's variance is taken from the low modes, since few vectors would misjudge it.

    It needs no dilution, so a vector of its takes one solve, where a vector here takes two.
    """
    many = report("loops", "-overlap_mu", MU, "-noise_vectors", 24)
    mean, error = (many["masses"][0][key] for key in ("condensate", "condensate_error"))
    vectors = max(math.ceil(24 * (error / (0.01 * mean)) ** 2), 2)
    ours = report("loops", "-overlap_mu", MU, "-noise_vectors", vectors)
    found = ours["masses"][0]["condensate"]
    row(
        f"the condensate from {vectors} vectors",
        found,
        error * (24 / vectors) ** 0.5,
        ours["wall_seconds"],
    )

    modes = report("modes", "-overlap_modes", many["overlap_modes"], "-overlap_modes_tol", 1e-4)
    volume, variance = math.prod(many["lattice_dims"]), 24 * error**2
    for modulus, chirality in zip(modes["moduli"], modes["chiralities"], strict=True):
        x = modulus**2 / 4
        variance += (1 if chirality else 2) * (
            MU * (1 - x) / (MU**2 + (1 - MU**2) * x) / volume
        ) ** 2
    few, more = (
        report("loops", "-overlap_mu", MU, *PLAIN, "-noise_vectors", n * PLAIN_VECTORS // 2)
        for n in (1, 2)
    )
    each = (more["wall_seconds"] - few["wall_seconds"]) / PLAIN_VECTORS
    solves = math.ceil(variance / (0.01 * mean) ** 2)
    seconds = few["wall_seconds"] + (solves - PLAIN_VECTORS) * each
    row(f"plain Z4 noise, extrapolated to {solves} solves", mean, 0.01 * mean, seconds)


def three_point():
    smeared = "-overlap_mu", MU, "-source_smear_width", 3, "-sink_smear_width", 3
    alone = report("propagator", *smeared)["wall_seconds"]
    both = report("propagator", *smeared, "-three_point_sink_time", 5)["wall_seconds"]
    row("a propagator", "", "", alone)
    row("its three-point functions, beyond that", "", "", both - alone)


if __name__ == "__main__":
    header("task", "result", "standard error", "seconds")
    for task in density, condensate, three_point:
        if task.__name__ in sys.argv[2:] or not sys.argv[2:]:
            task()
