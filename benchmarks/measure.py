"""What the benchmark scripts share: timed runs, rounds beside other codes, and Markdown tables."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(command, *options, ranks=1):
    """The command's report, with `wall_seconds` for the whole process added."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.json"
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        line = [*launcher, sys.executable, "-m", "petsc_overlap", command, *map(str, options)]
        start = time.perf_counter()
        subprocess.run([*line, "-report_file", path], check=True, stdout=subprocess.DEVNULL)
        return json.loads(path.read_text()) | {"wall_seconds": time.perf_counter() - start}


def printed_numbers(shell_command):
    return [float(word) for word in subprocess.check_output(shell_command, shell=True).split()]


def row(*cells):
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def tabulate_rounds(description, one_round):
    """Repeat `one_round(gauge_file, peers)`, and print the median and range of its figures."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("gauge_file")
    parser.add_argument("--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    rounds = [one_round(arguments.gauge_file, arguments.peer) for _ in range(arguments.rounds)]
    header("figure", "median", "least", "most")
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        row(name, statistics.median(values), min(values), max(values))
