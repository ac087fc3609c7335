"""The time of a force of two overlap flavours on a gauge file, with its set-up.

python benchmarks/dynamics.py FILE --mass -1.4 --bc antiperiodic --mu 0.03 0.01

A peer's command gets the mass in place of {mu}, and prints its seconds as its last word.
"""

import argparse
import resource
import shlex
import subprocess
import time

import petsc_overlap as po
from petsc_overlap.actions.action import gaussian_momenta, move_links, spinor_noise

TUNED = {"overlap_relax": True, "overlap_mixed_precision": True}  # as the default method has them


def force_seconds(gauge, quarks, rounds):
    """Each force is on a new field, a small step from the last, so it repeats the whole set-up."""
    gauge, times = gauge.copy(), []
    quarks.refresh(gauge, spinor_noise(gauge.lattice, ("benchmark",)))
    for turn in range(rounds):
        move_links(gauge, gaussian_momenta(gauge.lattice, ("benchmark", turn)), 0.002)
        started = time.perf_counter()
        quarks.force(gauge)
        times.append(time.perf_counter() - started)
    return min(times)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--mass", type=float, default=-1.5)
parser.add_argument("--bc", default="periodic")
parser.add_argument("--mu", type=float, nargs="+", default=[0.03])
parser.add_argument("--methods", nargs="+", default=["fast"], help="such as fast cg_squared")
parser.add_argument("--rounds", type=int, default=2)
parser.add_argument("--peer", metavar="COMMAND")
given = parser.parse_args()
field = po.read_gauge(given.file)[0]
for mu in given.mu:
    row = {}
    for method in given.methods:
        how = {} if method == "fast" else {"method": method, "options": TUNED}
        flavours = po.OverlapQuarks(po.WilsonKernel(given.mass, given.bc), (mu, mu), None, **how)
        row[method] = force_seconds(field, flavours, given.rounds)
    if given.peer:
        words = shlex.split(given.peer.format(mu=mu))
        row["peer"] = float(subprocess.check_output(words, text=True).split()[-1])
    if field.lattice.comm.rank == 0:
        print(f"mu {mu:g}:", ", ".join(f"{name} {value:.2f} s" for name, value in row.items()))
peak = field.lattice.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
if field.lattice.comm.rank == 0:
    print(f"peak memory {peak / field.lattice.volume:.0f} KB a site")
