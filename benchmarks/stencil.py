"""The stencil on an 8^4 gauge file and on random 16^4 links, in turns with other codes.

A peer's command gets the extent as its last argument, and prints its GFlop/s in double and in
single precision, at 1320 flop a site. A shared core changes its speed within seconds, so ours is
timed just before and just after each other code.
"""

from functools import cache

from measure import one_core, printed_numbers, run, tabulate_rounds

import petsc_overlap as po
from petsc_overlap.stencil.stencil import FLOPS_PER_SITE
from petsc_overlap.timing.stencil import PRECISIONS, median_seconds, stencil_task

COMPARED = "double", "single"


@cache
def timer(gauge_file, extent):
    """A function that gives our GFlop/s, by precision and columns a pass."""
    if extent == 8:
        gauge, widths = po.read_gauge(gauge_file)[0], [1]
    else:
        gauge, widths = po.generate_gauge(po.Lattice([extent] * 4), "random"), [1, 4]
    q = po.wilson_mat(gauge).getPythonContext()
    tasks = {(name, n): stencil_task(q, name, n) for name in COMPARED for n in widths}

    def rates():
        seconds = median_seconds(q.comm, tasks, 1.0)
        return {key: FLOPS_PER_SITE * extent**4 * key[1] / seconds[key] / 1e9 for key in tasks}

    return rates


@cache
def clover_timer(extent):
    """A function that gives the time of a clover application over that of a Wilson one."""
    gauge = po.generate_gauge(po.Lattice([extent] * 4), "random")
    kernels = [po.wilson_mat(gauge, csw=csw).getPythonContext() for csw in (0, 1)]
    tasks = {(name, q.csw): stencil_task(q, name, 1) for name in PRECISIONS for q in kernels}

    def ratios():
        seconds = median_seconds(gauge.lattice.comm, tasks, 1.0)
        return {name: seconds[name, 1] / seconds[name, 0] for name in PRECISIONS}

    return ratios


def released_rates(release, extent):
    field = "-lattice_dims", ",".join([str(extent)] * 4), "-gauge_type", "random"
    report = run("bench", *field, checkout=release)
    return [report[f"wilson_gflops_{precision}"] for precision in COMPARED]


def one_round(gauge_file, peers, release):
    figures = {}
    for extent in 8, 16:
        ratios = clover_timer(extent)()
        figures |= {f"{extent}^4, {p}: clover's time over Wilson's": r for p, r in ratios.items()}
        rates = timer(gauge_file, extent)
        before = rates()
        figures |= {f"{extent}^4, {p}, {n} a pass: GFlop/s": r for (p, n), r in before.items()}
        for peer, command in peers + [("the release", None)] * bool(release):
            if command:
                theirs = printed_numbers(f"{command} {extent}")
            else:
                theirs = released_rates(release, extent)
            after = rates()
            for precision, n in after:
                ours = (before[precision, n] + after[precision, n]) / 2
                name = f"{extent}^4, {precision}, {n} a pass: x {peer}"
                figures[name] = ours / theirs[COMPARED.index(precision)]
            before = after
    return figures


if __name__ == "__main__":
    one_core()
    tabulate_rounds(__doc__, one_round, rounds=9)
