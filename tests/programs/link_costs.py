"""On two ranks: the seconds of a reduction and of a stencil step, and a solve's counts of both."""

import json
import statistics
import sys
import time

import petsc_overlap as po
from petsc_overlap.runtime.ranks import as_comm, total
from petsc_overlap.timing.stencil import stencil_task

comm = as_comm()


def seconds(task):
    """The mean over a series, in which one rank may run ahead of the other."""
    times = []
    for _ in range(5):
        comm.barrier()
        start = time.perf_counter()
        for _ in range(40):
            task()
        times.append((time.perf_counter() - start) / 40)
    return statistics.median(times)


figures = {"reduction": seconds(lambda: total(comm, 1.0))}
for name, extent in ("small halo", 4), ("large halo", 12):
    lattice = po.Lattice((extent,) * 4)
    q = po.wilson_mat(po.GaugeField(lattice)).getPythonContext()
    figures[name] = seconds(stencil_task(q, "single", 1))
gauge = po.read_gauge(sys.argv[1])[0]
solver = po.OverlapSolver(po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic")))
solution = solver.solve(po.make_source(gauge.lattice))
figures["solve, for each Q"] = solution.solve_seconds / solution.wilson_applications
if comm.rank == 0:
    print(json.dumps(figures))
