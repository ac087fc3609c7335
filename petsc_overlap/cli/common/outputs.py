"""The files that a command writes: their options, their checks, the report and the plot."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from petsc_overlap.cli.common import field, problem, source
from petsc_overlap.cli.common.command import Call
from petsc_overlap.formats.output import require_writable
from petsc_overlap.reports.files import PLOT_SUFFIXES, Draw, write_json, write_plot
from petsc_overlap.reports.text import problem_text
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import PATH, Option
from petsc_overlap.runtime.results import Report, full_report
from petsc_overlap.solvers.method import MODES_FILE

REPORT_FILE = Option("report_file", PATH, "Write the results and the settings to this JSON file.")
PLOT_FILE = Option(
    "plot_file",
    PATH,
    f"Plot the results in this file, whose name ends in one of {', '.join(PLOT_SUFFIXES)}.",
)


def require_outputs(call: Call, *own: Option) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    kept = [option for option in (problem.MODES_FILE, MODES_FILE) if option.given()]
    inputs = [o.get() for o in (field.FILE, source.FILE, *kept) if o.given()] + call.given.files
    taken: dict[str, Option] = {}
    for option in (*kept, *own, REPORT_FILE, PLOT_FILE):
        if option.given():
            if option not in kept:  # those may be read-only, and are checked when they are opened
                require_writable(call.comm, option.get(), inputs)
            target = os.path.realpath(option.get())
            if taken.setdefault(target, option) != option and target != os.devnull:
                raise InputError(f"-{taken[target].name} and -{option.name} name the same file")
    if PLOT_FILE.given() and Path(PLOT_FILE.get()).suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"-plot_file must end in one of {', '.join(PLOT_SUFFIXES)}")


def record(call: Call, *parts: Mapping[str, Any]) -> Report:
    """What only the command knows of a run, for its report and its stored files."""
    return {"options": call.given.values} | {key: part[key] for part in parts for key in part}


def announce(call: Call, kernel: problem.GivenKernel, *parts: Mapping[str, Any]) -> Report:
    """Print the problem before the long work begins, and return its `record`."""
    call.print(problem_text(known := record(call, kernel.settings(), *parts)))
    return known


def publish(
    call: Call, result: Report, known: Report, text: Callable[[Report], str], draw: Draw | None
) -> None:
    """Print the summary, and write the report and the plot if they were asked for."""
    report = full_report(call.comm, call.command, known, result, known)
    call.reports.append(report)
    call.print(text(report))
    if REPORT_FILE.given():
        write_json(call.comm, REPORT_FILE.get(), report)
    if draw and PLOT_FILE.given():
        write_plot(call.comm, PLOT_FILE.get(), report, draw)
