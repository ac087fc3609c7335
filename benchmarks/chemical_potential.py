"""sign(Q) b to 1e-8 at a chemical potential of 0.3 by each method, and a solve beside one at zero.

The field is taken with kappa 0.2 and a periodic boundary, and b is a point source. Times of a
product leave out packing the links, and those with the set-up include the polynomial and any modes.
A peer's command prints its seconds for one product and for its set-up.
"""

import os
import time

from measure import one_core, printed_numbers, run, tabulate_rounds

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from petsc4py import PETSc

import petsc_overlap as po

POTENTIAL, TOLERANCE = 0.3, 1e-8
OURS = {"default": {}, "degree 15": {"degree": 15}, "degree 1": {"degree": 1}}
RESTARTS = 20, 30, 40, 60


def timed(q, b, exact, **keywords):
    """The seconds of the set-up and of a product, its applications of Q, and its error."""
    sign, counter = po.sign_mat(q, tol=TOLERANCE, **keywords), q.getPythonContext()
    start = time.perf_counter()
    sign * (0 * b)
    ready, before, y = time.perf_counter(), counter.applications, sign * b
    seconds = time.perf_counter() - ready
    return {
        "s": seconds,
        "s with set-up": seconds + ready - start,
        "Q": counter.applications - before,
        "error": (y - exact).norm(),
    }


def one_round(gauge_file, peers, release):
    one_core()
    gauge = po.read_gauge(gauge_file)[0]
    q, b = po.wilson_mat(gauge, chemical_potential=POTENTIAL), po.make_source(gauge.lattice)
    exact = po.sign_mat(q, tol=1e-12) * b
    found = {name: timed(q, b, exact, **keywords) for name, keywords in OURS.items()}
    found["8 modes projected"] = timed(q, b, exact, deflate=8)
    for restart in RESTARTS:
        PETSc.Options()["baseline_sign_mfn_ncv"] = restart
        found[f"MFN, restart {restart}"] = timed(q, b, exact, prefix="baseline_")
    for name, line in peers:
        product, set_up = printed_numbers(line)
        found[name] = {"s": product, "s with set-up": product + set_up}
    figures = {f"{name}: {key}": each[key] for name, each in found.items() for key in each}
    for name in list(found)[len(OURS) + 1 :]:
        figures[f"speed-up over {name}"] = found[name]["s"] / found["default"]["s with set-up"]
    solves = [
        run("solve", "-gauge_file", gauge_file, "-wilson_chemical_potential", c)
        for c in (0, POTENTIAL)
    ]
    for key in "wall_seconds", "wilson_applications":
        figures[f"a solve: {key}"] = solves[1][key]
        figures[f"a solve: {key} / those at zero"] = solves[1][key] / solves[0][key]
    return figures


if __name__ == "__main__":
    tabulate_rounds(__doc__, one_round, rounds=3)
