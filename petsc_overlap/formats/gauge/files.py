"""The one reader and the one writer of gauge files."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petsc_overlap.formats.gauge import ildg_writer, nersc, npy, openqcd
from petsc_overlap.formats.gauge.detect import READERS, read_headers, wrong_extents
from petsc_overlap.formats.links.arranging import Request, load_arranged
from petsc_overlap.formats.links.header import WARNING, Header, checked_dims
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.links.order_search import DECISIVE_IMPROVEMENT
from petsc_overlap.formats.links.survey import NEGATED, TIME, normalise, require_finite, survey
from petsc_overlap.formats.links.verdicts import (
    agrees,
    has_seam,
    hirep_plaquettes,
    is_misarranged,
    is_ordered,
    noise_level,
)
from petsc_overlap.formats.source import PathLike, as_path, naming
from petsc_overlap.formats.suffixes import suggested_formats
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_choice
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import as_comm, on_root

WRITERS = {"nersc": nersc, "ildg": ildg_writer, "openqcd": openqcd, "npy": npy}
FORMATS_BY_TITLE = {"NERSC": "nersc", "ILDG": "ildg", "openQCD": "openqcd", "NumPy": "npy"}
READ_FORMATS = tuple(READERS)
WRITE_FORMATS = tuple(WRITERS)

VERDICTS = {True: "verified", False: "mismatch", None: "absent"}
CHECKS = ("checksum", "plaquette", "link_trace", "unitarity", "extents")
Failures = list[tuple[str, str]]  # each with its check


@dataclass(frozen=True)
class GaugeInfo:
    """What a gauge file held and how its checks went, as `read_gauge` returns it.

    The three measurements are those of the links as they were stored.

    Attributes
    ----------
    format : str
        The format of the file.
    precision : int
        The number of bits in each real number.
    plaquette : float
        The mean of Re tr U_P / 3.
    link_trace : float
        The mean of Re tr U / 3.
    unitarity_defect : float
        The largest modulus of an entry of U U^H - 1.
    checksum : str
        "verified", "absent", or "mismatch" if a failed check was ignored.
    header_plaquette : str
        The same three outcomes, for the plaquette in the header.
    boundary_sign : bool
        Whether the antiperiodic sign in time was found in the links and taken out.
    notes : tuple of str
        Remarks on what was found or changed in reading.
    order : str or None
        The order in which the links were read, or None for the format's own.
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
    order: str | None = None


def generated_info(gauge: GaugeField) -> GaugeInfo:
    """The same facts of a field that came from no file."""
    measured = gauge.plaquette(), gauge.link_trace(), gauge.unitarity_defect()
    return GaugeInfo("generated", 64, *measured, "absent", "absent", False, ())


@dataclass(frozen=True)
class Reading:
    """A field, what is known of it, and the checks that it fails."""

    gauge: GaugeField
    info: GaugeInfo
    failures: Failures
    undamaged: bool
    plaquette_holds: bool
    misfit: float


def _compare_averages(
    header: Header, gauge: GaugeField, measured: Sequence[float], digits: int, notes: list[str]
) -> Failures:
    """`measured` holds the plaquette and the link trace."""
    failures = Failures()
    stated_averages = {"plaquette": header.plaquette, "link trace": header.link_trace}
    for (name, stated), value in zip(stated_averages.items(), measured, strict=True):
        if not stated or agrees(name, stated, value, digits, notes):
            continue
        weighted = hirep_plaquettes(gauge) if header.hirep_weights else {}
        if fitting := [key for key in weighted if agrees(name, stated, weighted[key], digits, [])]:
            notes.append(f"The header's plaquette has HiRep's weights for {fitting[0]}.")
        else:
            cause = f"{name} mismatch (header {stated.value:.12g}, links {value:.12g})"
            failures.append((name.replace(" ", "_"), cause))
    return failures


def _load(header: Header, request: Request) -> Reading:
    gauge, checksum, arrangement = load_arranged(header, request)
    found = survey(gauge)
    plaquette, link_trace = gauge.plaquette(), gauge.link_trace()
    digits = 32 if found.imprecise_share > 0.5 else header.precision
    notes = [*header.notes, *arrangement.notes]
    averages = _compare_averages(header, gauge, (plaquette, link_trace), digits, notes)
    failures = [("checksum", "checksum mismatch")] if checksum is False else []
    failures += [("unitarity", cause) for cause in found.failures(header.precision)] + averages
    if not header.states_dims and (arrangement.other_extents or has_seam(gauge)):
        flaw = f"the plaquettes show that the extents are not {format_dims(gauge.lattice.dims)}"
        remedy = arrangement.other_extents or "the right -lattice_dims"
        failures.append(("extents", f"{flaw}; give {remedy}"))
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
        order=str(arrangement.order) if arrangement.order else None,
    )
    holds = header.plaquette is not None and "plaquette" not in dict(averages)
    return Reading(gauge, info, failures, found.is_undamaged(), holds, arrangement.misfit)


def _load_fitting(headers: list[Header], request: Request) -> Reading:
    """Read the file in the first way that gives its header's plaquette, or else the likeliest."""
    rank_grid = request.rank_grid
    if rank_grid is not None and len(rank_grid) == 4:
        headers = [h for h in headers if not np.mod(h.dims, rank_grid).any()] or headers
    if len(headers) == 1:
        return _load(headers[0], request)
    likelihoods, misfits, reordered = [], [], []
    for header in headers:
        reading = _load(header, replace(request, rank_grid=None) if header.order else request)
        info = reading.info
        # A free field has its plaquette in either order, so that proves nothing.
        if info.header_plaquette == "verified" and info.link_trace != 1:
            return reading
        misfits.append(reading.misfit)
        del reading  # two fields at once would double the memory
        # Slight damage leaves the plaquette close. The wrong order makes it small.
        close = header.plaquette is not None and abs(header.plaquette.value - info.plaquette) < 1e-4
        likelihoods.append((close, info.plaquette, header.format in WRITERS))
        reordered.append(info.order is not None)
    smoothest = int(np.argmin(np.nan_to_num(misfits, nan=np.inf)))
    if reordered[smoothest]:
        return _load(headers[smoothest], request)
    best = headers[likelihoods.index(max(likelihoods))]
    other = next(header for header in headers if header is not best)
    plaquettes = [likelihood[1] for likelihood in likelihoods]
    if (
        decisive := np.ptp(misfits) > DECISIVE_IMPROVEMENT
    ):  # in Landau gauge, the plaquette may not tell
        best, other = headers[smoothest], headers[1 - smoothest]
    distinct = np.ptp(plaquettes) > noise_level(6 * math.prod(best.dims))
    if decisive or distinct:
        evidence = "plaquette" if distinct else "gauge condition"
        note = f"The format {best.format} was told from {other.format} by the {evidence}."
    else:
        if best.format == npy.DIRECTION_FIRST:  # chance must not turn our own files around
            best, other = other, best
        note = (
            f"{WARNING}the format {best.format} ({format_dims(best.dims)}) is a guess, and it may "
            f"be {other.format} ({format_dims(other.dims)}); -gauge_format decides."
        )
    return _load(replace(best, notes=(*best.notes, note)), request)


def _is_sound(reading: Reading) -> bool:
    """Whether the links can be trusted in spite of the checks that they fail. Collective."""
    failed = {check for check, _ in reading.failures}
    if not reading.undamaged or "extents" in failed or {"checksum", "plaquette"} <= failed:
        return False
    if reading.plaquette_holds:
        return True
    vouched_for = failed == {"checksum"} or is_ordered(reading.gauge)
    return vouched_for and not is_misarranged(reading.gauge)


def _refusal(reading: Reading, fatal: Failures) -> InputError:
    causes = ", ".join(cause for _, cause in fatal[:2])
    checks = dict.fromkeys(check for check, _ in fatal)
    if _is_sound(reading):
        return InputError(f"{causes}; -gauge_ignore_checks {','.join(checks)} reads it anyway")
    if "extents" in checks:
        return InputError(causes)
    order = f" in the order {reading.info.order}" if reading.info.order else ""
    return InputError(f"{causes}; it may be damaged, or not {reading.info.format}{order}")


@checked
def read_gauge(
    path: PathLike,
    *,
    format: str | None = None,
    dims: Sequence[int] | None = None,
    comm: Any = None,
    rank_grid: Sequence[int] | None = None,
    ignore_checks: bool | Collection[str] = False,
    order: str | None = None,
) -> tuple[GaugeField, GaugeInfo]:
    """Read and verify a gauge file, gzipped or not.

    The call is collective.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    format : str, optional
        One of "nersc", "ildg", "scidac", "milc", "hirep", "openqcd", "ddalphaamg", "npy",
        "npy_direction_first", "mat", "matrixmarket", "bridge", "bare", "chiqcd". Default: detected
        from the content.
    dims : sequence of four int, optional
        The extents (x, y, z, t). They serve a file that states none, and must agree with one that
        does. Default: those of the file.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The ranks that share the lattice. Default: all.
    rank_grid : sequence of four int, optional
        The number of ranks along x, y, z and t, each of which must divide its extent.
        Default: chosen automatically.
    ignore_checks : bool or collection of str, optional
        Turns failed checks into notes: all of them if True, or those named among "checksum",
        "plaquette", "link_trace", "unitarity" and "extents". Default: False.
    order : str, optional
        The order of a file with no header, such as "txyz,mu=txyz": the axes from the slowest to the
        fastest, and the directions at a site. It may go on with "direction_first", "even_odd" and
        one of "transposed", "adjoint" and "conjugate". Default: the format's own order, or, with a
        warning, one in which the links fit together clearly better.

    Returns
    -------
    gauge : GaugeField
        The links.
    info : GaugeInfo
        What the file held, and the outcome of the checks. If its ``boundary_sign`` is True, build
        the Wilson operator with ``bc="antiperiodic"``.
    """
    comm = as_comm(comm)
    name = None if format is None else format.lower()
    if name is not None:
        require_choice("-gauge_format", name, READ_FORMATS)
    waived = _waived(ignore_checks)
    given = None if dims is None else checked_dims(tuple(dims))
    request = Request(path, comm, rank_grid, given, None if order is None else Order.parse(order))
    with naming(path), np.errstate(all="ignore"):  # damaged numbers are reported, not warned of
        headers = on_root(comm, lambda: read_headers(path, name, given, request.order))
        reading = _load_fitting(headers, request)
        gauge, info, failures = reading.gauge, reading.info, reading.failures
        if given and given != gauge.lattice.dims:
            error = wrong_extents([gauge.lattice.dims], given)
            raise InputError(f"{error}; if its axes are in another order, give -gauge_order")
        if fatal := [failure for failure in failures if failure[0] not in waived]:
            raise _refusal(reading, fatal)
    notes = (*(f"A failed check was ignored: {cause}." for _, cause in failures), *info.notes)
    for note in notes:
        if note.startswith(WARNING):
            warn(comm, f"{path}: {note.removeprefix(WARNING)}")
        else:
            notice(comm, f"{note}")
    return gauge, replace(info, notes=notes)


def _waived(choice: bool | Collection[str]) -> Collection[str]:
    if not isinstance(choice, Collection):
        return CHECKS if choice else ()
    names = [choice] if isinstance(choice, str) else choice
    for name in names:
        require_choice("a check to ignore", name, CHECKS)
    return names


def format_for(path: PathLike) -> str:
    """The format in which a file of this name is written, if none is stated."""
    known = [FORMATS_BY_TITLE.get(title) for title in suggested_formats(as_path(path))]
    return next(filter(None, reversed(known)), "nersc")


@checked
def write_gauge(gauge: GaugeField, path: PathLike, format: str | None = None) -> None:
    """Write the links to a file, in double precision.

    The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    path : str or os.PathLike
        The file to write.
    format : str, optional
        One of "nersc", "ildg", "openqcd", "npy". Default: the format that a suffix of the name
        suggests (.ildg, .lime, .scidac, .openqcd, .oqcd or .npy), or else "nersc".
    """
    format = format_for(path) if format is None else format
    require_choice("-gauge_output_format", format.lower(), WRITE_FORMATS)
    with naming(path):
        require_finite(gauge)
    WRITERS[format.lower()].write(gauge, path)
    if "nhyp" in (gauge.smearing or ""):
        advice = "read it with -gauge_ignore_checks unitarity"
        warn(gauge.lattice.comm, f"{path}: nHYP links are in U(3), not SU(3); {advice}")
