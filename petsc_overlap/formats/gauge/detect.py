"""Tells a gauge file's format from its content."""

from collections.abc import Iterable
from types import ModuleType

from petsc_overlap.formats.gauge import (
    bridge,
    chiqcd,
    ddalphaamg,
    hirep,
    ildg,
    mat,
    matrixmarket,
    milc,
    nersc,
    npy,
    openqcd,
)
from petsc_overlap.formats.links import bare
from petsc_overlap.formats.links.header import Header
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.links.order_search import orders_to_try
from petsc_overlap.formats.source import PathLike, Source, open_source
from petsc_overlap.lattice.geometry import Dims, format_dims
from petsc_overlap.runtime.errors import InputError

# Each has recognises(head) and read_header(source, the extents that the user gave). A .npy
# file may have two readings.
READERS: dict[str, ModuleType] = {
    "nersc": nersc,
    "ildg": ildg,
    "scidac": ildg,
    "milc": milc,
    "hirep": hirep,
    "openqcd": openqcd,
    "ddalphaamg": ddalphaamg,
    npy.OURS: npy,
    npy.DIRECTION_FIRST: npy,
    "mat": mat,
    "matrixmarket": matrixmarket,
    "bridge": bridge,
    "bare": bare,
    "chiqcd": chiqcd,
}
ARCHIVES = {
    "bzip2": (0, b"BZh"),
    "xz": (0, b"\xfd7zXZ"),
    "zstd": (0, b"\x28\xb5\x2f\xfd"),
    "zip": (0, b"PK\x03\x04"),
    "tar": (257, b"ustar"),
    "doubly gzipped": (0, b"\x1f\x8b"),
}


def _detected_headers(source: Source, dims: Dims | None) -> list[Header]:
    if not source.head:
        raise InputError("the gzip stream is empty")
    if npy.recognises(source.head):
        return npy.read_headers(source)
    # Only the plaquette can tell these two apart.
    if openqcd.recognises(source.head) and not hirep.recognises(source.head):
        first = ddalphaamg.read_header(source, dims)
        odd = any(extent % 2 for extent in first.dims)
        return [first] if odd else [first, openqcd.read_header(source, dims)]
    for reader in READERS.values():
        if reader.recognises(source.head):
            return [reader.read_header(source, dims)]
    for name, (offset, magic) in ARCHIVES.items():
        if source.head.startswith(magic, offset):
            raise InputError(f"this is a {name} archive; unpack it first")
    raise InputError(f"not a gauge file in a known format ({', '.join(READERS)}), or cut short")


def wrong_extents(stated: Iterable[Dims], given: Dims) -> InputError:
    extents = " or ".join(dict.fromkeys(map(format_dims, stated)))
    return InputError(f"the file's extents are {extents}, not -lattice_dims {format_dims(given)}")


def _in_order(headers: list[Header], order: Order, dims: Dims | None) -> Header:
    """The first reading that can be in the order which the user states."""
    if headers[0].order is None:
        raise InputError(
            f"-gauge_order is for files with no header, and this is {headers[0].format}"
        )
    readings = [(h, own) for h in headers if (own := h.dims_in(h.completed(order)))]
    if not readings:
        raise InputError(f"the file's shape does not allow -gauge_order {order}")
    if dims and all(own != dims for _, own in readings):
        raise wrong_extents((own for _, own in readings), dims)
    return next(header for header, own in readings if dims in (None, own))


def read_headers(
    path: PathLike, format: str | None, dims: Dims | None, order: Order | None = None
) -> list[Header]:
    """The ways to read the file: one, or two that only the links can tell apart."""
    with open_source(path) as source:
        if format is None:
            headers = _detected_headers(source, dims)
        elif READERS[format] is npy and npy.recognises(source.head):
            headers = npy.read_headers(source)
            headers = [header for header in headers if header.format == format] or headers
        elif READERS[format].recognises(source.head):
            headers = [READERS[format].read_header(source, dims)]
        else:
            raise InputError(f"the content is not in the format {format} that -gauge_format names")
    if order:
        return [_in_order(headers, order, dims)]
    if dims is None:
        return headers
    if fitting := [header for header in headers if header.dims == dims]:
        return fitting
    if fitting := [header for header in headers if dims in map(header.dims_in, orders_to_try())]:
        return fitting
    raise wrong_extents((header.dims for header in headers), dims)
