"""NERSC archive files: a text header of KEY = VALUE lines, then the links."""

import re
from functools import partial

from petsc_overlap.formats.links.averages import exact_link_trace, exact_plaquette
from petsc_overlap.formats.links.binary import SU2_REFUSAL, BinaryLinks, dtype_of_links
from petsc_overlap.formats.links.checksums import NERSC
from petsc_overlap.formats.links.header import (
    Header,
    Stated,
    checked_dims,
    stated_sums,
    whole_number,
)
from petsc_overlap.formats.records import encode, write_records
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Dims, Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.text import decode_text
from petsc_overlap.runtime.vectors import Array

ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3X3": 3}
BYTE_ORDERS = {"BIG": ">", "LITTLE": "<", "": "><"}


def recognises(head: bytes) -> bool:
    return bool(re.match(rb"(\xef\xbb\xbf)?\s*BEGIN_HEADER", head, re.IGNORECASE))


def _dtype(floating_point: str, sample: bytes) -> str:
    match = re.fullmatch("IEEE(32|64)_?(BIG|LITTLE|)", floating_point)
    if not match:
        raise InputError(f"the FLOATING_POINT {floating_point[:30]!r} is unknown")
    # A bare IEEE32 is big-endian to QDP++ and little-endian to Grid, so the data decide.
    dtypes = [f"{order}f{int(match[1]) // 8}" for order in BYTE_ORDERS[match[2]]]
    return dtype_of_links(sample, dtypes) or dtypes[0]


def _load(body: BinaryLinks, path: PathLike, lattice: Lattice, links: Array) -> bool | None:
    verified = body.load(path, lattice, links)
    if verified is False and body.rows == 2:  # the sum may also cover the rebuilt third rows
        parts = (NERSC.part(encode(links[sites], body.dtype), sites) for sites in lattice.chunks())
        return NERSC.total(lattice.comm, parts) == body.sums
    return verified


def read_header(source: Source, given: Dims | None) -> Header:
    end = re.search(rb"END_HEADER[ \t]*(\r?\n|\r)", source.head, re.IGNORECASE)
    if not end:
        raise InputError("the NERSC header is cut short or too long: no END_HEADER")
    lines = (line.partition("=") for line in decode_text(source.head[: end.start()]).split("\n"))
    keys = {key.strip().upper(): value.strip().upper() for key, _, value in lines if value.strip()}
    datatype = keys.get("DATATYPE", "4D_SU3_GAUGE")
    if datatype not in ROWS:
        unknown = f"the DATATYPE {datatype[:30]!r} is not an SU(3) gauge field"
        raise InputError(SU2_REFUSAL if "SU2" in datatype else unknown)
    names = [f"DIMENSION_{axis}" for axis in range(1, 5)]
    dims = checked_dims(tuple(whole_number(name, keys.get(name)) for name in names))
    dtype = _dtype(keys.get("FLOATING_POINT", "IEEE32"), source.head[end.end() :])
    notes: list[str] = []
    sums = stated_sums("CHECKSUM", [keys["CHECKSUM"]], notes) if "CHECKSUM" in keys else ()
    body = BinaryLinks(end.end(), dtype, ROWS[datatype], NERSC if sums else None, sums)
    body.require_rest_of(source, dims)
    plaquette, link_trace = (
        Stated.parse(name, keys[name], notes) if name in keys else None
        for name in ("PLAQUETTE", "LINK_TRACE")
    )
    return Header(
        "nersc", dims, body.precision, partial(_load, body), plaquette, link_trace, tuple(notes)
    )


def write(gauge: GaugeField, path: PathLike) -> None:
    lattice = gauge.lattice
    keys = {
        "HDR_VERSION": "1.0",
        "DATATYPE": "4D_SU3_GAUGE_3x3",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{mu + 1}": extent for mu, extent in enumerate(lattice.dims)},
        "LINK_TRACE": f"{exact_link_trace(gauge):.15f}",
        "PLAQUETTE": f"{exact_plaquette(gauge):.15f}",
        **{f"BOUNDARY_{mu + 1}": "PERIODIC" for mu in range(4)},
        "CHECKSUM": f"{NERSC.of_field(gauge, '>f8')[0]:08x}",
        "ENSEMBLE_ID": "unknown",
        "SEQUENCE_NUMBER": 0,  # Grid cannot do without it
        "CREATOR": "petsc-overlap",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items())
    head = f"BEGIN_HEADER\n{lines}END_HEADER\n".encode()
    write_records(lattice.comm, path, gauge.links, lattice.global_sites, dtype=">f8", head=head)
