"""What the benchmark scripts share: one timed run of a command, and a Markdown table."""

import json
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


def row(*cells):
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
