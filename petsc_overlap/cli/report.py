"""What a command tells people and programs: the summary, the JSON report and the plot."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap import __version__
from petsc_overlap.cli import field, problem, source
from petsc_overlap.cli.command import GIVEN
from petsc_overlap.formats.output import require_writable, whole_file
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.memory import peak_memory
from petsc_overlap.runtime.options import PATH, Option
from petsc_overlap.runtime.options_file import files_read
from petsc_overlap.runtime.ranks import Comm

FORMAT_VERSION = 1
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
REPORT_FILE = Option("report_file", PATH, "the results as JSON")
PLOT_FILE = Option("plot_file", PATH, f"the results as a picture: {', '.join(PLOT_SUFFIXES)}")

Report = dict[str, Any]


def require_outputs(comm: Comm, *own: Option) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    inputs = [o.get() for o in (field.FILE, source.FILE, problem.MODES_FILE) if o.given()]
    inputs += files_read
    taken = {os.path.realpath(problem.MODES_FILE.get() or os.devnull): problem.MODES_FILE}
    for option in (*own, REPORT_FILE, PLOT_FILE):
        if option.given():
            require_writable(comm, option.get(), inputs)
            target = os.path.realpath(option.get())
            if taken.setdefault(target, option) != option and target != os.devnull:
                raise InputError(f"-{taken[target].name} and -{option.name} name the same file")
    if PLOT_FILE.given() and Path(PLOT_FILE.get()).suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"-plot_file must end in one of {', '.join(PLOT_SUFFIXES)}")


def new_report(comm: Comm, command: str, *parts: Mapping[str, Any]) -> Report:
    report = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "petsc_overlap_version": __version__,
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "ranks": comm.size,
        "peak_memory_bytes": peak_memory(comm),
        "options": GIVEN,
    }
    for part in parts:
        report |= part
    return plain(report)


def plain(value: Any) -> Any:
    """`value` in JSON's own types. A complex number is [re, im], and NaN is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def publish(comm: Comm, report: Report, draw: Callable[[Any, Report], None] | None = None) -> None:
    """Write the report and the plot, if they were asked for. `draw` fills a Matplotlib figure."""
    if REPORT_FILE.given():
        with whole_file(comm, REPORT_FILE.get()) as path:
            if comm.rank == 0:
                path.write_text(json.dumps(report, indent=1) + "\n")
    if draw and PLOT_FILE.given():
        with whole_file(comm, PLOT_FILE.get()) as path:
            if comm.rank == 0:
                from matplotlib.figure import Figure

                figure = Figure(layout="constrained")
                draw(figure, report)
                figure.savefig(path, dpi=150)


def print_rows(comm: Comm, rows: Mapping[str, str]) -> None:
    if comm.rank == 0:
        print("\n".join(f"{label:<15}{text}" for label, text in rows.items()), flush=True)


def print_table(comm: Comm, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """The first column to the left, the others to the right."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    if comm.rank == 0:
        print("", *lines, sep="\n", flush=True)


def sign_summary(settings: Mapping[str, Any]) -> str:
    low, high = settings["sign_interval"]
    return (
        f"{settings['sign_poles']} poles on [{low:.3g}, {high:.3g}], "
        f"{settings['sign_deflate']} low modes projected"
    )
