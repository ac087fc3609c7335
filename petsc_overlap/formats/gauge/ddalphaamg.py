"""DDalphaAMG's files: openQCD's header, but with extents and directions in the order t, z, y, x."""

from petsc_overlap.formats.gauge import openqcd
from petsc_overlap.formats.links.binary import BinaryLinks
from petsc_overlap.formats.links.header import Header
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import Dims

recognises = openqcd.recognises


def read_header(source: Source, given: Dims | None) -> Header:
    extents, plaquette, dtype, notes = openqcd.read_preamble(source)
    body = BinaryLinks(openqcd.HEADER_BYTES, dtype, directions=(3, 2, 1, 0))
    return Header("ddalphaamg", extents[::-1], 64, body.load, plaquette, notes=notes)
