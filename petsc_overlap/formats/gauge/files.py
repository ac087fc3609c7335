"""The one reader and the one writer of gauge files."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petsc_overlap.formats.gauge import ildg_writer, nersc, npy, openqcd
from petsc_overlap.formats.gauge.detect import READERS, read_headers
from petsc_overlap.formats.links.header import WARNING, Header, checked_dims
from petsc_overlap.formats.links.survey import NEGATED, TIME, normalise, require_finite, survey
from petsc_overlap.formats.links.verdicts import agrees, noise_level, seam
from petsc_overlap.formats.source import PathLike, naming
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.runtime.errors import InputError, require_choice
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm, as_comm, on_root

WRITERS = {"nersc": nersc, "ildg": ildg_writer, "openqcd": openqcd, "npy": npy}
READ_FORMATS = tuple(READERS)
WRITE_FORMATS = tuple(WRITERS)

VERDICTS = {True: "verified", False: "mismatch", None: "absent"}
CHECKS = ("checksum", "plaquette", "link_trace", "unitarity", "extents")
Failures = list[tuple[str, str]]  # each with its check


@dataclass(frozen=True)
class GaugeInfo:
    """What a file held. The three measurements are of the links as stored.

    `checksum` and `header_plaquette` are "verified", "absent", or "mismatch" if that was ignored.
    `boundary_sign` says that the antiperiodic sign in time was found in the links and taken out.
    """

    format: str
    precision: int
    plaquette: float
    link_trace: float
    unitarity_defect: float
    checksum: str
    header_plaquette: str
    boundary_sign: bool
    notes: tuple[str, ...]


def generated_info(gauge: GaugeField) -> GaugeInfo:
    """The same facts of a field that came from no file."""
    measured = gauge.plaquette(), gauge.link_trace(), gauge.unitarity_defect()
    return GaugeInfo("generated", 64, *measured, "absent", "absent", False, ())


def _load(
    path: PathLike, header: Header, lattice: Lattice
) -> tuple[GaugeField, GaugeInfo, Failures]:
    """The field, what is known of it, and the checks that it fails."""
    gauge = GaugeField(lattice)
    with gauge.edit() as stored:
        checksum = header.load(path, lattice, stored)
    found = survey(gauge)
    plaquette, link_trace = gauge.plaquette(), gauge.link_trace()
    digits = 32 if found.rough_share > 0.5 else header.precision
    notes, averages = list(header.notes), Failures()
    for name, stated, measured in (
        ("plaquette", header.plaquette, plaquette),
        ("link trace", header.link_trace, link_trace),
    ):
        if stated and not agrees(name, stated, measured, digits, notes):
            cause = f"{name} mismatch (header {stated.value:.12g}, links {measured:.12g})"
            averages.append((name.replace(" ", "_"), cause))
    failures = [("checksum", "checksum mismatch")] if checksum is False else []
    failures += [("unitarity", cause) for cause in found.failures(header.precision)] + averages
    if not header.states_dims and (flaw := seam(gauge)):
        failures.append(("extents", f"{flaw}; give the right -lattice_dims"))
    info = GaugeInfo(
        format=header.format,
        precision=header.precision,
        plaquette=plaquette,
        link_trace=link_trace,
        unitarity_defect=found.defect,
        checksum=VERDICTS[checksum],
        header_plaquette=VERDICTS[not averages if header.plaquette or averages else None],
        boundary_sign=found.boundary(NEGATED, TIME) is not None,
        notes=(*notes, *normalise(gauge, found)),
    )
    return gauge, info, failures


def _load_fitting(
    path: PathLike, headers: list[Header], comm: Comm, rank_grid: Sequence[int] | None
) -> tuple[GaugeField, GaugeInfo, Failures]:
    """Read the file in the first way that gives its header's plaquette, or else the likeliest."""
    if rank_grid is not None and len(rank_grid) == 4:
        headers = [h for h in headers if not np.mod(h.dims, rank_grid).any()] or headers
    if len(headers) == 1:
        return _load(path, headers[0], Lattice(headers[0].dims, comm, rank_grid))
    likelihoods = []
    for header in headers:
        gauge, info, failures = _load_fitting(path, [header], comm, rank_grid)
        # A free field has its plaquette in either order, so that proves nothing.
        if info.header_plaquette == "verified" and info.link_trace != 1:
            return gauge, info, failures
        del gauge  # two fields at once would double the memory
        # Slight damage leaves the plaquette close. The wrong order makes it small.
        close = header.plaquette is not None and abs(header.plaquette.value - info.plaquette) < 1e-4
        likelihoods.append((close, info.plaquette, header.format in WRITERS))
    best = headers[likelihoods.index(max(likelihoods))]
    other = next(header for header in headers if header is not best)
    plaquettes = [likelihood[1] for likelihood in likelihoods]
    if np.ptp(plaquettes) > noise_level(6 * math.prod(best.dims)):
        note = f"The format {best.format} was told from {other.format} by the plaquette."
    else:
        if best.format == npy.DIRECTION_FIRST:  # chance must not turn our own files around
            best, other = other, best
        note = (
            f"{WARNING}the format {best.format} ({format_dims(best.dims)}) is a guess, and it may "
            f"be {other.format} ({format_dims(other.dims)}); -gauge_format decides."
        )
    return _load_fitting(path, [replace(best, notes=(*best.notes, note))], comm, rank_grid)


def read_gauge(
    path: PathLike,
    *,
    format: str | None = None,
    dims: Sequence[int] | None = None,
    comm: Any = None,
    rank_grid: Sequence[int] | None = None,
    ignore_checks: bool | Collection[str] = False,
) -> tuple[GaugeField, GaugeInfo]:
    """Read and verify a gauge file in any of READ_FORMATS, gzipped or not. Collective.

    `dims` (x, y, z, t) serve a file that states none, and must agree with one that does.
    `ignore_checks` turns a wrong checksum or plaquette, or links outside SU(3), into notes. It
    may name single checks: checksum, plaquette, link_trace, unitarity or extents.
    """
    comm = as_comm(comm)
    name = None if format is None else format.lower()
    if name is not None:
        require_choice("-gauge_format", name, READ_FORMATS)
    waived = _waived(ignore_checks)
    given = None if dims is None else checked_dims(tuple(dims))
    with naming(path), np.errstate(all="ignore"):  # damaged numbers are reported, not warned of
        headers = on_root(comm, lambda: read_headers(path, name, given))
        gauge, info, failures = _load_fitting(path, headers, comm, rank_grid)
        if fatal := [failure for failure in failures if failure[0] not in waived][:2]:
            checks, causes = dict.fromkeys(f[0] for f in fatal), ", ".join(f[1] for f in fatal)
            raise InputError(f"{causes}; -gauge_ignore_checks {','.join(checks)} reads it anyway")
    notes = (*(f"A failed check was ignored: {cause}." for _, cause in failures), *info.notes)
    for note in notes:
        if note.startswith(WARNING):
            warn(comm, f"{path}: {note.removeprefix(WARNING)}")
        else:
            notice(comm, f"note: {note}")
    return gauge, replace(info, notes=notes)


def _waived(choice: bool | Collection[str]) -> Collection[str]:
    if not isinstance(choice, Collection):
        return CHECKS if choice else ()
    names = [choice] if isinstance(choice, str) else choice
    for name in names:
        require_choice("a check to ignore", name, CHECKS)
    return names


def write_gauge(gauge: GaugeField, path: PathLike, format: str = "nersc") -> None:
    """Write the links in double precision, in one of WRITE_FORMATS. Collective."""
    require_choice("-gauge_output_format", format.lower(), WRITE_FORMATS)
    with naming(path):
        require_finite(gauge)
    WRITERS[format.lower()].write(gauge, path)
    if "nhyp" in (gauge.smearing or ""):
        advice = "read it with -gauge_ignore_checks unitarity"
        warn(gauge.lattice.comm, f"{path}: nHYP links are in U(3), not SU(3); {advice}")
