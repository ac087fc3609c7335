"""Reads ILDG and SciDAC gauge files: links in a LIME record, described by XML records."""

import math
import re
from itertools import takewhile

import numpy as np

from petsc_overlap.formats.links import lime
from petsc_overlap.formats.links.binary import SU2_REFUSAL, BinaryLinks, dtype_of_links, refuse_su2
from petsc_overlap.formats.links.checksums import SCIDAC, Sums
from petsc_overlap.formats.links.header import (
    Header,
    Stated,
    checked_dims,
    dims_for_volume,
    whole_number,
)
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import Dims, format_dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.text import decode_text

DTYPES = {"64": ">f8", "32": ">f4", "D": ">f8", "F": ">f4"}
NO_LINKS = "the LIME file holds a propagator or other data, not a gauge field"

Texts = dict[str, str]


def recognises(head: bytes) -> bool:
    return head.startswith(lime.MAGIC)


def _tag(texts: Texts, record: str, name: str) -> str | None:
    # Not an XML parser, since the XML of real files is not always well formed.
    pattern = rf"<(?:\w+:)?{name}(?:\s[^<>]*)?>([^<]*)<"
    match = re.search(pattern, texts.get(record, ""), re.IGNORECASE)
    return match[1].strip() if match else None


def _texts(records: list[lime.LimeRecord], index: int) -> Texts:
    """The metadata of a binary record: the nearest before it, and what follows it directly."""
    following = list(takewhile(lambda r: not lime.is_binary(r.name), records[index + 1 :]))
    before = [record for record in records[:index] if record.name != "scidac-checksum"]
    return {r.name: decode_text(r.start.rstrip(b"\0")) for r in following + before}


def _holds_links(record: lime.LimeRecord, texts: Texts) -> bool:
    if record.name != "scidac-binary-data":
        return record.name == "ildg-binary-data"
    datatype = _tag(texts, "scidac-private-record-xml", "datatype") or ""
    if re.search("propagator|fermion|vector|spin", datatype, re.IGNORECASE):
        return False
    if _tag(texts, "scidac-private-record-xml", "datacount") == "4":
        return True
    return any(dtype_of_links(record.start, [">f8", ">f4"], colours) for colours in (2, 3))


def _stated_dims(texts: Texts) -> Dims | None:
    if "ildg-format" in texts:
        extents = [_tag(texts, "ildg-format", name) for name in ("lx", "ly", "lz", "lt")]
    else:
        extents = [*(_tag(texts, "scidac-private-file-xml", "dims") or "").split()]
    return checked_dims(tuple(whole_number("an extent", n) for n in extents)) if extents else None


def _dtype(record: lime.LimeRecord, texts: Texts) -> str:
    field = (_tag(texts, "ildg-format", "field") or "su3gauge").lower()
    if field != "su3gauge":
        raise InputError(SU2_REFUSAL if "su2" in field else f"{NO_LINKS} of SU(3): {field[:30]!r}")
    refuse_su2(record.start, [">f8", ">f4"])
    stated = (
        _tag(texts, name, "precision") for name in ("ildg-format", "scidac-private-record-xml")
    )
    dtype = DTYPES.get(next(filter(None, stated), "").upper())
    if dtype := dtype or dtype_of_links(record.start, [">f8", ">f4"]):
        return dtype
    raise InputError(NO_LINKS)


def _sums(texts: Texts) -> Sums:
    names = ("suma", "sumb") if "scidac-checksum" in texts else ()
    return tuple(
        whole_number(f"checksum {n}", _tag(texts, "scidac-checksum", n), 16) for n in names
    )


def _average(texts: Texts, name: str, *tags: tuple[str, str]) -> Stated | None:
    """The first average that is stated. Zero stands for one that was not measured."""
    stated = (Stated.parse(name, text) for tag in tags if (text := _tag(texts, *tag)))
    return next((number for number in stated if number.value), None)


def _averages(texts: Texts) -> tuple[Stated | None, Stated | None]:
    """The plaquette and the link trace, from the records of USQCD's codes, Grid or tmLQCD."""
    xlf = re.sub(r"plaquette\s*=\s*(\S+)", r"<plaquette>\1<", texts.get("xlf-info", ""))
    user = texts.get("scidac-record-xml", "")
    known = {**texts, "xlf": xlf, "usqcd": user if "<usqcdInfo" in user else ""}
    plaquette = ("usqcd", "plaq"), ("grid-format", "plaquette"), ("xlf", "plaquette")
    link_trace = ("usqcd", "linktr"), ("grid-format", "link_trace")
    return _average(known, "plaquette", *plaquette), _average(known, "link trace", *link_trace)


def read_header(source: Source, given: Dims | None) -> Header:
    records = lime.scan(source)
    binary = ((r, _texts(records, i)) for i, r in enumerate(records) if lime.is_binary(r.name))
    fields = (field for field in binary if _holds_links(*field))
    if (field := next(fields, None)) is None:
        cut = "the LIME file is cut short, or has no record of binary data"
        raise InputError(NO_LINKS if any(lime.is_binary(r.name) for r in records) else cut)
    record, texts = field
    if "scidac-sitelist" in texts:
        raise InputError("this is one part of a partitioned SciDAC file; join the parts first")
    dtype = _dtype(record, texts)
    row_bytes = 24 * np.dtype(dtype).itemsize  # one row of each link of a site
    dims, notes = _stated_dims(texts), tuple[str, ...]()
    if dims is None:
        dims, notes = dims_for_volume(record.length // (3 * row_bytes), given)
    rows, rest = divmod(record.length, row_bytes * math.prod(dims))
    if rest or rows not in (2, 3):
        raise InputError(
            f"the record's {record.length} bytes are not the SU(3) links of the "
            f"{format_dims(dims)} lattice that its header claims"
        )
    if next(fields, None):
        notes += ("The file holds several gauge fields; the first was read.",)
    sums = _sums(texts)
    body = BinaryLinks(record.offset, dtype, rows, SCIDAC if sums else None, sums)
    name = record.name.partition("-")[0]
    return Header(name, dims, body.precision, body.load, *_averages(texts), notes)
