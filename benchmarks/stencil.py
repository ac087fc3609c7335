"""The stencil on an 8^4 gauge file and on random 16^4 links, in turns with other codes.

A peer's command gets the extent as its last argument, and prints its GFlop/s in double and in
single precision, at 1320 flop a site. Ratios are taken within each round.
"""

from measure import printed_numbers, run, tabulate_rounds


def one_round(gauge_file, peers, release):
    large = ["-lattice_dims", "16,16,16,16", "-gauge_type", "random"]
    figures = {}
    for extent, field in (8, ["-gauge_file", gauge_file]), (16, large):
        bench = run("bench", *field)
        theirs = {peer: printed_numbers(f"{command} {extent}") for peer, command in peers}
        wide = run("bench", *field, "-bench_columns", 4) if extent == 16 else None
        old = run("bench", *field, checkout=release) if release else None
        figures[f"{extent}^4, half: GFlop/s"] = bench["wilson_gflops_half"]
        figures[f"{extent}^4, CSR: ms"] = 1e3 * bench["csr_seconds"]
        if extent == 8:
            figures["8^4, sign: share outside the stencil"] = bench["sign_share_outside_stencil"]
        for place, precision in enumerate(("double", "single")):
            name, ours = f"{extent}^4, {precision}", bench[f"wilson_gflops_{precision}"]
            figures[f"{name}: GFlop/s"] = ours
            figures[f"{name}: x CSR"] = bench[f"csr_ratio_{precision}"]
            for peer, rates in theirs.items():
                figures[f"{name}: x {peer}"] = ours / rates[place]
                if wide:
                    four = wide[f"wilson_gflops_{precision}"]
                    figures[f"{name}, four columns: x {peer}"] = four / rates[place]
            if old:
                figures[f"{name}: x the release"] = ours / old[f"wilson_gflops_{precision}"]
    return figures


if __name__ == "__main__":
    tabulate_rounds(__doc__, one_round)
