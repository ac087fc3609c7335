"""Work on the links in units of one application of Q in double precision, and the nucleon's share.

    python benchmarks/gluonic.py [GAUGE_FILE]
    python benchmarks/gluonic.py forces [EXTENT]

Without a file it takes a briefly heated 16^4 field. The contraction is timed on the field, and
set beside twelve times one solve at mu 0.1. `forces` times the pieces of molecular dynamics
instead, by default on 8^4.
"""

import statistics
import sys
import time
from functools import partial

import numpy as np
from measure import header, row

import petsc_overlap as po
from petsc_overlap.contractions.nucleon import nucleon_sums
from petsc_overlap.gluonic.action import gauge_action, gauge_gradient
from petsc_overlap.gluonic.heatbath import HeatBath
from petsc_overlap.gluonic.link_maps import HEX, Stout
from petsc_overlap.lattice.su3 import exponential_map
from petsc_overlap.operators.wilson_derivative import wilson_derivative
from petsc_overlap.timing.stencil import stencil_task

ROUNDS, CALLS, PAIRS = 3, 100, 32


def seconds(task, calls=1):
    start = time.perf_counter()
    for _ in range(calls):
        task()
    return (time.perf_counter() - start) / calls


def compare(gauge, tasks):
    """`tasks` has, for each name, a function and the number of steps that it takes."""
    q = stencil_task(po.wilson_mat(gauge).getPythonContext(), "double", 1)
    header("one step of", "seconds", "applications of Q")
    for name, (task, steps) in tasks.items():
        rounds = [(seconds(task) / steps, seconds(q, CALLS)) for _ in range(ROUNDS)]
        ratio = statistics.median(own / unit for own, unit in rounds)
        row(name, statistics.median(own for own, _ in rounds), round(ratio, 1))


def forces(extent=8):
    gauge = po.generate_gauge(po.Lattice((extent,) * 4), "random")
    force, links = gauge_gradient(gauge, 1.0, 0), gauge.links.copy()
    tasks = {"the exponential": (partial(exponential_map, links, force, 0.1), 1)}
    for name, c1 in ("Wilson", 0), ("Iwasaki", -0.331):
        tasks[f"{name}'s action"] = partial(gauge_action, gauge, 2.3, c1), 1
        tasks[f"{name}'s force"] = partial(gauge_gradient, gauge, 2.3, c1), 1
    for name, chosen in ("stout", Stout()), ("HEX", HEX()):
        tasks[name] = partial(chosen.forward, gauge), 1
        tasks[f"{name}, pulled back"] = partial(chosen.forward(gauge).pull_back, force), 1
    spinors = np.full((2, PAIRS, 12 * gauge.lattice.local_volume), 1 + 1j)
    for csw in 0, 1:
        derivative = partial(wilson_derivative, gauge, "antiperiodic", 0.2, csw)
        tasks[f"dQ at c_sw {csw}, one pair"] = partial(derivative, *spinors[:, :1]), 1
        for each in spinors, spinors.astype(np.complex64):
            name = f"dQ at c_sw {csw}, each of {PAIRS} pairs in {each.dtype}"
            tasks[name] = partial(derivative, *each), PAIRS
    compare(gauge, tasks)


if __name__ == "__main__":
    if sys.argv[1:2] == ["forces"]:
        sys.exit(forces(*map(int, sys.argv[2:])))
    if sys.argv[1:]:
        gauge = po.read_gauge(sys.argv[1])[0]
    else:
        gauge = po.generate_gauge(po.Lattice((16,) * 4), sweeps=6)
    bath = HeatBath(po.GaugeField.of(gauge.lattice, gauge.links), 6.0, 2)
    tasks = {
        kind: (lambda kind=kind: po.smear_links(gauge, kind), 1)
        for kind in ("ape", "hyp", "nhyp", "hex")
    }
    tasks["a flow step, with its measurements"] = lambda: po.wilson_flow(gauge, 0.08), 4
    tasks["a heat-bath sweep, with 3 overrelaxations"] = bath.sweep, 1
    compare(gauge, tasks)

    sign = po.sign_mat(po.wilson_mat(po.smear_links(gauge, "hex").gauge, bc="antiperiodic"))
    solution = po.OverlapSolver(sign, po.rho_from_mu(0.1)).solve(po.make_source(gauge.lattice))
    quark, origin = np.tile(solution.x.array.view(complex), (12, 1)), (0, 0, 0, 0)
    own = seconds(lambda: nucleon_sums(gauge.lattice, origin, [(0, 0, 0)], origin, quark))
    header("nucleon: s", "12 solves: s", "share in %")
    row(own, 12 * solution.solve_seconds, 100 * own / (12 * solution.solve_seconds))
