"""An analysis in the files of other statistical tools."""

from pathlib import Path

import numpy as np

from petsc_overlap.analysis.estimates import Findings
from petsc_overlap.analysis.result import Analysis
from petsc_overlap.formats.output import whole_file
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.runtime.averages import pyerrors
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.results import plain

KIND, VERSION = "petsc-overlap analysis", 1
TAGGED = ("hadron", "mu", "sink_mu", "spectator_mu", "sink_time", "channel", "threshold")


def require_pyerrors_name(path: PathLike) -> None:
    if not str(as_path(path)).endswith((".json", ".json.gz")):
        raise InputError(f"{path}: pyerrors reads only names that end in .json or .json.gz")


def write_pyerrors(analysis: Analysis, path: PathLike) -> None:
    """For `pyerrors.input.json.load_json_dict`."""
    require_pyerrors_name(path)
    if not any(found.measurement.has_errors for found in analysis._findings):
        raise InputError(f"{path}: with fewer than five fields, there is nothing for pyerrors")
    # It would take an empty list for one of Obs.
    content = {k: v for k, v in analysis.observables.items() if not isinstance(v, list) or v}
    description = {"kind": KIND, "format_version": VERSION, "warnings": analysis.warnings}
    with whole_file(MPI.COMM_SELF, path) as temporary:
        pyerrors().input.json.dump_dict_to_json(
            content,
            str(temporary),
            description | plain(analysis.settings),
            gz=Path(path).suffix == ".gz",
        )


def _tag(findings: Findings, name: str) -> str:
    labels = {key: findings.labels[key] for key in TAGGED if key in findings.labels}
    parts = [v if isinstance(v, str) else f"{k}={v:.10g}" for k, v in labels.items()]
    return "/".join([findings.measurement.name, *parts, name])


def write_gvar(analysis: Analysis, path: PathLike) -> None:
    """For `gvar.dataset.Dataset`: a line for each sample, with its tag and its numbers."""
    used = {f.measurement.name: f.measurement.numbers.tolist() for f in analysis._findings}
    if len(set(map(tuple, used.values()))) > 1:
        warn(
            MPI.COMM_SELF,
            f"{path}: the measurements have different configurations, and gvar pairs samples by "
            "their place; average each measurement by itself",
        )
    lines = [f"# {KIND}, format version {VERSION}"]
    lines += [f"# configurations of {name}: {' '.join(map(str, used[name]))}" for name in used]
    tables = {_tag(f, name): data for f in analysis._findings for name, data in f.data.items()}
    for tag, samples in tables.items():
        lines += [" ".join([tag, *map(repr, np.atleast_1d(row).tolist())]) for row in samples]
    with whole_file(MPI.COMM_SELF, path) as temporary:
        temporary.write_text("\n".join(lines) + "\n")
