"""MILC's own binary files: version 5, with checksums, and the older kind without."""

import math
import struct
from dataclasses import replace
from functools import partial

import numpy as np

from petsc_overlap.formats.links.binary import BinaryLinks
from petsc_overlap.formats.links.checksums import MILC
from petsc_overlap.formats.links.header import Header, checked_dims
from petsc_overlap.formats.records import CHUNK_BYTES, SharedFile
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.geometry import Dims, Lattice, site_coordinates
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import on_root, total
from petsc_overlap.runtime.vectors import Array

VERSION_5, OLD_VERSION = 20103, 59354
MAGICS = {
    struct.pack(order + "i", version): (order, version)
    for order in "<>"
    for version in (VERSION_5, OLD_VERSION)
}
OLD_HEADER_BYTES = 28
SITE_LIST_FLAG, SITE_LIST = 84, 88  # their bytes in a version 5 file


def recognises(head: bytes) -> bool:
    return head[:4] in MAGICS


def _listed_places(file: SharedFile, order: str, lattice: Lattice) -> Array:
    """Where this rank's sites are, in a file that lists the site of each record."""
    places = np.full(lattice.local_volume, -1)
    step = CHUNK_BYTES // 32
    for start in range(0, lattice.volume, step):
        size = 4 * min(step, lattice.volume - start)
        data = on_root(lattice.comm, partial(file.read, SITE_LIST + 4 * start, size))
        listed = np.frombuffer(data, order + "u4").astype(int)
        valid = np.flatnonzero(listed < lattice.volume)
        ranks, sites = lattice.owners(site_coordinates(listed[valid], lattice.dims))
        own = ranks == lattice.comm.rank
        places[sites[own]] = start + valid[own]
    if total(lattice.comm, (places < 0).sum()):
        raise InputError("the MILC site list is corrupt: it does not name every site")
    return places


def _load_listed(body: BinaryLinks, path: PathLike, lattice: Lattice, links: Array) -> bool | None:
    with SharedFile(lattice.comm, path) as file:
        places = _listed_places(file, body.dtype[0], lattice)
    return body.load(path, lattice, links, places)


def read_header(source: Source, given: Dims | None) -> Header:
    order, version = MAGICS[source.head[:4]]
    dims = checked_dims(struct.unpack(order + "4i", source.read(4, 16)))
    body, listed = BinaryLinks(OLD_HEADER_BYTES, order + "f4"), False
    if version == VERSION_5:
        listed = any(source.read(SITE_LIST_FLAG, 4))
        sums_at = SITE_LIST + 4 * math.prod(dims) * listed
        body = replace(body, offset=sums_at + 8, checksum=MILC)
    body.require_rest_of(source, dims)
    if body.checksum:
        body = replace(body, sums=struct.unpack(order + "2I", source.read(body.offset - 8, 8)))
    return Header("milc", dims, 32, partial(_load_listed, body) if listed else body.load)
