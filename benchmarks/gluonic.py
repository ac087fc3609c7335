"""Work on the links in units of one application of Q in double precision, and the nucleon's share.

    python benchmarks/gluonic.py [GAUGE_FILE]

Without a file it takes a briefly heated 16^4 field. The contraction is timed on the field, and
set beside twelve times one solve at mu 0.1.
"""

import statistics
import sys
import time

import numpy as np
from measure import header, row

import petsc_overlap as po
from petsc_overlap.contractions.nucleon import nucleon_sums
from petsc_overlap.gluonic.heatbath import HeatBath
from petsc_overlap.timing.stencil import stencil_task

ROUNDS, CALLS = 3, 100


def seconds(task, calls=1):
    start = time.perf_counter()
    for _ in range(calls):
        task()
    return (time.perf_counter() - start) / calls


if __name__ == "__main__":
    if sys.argv[1:]:
        gauge = po.read_gauge(sys.argv[1])[0]
    else:
        gauge = po.generate_gauge(po.Lattice((16,) * 4), sweeps=6)
    q = stencil_task(po.wilson_mat(gauge).getPythonContext(), "double", 1)
    bath = HeatBath(po.GaugeField.of(gauge.lattice, gauge.links), 6.0, 2)
    tasks = {
        kind: (lambda kind=kind: po.smear_links(gauge, kind), 1)
        for kind in ("ape", "hyp", "nhyp", "hex")
    }
    tasks["a flow step, with its measurements"] = lambda: po.wilson_flow(gauge, 0.08), 4
    tasks["a heat-bath sweep, with 3 overrelaxations"] = bath.sweep, 1
    header("one step of", "seconds", "applications of Q")
    for name, (task, steps) in tasks.items():
        rounds = [(seconds(task) / steps, seconds(q, CALLS)) for _ in range(ROUNDS)]
        ratio = statistics.median(own / unit for own, unit in rounds)
        row(name, statistics.median(own for own, _ in rounds), round(ratio))

    sign = po.sign_mat(po.wilson_mat(po.smear_links(gauge, "hex").gauge, bc="antiperiodic"))
    solution = po.OverlapSolver(sign, po.rho_from_mu(0.1)).solve(po.make_source(gauge.lattice))
    quark, origin = np.tile(solution.x.array.view(complex), (12, 1)), (0, 0, 0, 0)
    own = seconds(lambda: nucleon_sums(gauge.lattice, origin, [(0, 0, 0)], origin, quark))
    header("nucleon: s", "12 solves: s", "share in %")
    row(own, 12 * solution.solve_seconds, 100 * own / (12 * solution.solve_seconds))
