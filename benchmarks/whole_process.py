"""A cold solve and a propagator on one gauge file, as whole processes, in turns with other codes.

A peer's command prints its seconds for one source. Ratios are taken within each round. Two
separate runs at once show what the machine gives a second rank, before any communication.
"""

from concurrent.futures import ThreadPoolExecutor

from measure import printed_numbers, run, tabulate_rounds


def one_round(gauge_file, peers, release):
    def seconds(command, **how):
        return run(command, "-gauge_file", gauge_file, **how)["wall_seconds"]

    cold = seconds("solve")
    theirs = {peer: printed_numbers(command)[0] for peer, command in peers}
    alone, shared = (run("propagator", "-gauge_file", gauge_file, ranks=n) for n in (1, 2))
    one, two = alone["wall_seconds"], shared["wall_seconds"]
    with ThreadPoolExecutor(2) as pool:
        separate = max(pool.map(lambda _: seconds("propagator", pinned=False), range(2)))
    figures = {
        "cold solve: s": cold,
        "propagator: s": one,
        "propagator, 2 ranks: x 1 rank": one / two,
        "the same, after the set-up": alone["solve_seconds"] / shared["solve_seconds"],
        "two separate propagators at once: x in turn": 2 * one / separate,
    }
    if release:
        figures["cold solve: x the release"] = seconds("solve", checkout=release) / cold
        figures["propagator: x the release"] = seconds("propagator", checkout=release) / one
    for peer, one_source in theirs.items():
        figures[f"{peer}, one source: s"] = one_source
        figures[f"cold solve: x {peer}"] = one_source / cold
        figures[f"propagator: x 12 sources of {peer}"] = 12 * one_source / one
    return figures


if __name__ == "__main__":
    tabulate_rounds(__doc__, one_round)
