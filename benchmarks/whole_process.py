"""The stencil, a cold solve and a propagator on one gauge file, in turns with another code.

    python benchmarks/whole_process.py GAUGE_FILE [--peer COMMAND] [--rounds N]

The peer's command prints lines of a name and a number: `solve_seconds` for one source, and its
stencil's `gflops_double_8`, `gflops_single_8`, `gflops_double_16` and `gflops_single_16`.
Ratios are taken within each round. The table gives their median and range.
"""

import argparse
import statistics
import subprocess

from measure import header, row, run


def one_round(arguments):
    field, figures = ["-gauge_file", arguments.gauge_file], {}
    large = ["-lattice_dims", "16,16,16,16", "-gauge_type", "random"]
    benches = {8: run("bench", *field), 16: run("bench", *large)}
    peer = {}
    if arguments.peer:
        words = subprocess.check_output(arguments.peer, shell=True, text=True).split()
        peer = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    for extent, bench in benches.items():
        for precision in "double", "single":
            name, ours = f"stencil, {extent}^4, {precision}", bench[f"wilson_gflops_{precision}"]
            figures[f"{name}: GFlop/s"] = ours
            figures[f"{name}: x CSR"] = bench[f"csr_ratio_{precision}"]
            if peer:
                figures[f"{name}: x peer"] = ours / peer[f"gflops_{precision}_{extent}"]
    figures["sign function: share outside the stencil"] = benches[8]["sign_share_outside_stencil"]
    cold, one = (run(command, *field)["wall_seconds"] for command in ("solve", "propagator"))
    two = run("propagator", *field, ranks=2)["wall_seconds"]
    figures |= {"cold solve: s": cold, "propagator: s": one, "propagator, 2 ranks: x 1": one / two}
    figures["cold solve: CSR products"] = cold / benches[8]["csr_seconds"]
    figures["propagator: CSR products"] = one / benches[8]["csr_seconds"]
    if peer:
        figures["cold solve: x peer"] = peer["solve_seconds"] / cold
        figures["propagator: x 12 of the peer"] = 12 * peer["solve_seconds"] / one
    return figures | {f"peer: {name}": value for name, value in peer.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gauge_file")
    parser.add_argument("--peer")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rounds = [one_round(arguments) for _ in range(arguments.rounds)]
    header("figure", "median", "least", "most")
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        row(name, statistics.median(values), min(values), max(values))
