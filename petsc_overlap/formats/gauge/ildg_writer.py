"""Writes ILDG files, with the SciDAC records that QIO's readers also need."""

import time

from petsc_overlap.formats.links.averages import exact_link_trace, exact_plaquette
from petsc_overlap.formats.links.checksums import SCIDAC
from petsc_overlap.formats.links.lime import MESSAGE_BEGIN, MESSAGE_END, record_header, text_record
from petsc_overlap.formats.records import write_records
from petsc_overlap.formats.source import PathLike
from petsc_overlap.lattice.gauge import BYTES_PER_SITE, GaugeField

ILDG_NAMESPACE = (
    ' xmlns="http://www.lqcd.org/ildg" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
    ' xsi:schemaLocation="http://www.lqcd.org/ildg/filefmt.xsd"'
)


def _xml(root: str, attributes: str = "", **children: object) -> str:
    body = "".join(f"<{name}>{value}</{name}>" for name, value in children.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{attributes}>{body}</{root}>'


def write(gauge: GaugeField, path: PathLike) -> None:
    lattice = gauge.lattice
    x, y, z, t = lattice.dims
    suma, sumb = (f"{part:08x}" for part in SCIDAC.of_field(gauge, ">f8"))
    file_xml = _xml("scidacFile", version="1.1", spacetime=4, dims=f"{x} {y} {z} {t} ", volfmt=0)
    record_xml = _xml(
        "scidacRecord",
        version="1.1",
        date=time.asctime(time.gmtime()) + " UTC",  # of one length, so ranks agree on offsets
        recordtype=0,
        datatype="QDP_D3_ColorMatrix",
        precision="D",
        colors=3,
        spins=4,
        typesize=BYTES_PER_SITE // 4,
        datacount=4,
    )
    extents = {"lx": x, "ly": y, "lz": z, "lt": t}
    format_xml = _xml(
        "ildgFormat", ILDG_NAMESPACE, version="1.0", field="su3gauge", precision=64, **extents
    )
    plaquette, link_trace = f"{exact_plaquette(gauge):.15f}", f"{exact_link_trace(gauge):.15f}"
    user_xml = _xml(
        "usqcdInfo", version="1.0", plaq=plaquette, linktr=link_trace, info="petsc-overlap"
    )
    head = (
        text_record("scidac-private-file-xml", file_xml, MESSAGE_BEGIN)
        + text_record("scidac-file-xml", user_xml, MESSAGE_END)
        + text_record("scidac-private-record-xml", record_xml, MESSAGE_BEGIN)
        + text_record("scidac-record-xml", user_xml)
        + text_record("ildg-format", format_xml)
        + text_record("ildg-data-lfn", f"lfn://petsc-overlap/{suma}{sumb}")
        + record_header("ildg-binary-data", BYTES_PER_SITE * lattice.volume)
    )
    checksum_xml = _xml("scidacChecksum", version="1.0", suma=suma, sumb=sumb)
    tail = text_record("scidac-checksum", checksum_xml, MESSAGE_END)
    write_records(
        lattice.comm, path, gauge.links, lattice.global_sites, dtype=">f8", head=head, tail=tail
    )
