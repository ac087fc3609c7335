"""A field beside its tiling to twice the extents: time, memory and files, for each site.

    mpiexec -n 2 python benchmarks/volume.py tile SMALL_FILE FOLDER
    python benchmarks/volume.py solve SMALL_FILE FOLDER

The first step writes the tiled field, after a random gauge rotation, and times the files. The
second solves on both, on two ranks, with the kernel of light.py at mu 0.03.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
from measure import header, row, run

import petsc_overlap as po

OPTIONS = ["-wilson_mass", -1.4, "-lattice_bc", "antiperiodic", "-overlap_mu", 0.03]


def tiled(small_file):
    from mpi4py import MPI

    small = po.read_gauge(small_file, comm=MPI.COMM_SELF)[0]
    dims = small.lattice.dims
    lattice = po.Lattice([2 * extent for extent in dims])
    whole = po.Lattice(lattice.dims, MPI.COMM_SELF)
    rotation = po.generate_gauge(whole, "random").links[:, 0].copy()
    here, gauge = lattice.coordinates(), po.GaugeField(lattice)
    original = np.ravel_multi_index(here, dims, mode="wrap", order="F")
    with gauge.edit() as links:
        for mu, step in enumerate(np.eye(4, dtype=int)):
            ahead = np.ravel_multi_index(here + step[:, None], whole.dims, mode="wrap", order="F")
            behind = rotation[ahead].conj().swapaxes(1, 2)
            links[:, mu] = rotation[lattice.global_sites] @ small.links[original, mu] @ behind
    return gauge


def file_times(gauge, path):
    """Nanoseconds a site to write and read the field, and then a solution."""
    lattice, solution = gauge.lattice, path.with_suffix(".npy")
    spinor, times = po.make_source(lattice, "random"), []
    for task in (
        lambda: po.write_gauge(gauge, path),
        lambda: po.read_gauge(path),
        lambda: po.write_spinor(solution, lattice, spinor),
        lambda: po.read_spinor(solution, lattice),
    ):
        start = time.perf_counter()
        task()
        times.append(round(1e9 * (time.perf_counter() - start) / lattice.volume))
    return times


if __name__ == "__main__":
    step, small_file, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    if step == "tile":
        fields = {"small": po.read_gauge(small_file)[0], "large": tiled(small_file)}
        times = {name: file_times(fields[name], folder / f"{name}.nersc") for name in fields}
        if fields["small"].lattice.comm.rank == 0:
            header("ns a site", "write field", "read field", "write solution", "read solution")
            for name in times:
                row(name, *times[name])
    else:
        header("lattice", "modes", "Q", "set-up s", "solve s", "ns a site and Q", "KB a site")
        for path in small_file, folder / "large.nersc":
            report = run("solve", "-gauge_file", path, *OPTIONS, ranks=2)
            sites, steps = math.prod(report["lattice_dims"]), report["wilson_applications"]
            times = report["setup_seconds"], report["solve_seconds"]
            cost, memory = 1e9 * times[1] / (sites * steps), report["peak_memory_bytes"] / sites
            row(report["lattice_dims"], report["sign_deflate"], steps, *times, cost, memory / 1e3)
