"""Gauge fields as NumPy's .npy files of shape (T, Z, Y, X, 4, 3, 3)."""

import numpy as np

from petsc_overlap.formats import npy
from petsc_overlap.formats.links.binary import SU2_REFUSAL
from petsc_overlap.formats.links.header import Header, checked_dims
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.errors import InputError

recognises = npy.recognises


def read_header(source: Source, given: Dims | None) -> Header:
    array = npy.describe(source)
    if array.shape[4:] != (4, 3, 3):
        wrong = f"the array has shape {array.shape}, and links need (T, Z, Y, X, 4, 3, 3)"
        raise InputError(SU2_REFUSAL if array.shape[4:] == (4, 2, 2) else wrong)
    precision = 64 if np.finfo(np.dtype(array.dtype)).bits >= 64 else 32
    return Header("npy", checked_dims(array.shape[3::-1]), precision, array.load)


def write(gauge: GaugeField, path: PathLike) -> None:
    npy.write_array(path, gauge.lattice, gauge.links)
