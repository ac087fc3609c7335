"""Light quarks on a smeared field with zero modes: its low modes, deflated solves, eight masses.

The field is taken with -wilson_mass -1.4 and an antiperiodic boundary. Times are those of whole
processes on one core, unless they say otherwise.
"""

import tempfile

from measure import run, tabulate_rounds

MUS = "0.003,0.005,0.008,0.013,0.02,0.035,0.06,0.1"


def one_round(gauge_file, peers, release):
    def report(command, *options, **how):
        kernel = ["-gauge_file", gauge_file, "-wilson_mass", -1.4, "-lattice_bc", "antiperiodic"]
        return run(command, *kernel, *options, **how)

    def seconds(*words, **how):
        return report(*words, **how)["wall_seconds"]

    with tempfile.TemporaryDirectory() as folder:
        stored = ["-overlap_modes_file", f"{folder}/modes.h5"]
        modes = report("modes", "-overlap_modes", 24, *stored)
        solves = {mu: report("solve", "-overlap_mu", mu, *stored) for mu in (0.001, 0.03)}
        lightest, eight = (seconds("propagator", "-overlap_mu", mu, *stored) for mu in (0.003, MUS))
    cold = seconds("propagator", "-overlap_mu", MUS)
    one, two = (seconds("solve", "-overlap_mu", 0.03, ranks=ranks) for ranks in (1, 2))
    light = seconds("solve", "-overlap_mu", 0.003)
    figures = {
        "24 modes: s": modes["wall_seconds"],
        "24 modes: Q": modes["wilson_applications"],
        **{f"solve at mu {mu}, stored: Q": solves[mu]["wilson_applications"] for mu in solves},
        "propagator at mu 0.003, stored: s": lightest,
        "eight masses, stored: x that": eight / lightest,
        "eight masses, nothing stored: s": cold,
        "solve at mu 0.003, nothing stored: s": light,
        "solve at mu 0.03, nothing stored: s": one,
        "the same on 2 ranks: x 1 rank": one / two,
    }
    if release:
        old = {mu: seconds("solve", "-overlap_mu", mu, checkout=release) for mu in (0.003, 0.03)}
        figures["24 modes: in the release's solves at mu 0.003"] = (
            modes["wall_seconds"] / old[0.003]
        )
        figures["solve at mu 0.003: x the release"] = old[0.003] / light
        figures["solve at mu 0.03: x the release"] = old[0.03] / one
        apart = ["-overlap_mu", MUS, "-propagator_method", "separate"]
        figures["eight masses: x the release"] = (
            seconds("propagator", *apart, checkout=release) / cold
        )
    return figures


if __name__ == "__main__":
    tabulate_rounds(__doc__, one_round, rounds=1)
