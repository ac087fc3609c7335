"""Binary links with nothing around them, such as Grid's binary checkpoints."""

import math

import numpy as np

from petsc_overlap.formats.links.binary import BinaryLinks, dtype_of_links, refuse_su2
from petsc_overlap.formats.links.header import Header, dims_for_volume
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import Dims, format_dims
from petsc_overlap.runtime.errors import InputError

DTYPES = (">f8", "<f8", ">f4", "<f4")
SAMPLE_LINKS = 64  # those of the smallest lattice
MOST_SITES_UNPACKED = 32**4  # to count the sites of a gzip stream


def _holds_links(head: bytes, body: BinaryLinks) -> bool:
    """Whether most of the first matrices have orthonormal rows. Some may be zero or damaged."""
    count = min(SAMPLE_LINKS, 4 * len(head) // body.records.record_bytes)
    with np.errstate(all="ignore"):
        reals = np.frombuffer(head, body.dtype, 6 * body.rows * count).astype(float)
        rows = reals.view(complex).reshape(count, body.rows, 3)
        defects = np.abs(rows @ rows.conj().swapaxes(1, 2) - np.eye(body.rows))
        return bool(2 * (defects < 1e-3).all(axis=(1, 2)).sum() > count)


def _body(head: bytes) -> BinaryLinks | None:
    # Three rows come first, since those of unit links are also orthonormal in pairs.
    bodies = (BinaryLinks(0, dtype, rows) for rows in (3, 2) for dtype in DTYPES)
    return next((body for body in bodies if _holds_links(head, body)), None)


def recognises(head: bytes) -> bool:
    return bool(_body(head) or dtype_of_links(head, DTYPES, colours=2))


def read_header(source: Source, given: Dims | None) -> Header:
    if (body := _body(source.head)) is None:
        refuse_su2(source.head, DTYPES)
        raise InputError("the file starts with a link, but does not go on with more")
    site_bytes = body.records.record_bytes
    if given:
        volume = math.prod(given)
        source.require_size(volume * site_bytes, f"-lattice_dims {format_dims(given)}")
    else:
        limit = (MOST_SITES_UNPACKED + 1) * site_bytes if source.gzipped else 2**62
        if (size := source.size_up_to(limit)) == limit:
            raise InputError("the file states no extents; give -lattice_dims")
        volume, rest = divmod(size, site_bytes)
        if rest:
            raise InputError(f"the file is cut short: {size} bytes, and a site has {site_bytes}")
    dims, notes = dims_for_volume(volume, given)
    return Header(
        "bare", dims, body.precision, body.load, notes=notes, states_dims=False, order=Order()
    )
