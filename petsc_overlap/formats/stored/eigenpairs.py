"""Eigenpairs in HDF5: for each operator a group with `values`, `residuals` and `vectors`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import together
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap eigenpairs", 1
Pairs = tuple[Array, Array, Array]  # values, vectors as rows, residuals


def write_eigenpairs(
    path: Path, lattice: Lattice, settings: Mapping[str, object], pairs: Mapping[str, Pairs]
) -> None:
    with hdf5.writing(path, lattice, KIND, VERSION, settings) as writer:
        for operator, group in pairs.items():
            write_group(writer, operator, group)


def write_group(writer: hdf5.Writer, name: str, pairs: Pairs) -> None:
    values, vectors, residuals = pairs
    writer.array(f"{name}/values", values)
    writer.array(f"{name}/residuals", residuals)
    writer.spinors(f"{name}/vectors", vectors)


def read_eigenpairs(
    path: Path, lattice: Lattice, operator: str, most: int, residual_limit: float
) -> tuple[Array, Array, dict[str, Any]]:
    """The leading pairs of `operator` that are accurate enough, and the file's settings."""
    with together(lattice.comm), hdf5.reading(path, KIND, VERSION) as (file, settings):
        group = file[operator]
        if (dims := group["vectors"].shape[4:0:-1]) != lattice.dims:
            raise InputError(f"these modes are for a {format_dims(dims)} lattice")
        most = int(np.cumprod(group["residuals"][:most] <= residual_limit).sum())
        values = group["values"][:most]
        vectors = hdf5.local_spinors(group["vectors"], (slice(most),), lattice)
    return values, vectors, settings
