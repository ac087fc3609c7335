"""The time and the peak memory of each stage of a light solve, as JSON: stages.py FIELD OUTPUT."""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

import petsc_overlap as po
from petsc_overlap.runtime.memory import return_freed_memory
from petsc_overlap.runtime.ranks import as_comm

comm, stages = as_comm(), {}


def peak_bytes():
    """Summed over the ranks, since the last call."""
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    return comm.allreduce(1024 * int(peak[1]))


def stage(name, work):
    peak_bytes()
    start, result = time.perf_counter(), work()
    stages[name] = {"seconds": time.perf_counter() - start, "bytes": peak_bytes() - empty}
    if comm.rank == 0:
        print(name, stages[name], file=sys.stderr, flush=True)
    return result


po.show_progress()
po.generate_gauge(po.Lattice((4, 4, 4, 4)), "unit")
empty = peak_bytes()
gauge = stage("reading the field", lambda: po.read_gauge(sys.argv[1])[0])
lattice = gauge.lattice
stage("a heat-bath sweep", lambda: po.generate_gauge(lattice, beta=5.85, sweeps=1).plaquette())
stage("a stout step", lambda: po.stout_smear(gauge, 0.125, 1).plaquette())
q = po.wilson_mat(gauge, po.kappa_from_wilson_mass(-1.4), bc="antiperiodic")
solver = po.OverlapSolver(po.sign_mat(q), po.rho_from_mu(0.01))
stage("kernel modes", solver.set_up)
searching = q.getPythonContext().applications
solution = stage("solve", lambda: solver.solve(po.make_source(lattice)))
with tempfile.TemporaryDirectory() as folder:
    path = Path(comm.bcast(folder)) / "x.npy"
    stage("writing the solution", lambda: po.write_spinor(path, lattice, solution.x))
if comm.rank == 0:
    modes = solver.sign.set_up().modes.values.tolist()
    facts = {"stages": stages, "sites": lattice.volume, "set_up_applications": searching}
    Path(sys.argv[2]).write_text(json.dumps(solution.report() | facts | {"kernel_modes": modes}))
