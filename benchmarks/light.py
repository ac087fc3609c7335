"""Light quarks on a smeared field with zero modes: solves, propagators, and stored modes.

The field is taken with -wilson_mass -1.4 and an antiperiodic boundary. Times are those of whole
processes on one core, with nothing stored unless they say so. A peer's command gets mu as its last
argument, and prints its seconds for one source and for its set-up. On more than 12^4 sites the
eight masses and the stored modes are left out.
"""

import math
import tempfile

from measure import printed_numbers, run, tabulate_rounds

KERNEL = "-wilson_mass", -1.4, "-lattice_bc", "antiperiodic"
MUS = "0.003,0.005,0.008,0.013,0.02,0.035,0.06,0.1"
CASES = {
    "solve at mu 0.03": ("solve", 0.03),
    "solve at mu 0.003": ("solve", 0.003),
    "propagator at mu 0.003": ("propagator", 0.003),
    "eight masses": ("propagator", MUS),
}


def with_stored_modes(report):
    with tempfile.TemporaryDirectory() as folder:
        stored = ["-overlap_modes_file", f"{folder}/modes.h5"]
        runs = {"24 modes": report("modes", "-overlap_modes", 24, *stored)}
        for command, mu in ("solve", 0.003), ("propagator", 0.003):
            runs[f"{command} at mu {mu}, stored"] = report(command, "-overlap_mu", mu, *stored)
    figures = {f"{name}: s": each["wall_seconds"] for name, each in runs.items()}
    return figures | {f"{name}: Q": each["wilson_applications"] for name, each in runs.items()}


def one_round(gauge_file, peers, release):
    def report(command, *options, **how):
        return run(command, "-gauge_file", gauge_file, *KERNEL, *options, **how)

    figures, sites = {}, math.prod(run("gauge", "-gauge_file", gauge_file)["lattice_dims"])
    is_small = sites <= 12**4
    for name, (command, mu) in list(CASES.items())[: 3 + is_small]:
        ours = report(command, "-overlap_mu", mu)
        seconds = figures[f"{name}: s"] = ours["wall_seconds"]
        figures[f"{name}: Q"] = ours["wilson_applications"]
        figures[f"{name}: kernel modes"] = ours["sign_deflate"]
        figures[f"{name}: KB a site"] = ours["peak_memory_bytes"] / sites / 1e3
        if release:
            old = report(command, "-overlap_mu", mu, checkout=release)
            figures[f"{name}: x the release"] = old["wall_seconds"] / seconds
        if command == "solve":
            two = report(command, "-overlap_mu", mu, ranks=2)
            figures[f"{name}, 2 ranks: x 1 rank"] = seconds / two["wall_seconds"]
    for peer, line in peers:
        for mu in 0.03, 0.003:
            source, set_up = printed_numbers(f"{line} {mu}")
            for name in [name for name, case in CASES.items() if case[1] == mu]:
                theirs = set_up + source * (12 if CASES[name][0] == "propagator" else 1)
                figures[f"{name}: s of {peer}"] = theirs
                figures[f"{name}: x {peer}"] = theirs / figures[f"{name}: s"]
    return figures | (with_stored_modes(report) if is_small else {})


if __name__ == "__main__":
    tabulate_rounds(__doc__, one_round, rounds=1)
