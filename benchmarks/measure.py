"""What the benchmark scripts share: timed runs, rounds beside other codes, and Markdown tables."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def one_core():
    """Cores of a shared machine differ in speed, so all that is compared runs on the same one."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-1:])


def run(command, *options, ranks=1, checkout=None, pinned=True):
    """The command's report, with `wall_seconds` for the whole process added.

    `checkout` is another version, with its kernel built in place.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.json"
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        line = [*launcher, sys.executable, "-m", "petsc_overlap", command, *map(str, options)]
        start = time.perf_counter()
        subprocess.run(
            [*line, "-report_file", path],
            check=True,
            stdout=subprocess.DEVNULL,
            cwd=checkout,
            preexec_fn=one_core if pinned and ranks == 1 else None,
        )
        return json.loads(path.read_text()) | {"wall_seconds": time.perf_counter() - start}


def printed_numbers(shell_command):
    printed = subprocess.check_output(shell_command, shell=True, preexec_fn=one_core)
    return [float(word) for word in printed.split()]


def row(*cells):
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def tabulate_rounds(description, one_round, rounds=5):
    """Repeat `one_round(gauge_file, peers, release)`, and print each figure's median and range."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("gauge_file", type=os.path.abspath)
    parser.add_argument("--release", metavar="CHECKOUT", help="an older version to time too")
    parser.add_argument("--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"))
    parser.add_argument("--rounds", type=int, default=rounds)
    arguments = parser.parse_args()
    given = arguments.gauge_file, arguments.peer, arguments.release
    rounds = [one_round(*given) for _ in range(arguments.rounds)]
    header("figure", "median", "least", "most")
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        row(name, statistics.median(values), min(values), max(values))
