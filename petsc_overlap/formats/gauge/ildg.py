"""Reads ILDG and SciDAC gauge files: links in a LIME record, described by XML records."""

import math
import re
from collections.abc import Sequence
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
    stated_sums,
    unreadable,
    whole_number,
)
from petsc_overlap.formats.links.order import Order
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
    start = max((i + 1 for i in range(index) if lime.is_binary(records[i].name)), default=0)
    # Of an earlier field's records, only those about the whole file still hold.
    before = [
        r
        for i, r in enumerate(records[:index])
        if i >= start or "-file-" in r.name or r.name == "scidac-sitelist"
    ]
    before = [record for record in before if record.name != "scidac-checksum"]
    if index + 1 + len(following) < len(records):  # the rest describes the next field
        following = [record for record in following if record.name == "scidac-checksum"]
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


def _is_su3(record: lime.LimeRecord, texts: Texts) -> bool:
    """A file may hold other links first, such as U(1) phases."""
    field = _tag(texts, "ildg-format", "field") or "su3gauge"
    return field.lower() == "su3gauge" and bool(dtype_of_links(record.start, [">f8", ">f4"]))


def _stated_dims(texts: Texts, notes: list[str]) -> Dims | None:
    """From the first of ILDG's, SciDAC's and Grid's records that has them in a readable form."""
    grid = re.search(r"<dimension>(.*?)</dimension>", texts.get("grid-format", ""), re.DOTALL)
    candidates: dict[str, Sequence[str | None]] = {
        "ildg-format": [_tag(texts, "ildg-format", name) for name in ("lx", "ly", "lz", "lt")],
        "scidac-private-file-xml": (_tag(texts, "scidac-private-file-xml", "dims") or "").split(),
        "grid-format": re.findall(r"<elem>([^<]*)<", grid[1] if grid else ""),
    }
    for record, extents in candidates.items():
        if record in texts and extents:
            try:
                return checked_dims(tuple(whole_number("an extent", n) for n in extents))
            except InputError:
                notes.append(unreadable(f"extents in {record}", " ".join(map(str, extents))))
    return None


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


def _sums(texts: Texts, notes: list[str]) -> Sums:
    names = ("suma", "sumb") if "scidac-checksum" in texts else ()
    return stated_sums("checksum", [_tag(texts, "scidac-checksum", n) for n in names], notes)


def _average(texts: Texts, notes: list[str], name: str, *tags: tuple[str, str]) -> Stated | None:
    """The first average that is stated. Zero stands for one that was not measured."""
    stated = (Stated.parse(name, text, notes) for tag in tags if (text := _tag(texts, *tag)))
    return next((number for number in stated if number and number.value), None)


def _averages(texts: Texts, notes: list[str]) -> tuple[Stated | None, Stated | None]:
    """The plaquette and the link trace, from the records of USQCD's codes, Grid or tmLQCD."""
    xlf = re.sub(r"plaquette\s*=\s*(\S+)", r"<plaquette>\1<", texts.get("xlf-info", ""))
    user = texts.get("scidac-record-xml", "")
    known = {**texts, "xlf": xlf, "usqcd": user if "<usqcdInfo" in user else ""}
    plaquette = ("usqcd", "plaq"), ("grid-format", "plaquette"), ("xlf", "plaquette")
    link_trace = ("usqcd", "linktr"), ("grid-format", "link_trace")
    return _average(known, notes, "plaquette", *plaquette), _average(
        known, notes, "link trace", *link_trace
    )


def read_header(source: Source, given: Dims | None) -> Header:
    records = lime.scan(source)
    binary = ((r, _texts(records, i)) for i, r in enumerate(records) if lime.is_binary(r.name))
    fields = [field for field in binary if _holds_links(*field)]
    fields = [field for field in fields if _is_su3(*field)] or fields
    if not fields:
        cut = "the LIME file is cut short, or has no record of binary data"
        raise InputError(NO_LINKS if any(lime.is_binary(r.name) for r in records) else cut)
    record, texts = fields[0]
    if "scidac-sitelist" in texts:
        raise InputError("this is one part of a partitioned SciDAC file; join the parts first")
    dtype = _dtype(record, texts)
    row_bytes = 24 * np.dtype(dtype).itemsize  # one row of each link of a site
    notes: list[str] = []
    if (dims := (stated := _stated_dims(texts, notes))) is None:
        dims, guessed = dims_for_volume(record.length // (3 * row_bytes), given)
        notes += guessed
    rows, rest = divmod(record.length, row_bytes * math.prod(dims))
    if rest or rows not in (2, 3):
        raise InputError(
            f"the record's {record.length} bytes are not the SU(3) links of the "
            f"{format_dims(dims)} lattice that its header claims"
        )
    if len(fields) > 1:
        notes += ("The file holds several gauge fields; the first was read.",)
    sums = _sums(texts, notes)
    body = BinaryLinks(record.offset, dtype, rows, SCIDAC if sums else None, sums)
    name = record.name.partition("-")[0]
    averages = _averages(texts, notes)
    order = None if stated else Order()
    return Header(
        name, dims, body.precision, body.load, *averages, tuple(notes), bool(stated), order
    )
