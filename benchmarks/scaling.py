"""Time per site and application of Q, and peak memory, on a small and a large gauge file.

    python benchmarks/scaling.py SMALL_FILE LARGE_FILE [OPTIONS for the large one...]

Also this core's ceilings: a BLAS matrix product's flop rate, and the bandwidth of a long sum.
"""

import math
import sys
import timeit

import numpy as np
from measure import header, row, run


def ceilings():
    header("ceiling", "value")
    for dtype in np.float64, np.float32:
        matrix = np.ones((1500, 1500), dtype)
        seconds = min(timeit.repeat(lambda m=matrix: m @ m, number=1, repeat=5))
        row(f"matrix product, {dtype.__name__}: GFlop/s", 2 * 1500**3 / seconds / 1e9)
    vector = np.ones(2**25)
    seconds = min(timeit.repeat(lambda: vector @ vector, number=1, repeat=5))
    row("reading memory: GB/s", vector.nbytes / seconds / 1e9)


if __name__ == "__main__":
    small, large, *options = sys.argv[1:]
    header("lattice", "modes", "Q", "set-up s", "solve s", "ns a site and Q", "KB a site")
    for arguments in [small], [large, *options]:
        report = run("solve", "-gauge_file", *arguments)
        sites, steps = math.prod(report["lattice_dims"]), report["wilson_applications"]
        times = report["setup_seconds"], report["solve_seconds"]
        cost, memory = 1e9 * times[1] / (sites * steps), report["peak_memory_bytes"] / sites / 1e3
        row(report["lattice_dims"], report["sign_deflate"], steps, *times, cost, memory)
    ceilings()
