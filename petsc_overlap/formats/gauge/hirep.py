"""HiRep's files: big-endian, the colours, extents t, x, y, z and the plaquette, then the links.

Sites run with z fastest, and each has its links in the order t, x, y, z.
"""

import struct

from petsc_overlap.formats.links.binary import SU2_REFUSAL, BinaryLinks
from petsc_overlap.formats.links.header import Header, Stated
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims, Lattice, site_numbers
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

HEADER = struct.Struct(">5id")
BODY = BinaryLinks(HEADER.size, ">f8", directions=(1, 2, 3, 0))
Z_FASTEST = [2, 1, 0, 3]


def recognises(head: bytes) -> bool:
    """A fifth small integer stands where a big-endian openQCD file has its plaquette."""
    if len(head) < HEADER.size:
        return False
    colours, *extents, _ = HEADER.unpack_from(head)
    return 2 <= colours <= 16 and all(2 <= extent <= LARGEST_EXTENT for extent in extents)


def _load(path: PathLike, lattice: Lattice, links: Array) -> bool | None:
    dims = tuple(lattice.dims[axis] for axis in Z_FASTEST)
    return BODY.load(path, lattice, links, site_numbers(lattice.coordinates()[Z_FASTEST], dims))


def read_header(source: Source, given: Dims | None) -> Header:
    colours, t, x, y, z, plaquette = HEADER.unpack_from(source.head)
    if colours != 3:
        raise InputError(SU2_REFUSAL.replace("(2)", f"({colours})"))
    BODY.require_rest_of(source, (x, y, z, t))
    notes: list[str] = []
    stated = Stated.of_number("plaquette", plaquette, notes)
    return Header("hirep", (x, y, z, t), 64, _load, stated, notes=tuple(notes), hirep_weights=True)
