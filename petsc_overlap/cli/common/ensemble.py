"""Any measuring command, run on each field of an ensemble."""

import hashlib
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from petsc_overlap.cli.common import field, outputs, source
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.ensembles.measuring import Configuration, measure_ensemble
from petsc_overlap.ensembles.results import listed
from petsc_overlap.formats.output import require_writable
from petsc_overlap.lattice.sources import NOISY_KINDS
from petsc_overlap.reports.text import rows
from petsc_overlap.runtime import options
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import (
    PATH,
    Kind,
    Option,
    count,
    overriding,
    refuse_together,
    refuse_without,
)
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import Report
from petsc_overlap.solvers import method

FILES = Option(
    "gauge_files",
    Kind("PATTERN[,...]", "a pattern of file names", PATH.parse),
    "Do this for each gauge file that matches, such as 'conf.*', or for each field in "
    "the folder of a chain. The name of any other file must then hold {number}.",
)
FOLDER = Option("ensemble_folder", PATH, "The folder that holds the results of all gauge files.")
NAME = Option(
    "ensemble_name",
    options.NAME,
    "The name of these results in that folder.",
    default_text="that of the command",
)
GROUPS = Option(
    "ensemble_groups", count(1), "The number of groups of ranks that work on different fields.", 1
)
OPTIONS = FILES, FOLDER, NAME, GROUPS
PLACEHOLDER = "{number}"
# A result is verified, so it is the same whichever way it was reached.
OF_THE_JOB = {
    *(option.name for option in (*field.LINK_OPTIONS, *method.METHOD_OPTIONS)),
    *("wilson_simd", "sign_deflate", "sign_max_it", "gauge_fix_max_it", "gauge_output_format"),
    *("propagator_method", "propagator_columns", "propagator_groups"),
} - {o.name for o in (method.SYSTEM, method.RTOL, method.ATOL, method.MODES, method.MODES_TOL)}


def over_ensembles(command: Command) -> Command:
    return replace(command, options=(*command.options, *OPTIONS), run=partial(_run, command))


def _paths(command: Command) -> list[Option]:
    return [option for option in command.options if option.kind is PATH and option.given()]


def _identity(command: Command, call: Call) -> dict[str, Any]:
    """Defaults are left out, so that the options of a later release change nothing."""
    changed = {
        f"-{option.name}": option.get()
        for option in command.options
        if option.name not in OF_THE_JOB and option.kind is not PATH and option.given()
        if option.get() != option.default or option == source.POSITION
    }
    if source.FILE in _paths(command) and PLACEHOLDER not in (path := source.FILE.get()):
        digest = on_root(call.comm, lambda: hashlib.sha256(Path(path).read_bytes()).hexdigest())
        changed[f"-{source.FILE.name}"] = f"that of the checksum {digest[:16]}"
    elif source.FILE in _paths(command):
        changed[f"-{source.FILE.name}"] = "one for each field"
    return {"command": command.name} | changed


def _own_source(command: Command, configuration: Configuration) -> dict[str, str]:
    if source.TYPE not in command.options or source.FILE.given():
        return {}
    kind, site, own = source.TYPE.get(), configuration.position, {}
    if not source.POSITION.given() and kind != "random":
        site = site if kind in ("point", "z3grid") else (0, 0, 0, site[3])
        own[source.POSITION.name] = ",".join(map(str, site))
    if not source.SEED.given() and kind in NOISY_KINDS:
        own[source.SEED.name] = str(configuration.seed)
    return own


def _measure(command: Command, call: Call, configuration: Configuration) -> Report:
    number, comm = str(configuration.number), configuration.gauge.lattice.comm
    own: dict[str, str | None] = {field.FILE.name: configuration.path}
    for option in _paths(command):
        is_of_the_run = option == outputs.REPORT_FILE and PLACEHOLDER not in option.get()
        own[option.name] = None if is_of_the_run else option.get().replace(PLACEHOLDER, number)
    given = replace(call.given, values=dict(call.given.values))
    given.values.pop(FILES.name, None)  # every report would repeat the whole list
    with overriding(own | _own_source(command, configuration)):
        failure = command.run(one := Call(command.name, comm, given, is_quiet=True))
    if failure:
        return {"converged": False, "reason": failure}
    replace(one, is_quiet=False).print(f"configuration {number}: {configuration.path} is measured")
    return one.reports[-1]


def _run(command: Command, call: Call) -> str | None:
    refuse_without(FILES, FOLDER, NAME, GROUPS)
    if not FILES.given():
        return command.run(call)
    refuse_without(FOLDER, FILES)
    refuse_together(FILES, field.FILE, field.TYPE, field.BETA, field.SEED, field.SWEEPS)
    for option in _paths(command):
        if PLACEHOLDER not in option.get() and option not in (outputs.REPORT_FILE, source.FILE):
            raise InputError(
                f"each field needs its own -{option.name}; put {PLACEHOLDER} into that name"
            )
    summary, files = outputs.REPORT_FILE.get(), FILES.get()
    if summary := None if summary and PLACEHOLDER in summary else summary:
        require_writable(call.comm, summary, call.given.files)
    run = measure_ensemble(
        partial(_measure, command, call),
        on_root(call.comm, lambda: [files] if os.path.lexists(files) else files.split(",")),
        FOLDER.get(),
        name=NAME.get() or command.name,
        options=_identity(command, call),
        groups=GROUPS.get(),
        comm=call.comm,
        reading=field.reading(),
    )
    for option in (o for o in _paths(command) if PLACEHOLDER in o.get()):
        _review_files(call, option, run.stored)
    with overriding({outputs.REPORT_FILE.name: summary, outputs.PLOT_FILE.name: None}):
        outputs.publish(call, run.report(), outputs.record(call), _text, None)
    return f"these configurations are left out: {listed(run.left_out)}" if run.left_out else None


def _review_files(call: Call, option: Option, numbers: list[int]) -> None:
    paths = {number: option.get().replace(PLACEHOLDER, str(number)) for number in numbers}
    if lacking := on_root(call.comm, lambda: [n for n in paths if not os.path.exists(paths[n])]):
        cause = "since their fields were measured before"
        warn(call.comm, f"the configurations {listed(lacking)} have no -{option.name}, {cause}")


def _text(report: Report) -> str:
    counts = {
        "measured now": report["measured"],
        "done before": report["stored"],
        "with other jobs": report["elsewhere"],
        "left out": report["left_out"],
    }
    place = Path(report["ensemble_folder"], report["ensemble_name"])
    return rows({"results": str(place)} | {name: str(len(c)) for name, c in counts.items() if c})
