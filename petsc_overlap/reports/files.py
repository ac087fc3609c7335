"""A report as a JSON file, and as a picture."""

import json
from collections.abc import Callable
from typing import Any

from petsc_overlap.formats.output import whole_file
from petsc_overlap.formats.source import PathLike
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.results import Report

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
Draw = Callable[[Any, Report], None]  # fills a Matplotlib figure


def write_json(comm: Comm, path: PathLike, report: Report) -> None:
    with whole_file(comm, path) as temporary:
        if comm.rank == 0:
            temporary.write_text(json.dumps(report, indent=1) + "\n")


def write_plot(comm: Comm, path: PathLike, report: Report, draw: Draw) -> None:
    with whole_file(comm, path) as temporary:
        if comm.rank == 0:
            from matplotlib.figure import Figure

            figure = Figure(layout="constrained")
            draw(figure, report)
            figure.savefig(temporary, dpi=150)
