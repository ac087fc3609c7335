"""chiQCD's files: big-endian doubles as [mu][column][row][re, im][t][z][y][x], with no header."""

import itertools
import math

import numpy as np

from petsc_overlap.formats.links.header import Header
from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.records import load_fields
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.geometry import Dims, Lattice, format_dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

SAMPLE, SITE_BYTES = 16, 72 * 8


def recognises(head: bytes) -> bool:
    """The first numbers are the same entry of several links: at most 1, and not all tiny."""
    if len(head) < 8 * SAMPLE:
        return False
    sizes = np.abs(np.frombuffer(head, ">f8", SAMPLE))
    return bool((sizes < 1.001).all() and np.median(sizes) > 1e-6)


def _load(path: PathLike, lattice: Lattice, links: Array) -> None:
    planes = itertools.product(range(4), range(3), range(3), (links.real, links.imag))
    fields = (part[:, mu, row, column] for mu, column, row, part in planes)
    load_fields(lattice.comm, path, 0, ">f8", lattice.global_sites, fields)


def read_header(source: Source, given: Dims | None) -> Header:
    if given is None:
        raise InputError("the file has no header; if it is chiQCD's, give -lattice_dims")
    source.require_size(SITE_BYTES * math.prod(given), f"chiQCD's layout on {format_dims(given)}")
    order = Order(direction_first=True)
    return Header("chiqcd", given, 64, _load, states_dims=False, order=order, marks_direction=True)
