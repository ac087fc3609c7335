"""Bridge++'s text files: the real numbers of the links in ILDG order, with no header."""

import math
from collections.abc import Iterator

import numpy as np

from petsc_overlap.formats.links.binary import SU2_REFUSAL, starts_with_link
from petsc_overlap.formats.links.header import Header, dims_for_volume
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.numbers import from_root, in_rows, read_numbers, words_of
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.geometry import Dims, Lattice, format_dims, site_coordinates
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.text import decode_text
from petsc_overlap.runtime.vectors import Array

NUMBERS_PER_SITE = 72
MOST_SITES_GUESSED = 16**4


def _first_numbers(head: bytes) -> Array:
    try:
        return np.array(words_of(decode_text(head))[:12], float)
    except ValueError:
        return np.empty(0)


def recognises(head: bytes) -> bool:
    return len(_first_numbers(head)) > 0


def _sites(source: Source, dims: Dims) -> Iterator[Array]:
    what = f"sites of -lattice_dims {format_dims(dims)}"
    return in_rows(read_numbers(source), NUMBERS_PER_SITE, math.prod(dims), what)


def _count_sites(source: Source) -> int:
    count = 0
    for numbers in read_numbers(source):
        count += len(numbers)
        if count > NUMBERS_PER_SITE * MOST_SITES_GUESSED:
            raise InputError("the file states no extents; give -lattice_dims")
    if count % NUMBERS_PER_SITE:
        raise InputError(f"the file is cut short or no gauge field: {count} numbers, not 72 a site")
    return count // NUMBERS_PER_SITE


def _load(path: PathLike, lattice: Lattice, links: Array) -> None:
    start = 0
    for chunk in from_root(lattice.comm, path, lambda source: _sites(source, lattice.dims)):
        ranks, sites = lattice.owners(site_coordinates(start + np.arange(len(chunk)), lattice.dims))
        own = ranks == lattice.comm.rank
        links[sites[own]] = chunk[own].view(complex).reshape(-1, 4, 3, 3)
        start += len(chunk)


def read_header(source: Source, given: Dims | None) -> Header:
    first = _first_numbers(source.head)
    if starts_with_link(first, colours=2) and not starts_with_link(first):
        raise InputError(SU2_REFUSAL)
    volume = sum(map(len, _sites(source, given))) if given else _count_sites(source)
    dims, notes = dims_for_volume(volume, given)
    return Header("bridge", dims, 64, _load, notes=notes, states_dims=False, order=Order())
