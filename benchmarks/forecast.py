"""The forecasts of `bench` beside real runs on one field, which check the model in costs/.

    python benchmarks/forecast.py GAUGE_FILE [RANKS [CASE...]]

The kernel is that of light.py. Each forecast is made twice: with the field, and without it.
Nothing is fitted here. A ratio far from 1 says that an estimated constant needs adjusting.
"""

import sys

from light import KERNEL, MUS
from measure import header, row, run

CASES = {
    "heavy": ("solve", "-overlap_mu", 0.03),
    "light": ("solve", "-overlap_mu", 0.003),
    "propagator": ("propagator", "-overlap_mu", 0.003),
    "masses": ("propagator", "-overlap_mu", MUS),
    "modes": ("modes", "-overlap_modes", 24),
}

if __name__ == "__main__":
    field, ranks = ["-gauge_file", sys.argv[1], *KERNEL], int(sys.argv[2]) if sys.argv[2:] else 1
    header(
        "case", "seconds", "forecast / real", "without the field", "MB a rank", "ratio", "without"
    )
    for name in sys.argv[3:] or CASES:
        command, *options = CASES[name]
        real = run(command, *field, *options, ranks=ranks)
        unknown = ["-bench_forecast", ",".join(map(str, real["lattice_dims"])), "-bench_sign", 0]
        forecasts = [run("bench", *given, *options, ranks=ranks) for given in (field, unknown)]
        seconds, size = real["wall_seconds"], real["peak_memory_bytes"] / ranks
        times, sizes = (
            [each["forecast"][f"{command}_{key}"] / value for each in forecasts]
            for key, value in (("seconds", seconds), ("bytes", size))
        )
        row(name, seconds, *times, size / 1e6, *sizes)
