"""Eigenpairs in HDF5: for each operator a group with `values`, `residuals` and `vectors`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.stored import hdf5
from petsc_overlap.formats.stored.rivals import Contest
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

KIND, VERSION = "petsc-overlap eigenpairs", 1
Pairs = tuple[Array, Array, Array]  # values, vectors as rows, residuals


def write_eigenpairs(
    path: Path,
    lattice: Lattice,
    settings: Mapping[str, object],
    pairs: Mapping[str, Pairs],
    contest: Contest | None = None,
) -> None:
    with hdf5.writing(path, lattice, KIND, VERSION, settings, contest) as writer:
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

    def leading_values(file: Any) -> Array:
        group = file[operator]
        if (dims := group["vectors"].shape[4:0:-1]) != lattice.dims:
            raise InputError(f"these modes are for a {format_dims(dims)} lattice")
        return group["values"][: int(np.cumprod(group["residuals"][:most] <= residual_limit).sum())]

    with hdf5.Reader(lattice.comm, path, KIND, VERSION) as reader:
        values = reader.ask(leading_values)
        return values, reader.spinors(f"{operator}/vectors", len(values), lattice), reader.settings
