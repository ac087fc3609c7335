"""openQCD's exported fields: four extents and a plaquette, then eight links at each odd site."""

import struct
from functools import partial

import numpy as np

from petsc_overlap.formats.links.averages import exact_plaquette
from petsc_overlap.formats.links.binary import BinaryLinks
from petsc_overlap.formats.links.header import Header, Stated
from petsc_overlap.formats.records import load_fields, write_records
from petsc_overlap.formats.source import PathLike, Source, naming
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims, Lattice, format_dims, site_numbers
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

HEADER = "4id"
HEADER_BYTES = 24


def _byte_order(head: bytes) -> str | None:
    """There is no magic number, but four extents make sense in one byte order at most."""
    if len(head) >= HEADER_BYTES:
        for order in "<>":
            if all(2 <= n <= LARGEST_EXTENT for n in struct.unpack_from(order + "4i", head)):
                return order
    return None


def recognises(head: bytes) -> bool:
    return _byte_order(head) is not None


def read_preamble(source: Source) -> tuple[Dims, Stated | None, str, tuple[str, ...]]:
    """The extents as stored, the plaquette, the numbers' type and notes, as in DDalphaAMG."""
    order = _byte_order(source.head)
    *extents, trace = struct.unpack_from(f"{order}{HEADER}", source.head)
    BinaryLinks(HEADER_BYTES, f"{order}f8").require_rest_of(source, tuple(extents))
    notes: list[str] = []
    plaquette = Stated.of_number("plaquette", trace / 3, notes)
    return tuple(extents), plaquette, f"{order}f8", tuple(notes)


def _require_even(dims: Dims) -> None:
    if any(extent % 2 for extent in dims):
        raise InputError(f"openQCD files need even extents, not {format_dims(dims)}")


def _link_places(lattice: Lattice) -> Array:
    """The place in the file of each local link: it is stored at whichever end is odd."""
    places = np.empty((lattice.local_volume, 4), int)
    z_fastest = [2, 1, 0, 3]
    file_dims = tuple(lattice.dims[axis] for axis in z_fastest)
    for sites in lattice.chunks():
        start = lattice.coordinates(sites)
        even = 1 - start.sum(axis=0) % 2
        for mu in range(4):
            odd_end = start.copy()
            odd_end[mu] += even
            odd_site = site_numbers(odd_end[z_fastest], file_dims) // 2
            places[sites, mu] = 8 * odd_site + 2 * ((mu + 1) % 4) + even
    return places.ravel()


def _load(dtype: str, path: PathLike, lattice: Lattice, links: Array) -> None:
    reals = links.view(float).reshape(-1, 18)
    load_fields(lattice.comm, path, HEADER_BYTES, dtype, _link_places(lattice), [reals])


def read_header(source: Source, given: Dims | None) -> Header:
    (t, x, y, z), plaquette, dtype, notes = read_preamble(source)
    _require_even((x, y, z, t))
    load = partial(_load, dtype)
    return Header("openqcd", (x, y, z, t), 64, load, plaquette, notes=notes, hirep_weights=True)


def write(gauge: GaugeField, path: PathLike) -> None:
    lattice = gauge.lattice
    with naming(path):
        _require_even(lattice.dims)
    x, y, z, t = lattice.dims
    head = struct.pack("<" + HEADER, t, x, y, z, 3 * exact_plaquette(gauge))
    links = gauge.links.reshape(-1, 9)
    write_records(lattice.comm, path, links, _link_places(lattice), dtype="<f8", head=head)
