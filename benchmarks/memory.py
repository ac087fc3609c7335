"""The memory model of petsc_overlap.costs beside the peak of real runs on one field.

    python benchmarks/memory.py GAUGE_FILE

The kernel is that of light.py. The figures are spinor fields of double precision, beyond the
memory of a process that has only started. Modes of either operator are turned off.
"""

import math
import sys

from measure import header, row, run

from petsc_overlap import rho_from_mu
from petsc_overlap.costs import memory

OPTIONS = ["-wilson_mass", -1.4, "-lattice_bc", "antiperiodic", "-overlap_modes", 0]
RUNS = [("solve", [0.1]), ("solve", [0.01]), ("propagator", [0.1]), ("propagator", [0.1, 0.2])]

if __name__ == "__main__":
    header("command", "mu", "measured", "model")
    for command, mus in RUNS:
        masses = ["-overlap_mu", ",".join(map(str, mus)), "-sign_deflate", 0]
        report = run(command, "-gauge_file", sys.argv[1], *OPTIONS, *masses)
        sites, rho = math.prod(report["lattice_dims"]), rho_from_mu(min(mus))
        peak = (report["peak_memory_bytes"] - memory.PROCESS_BYTES) / memory.SPINOR_BYTES / sites
        if command == "solve":
            model = memory.solve_spinors(sites, rho)
        else:
            model = memory.propagator_spinors(sites, rho, len(mus))
        row(command, mus, peak, model + memory.recycling_spinors(report["overlap_recycle"]))
