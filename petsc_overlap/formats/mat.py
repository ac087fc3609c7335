"""Hopping matrices in MATLAB files, as in the SuiteSparse collection. Rank 0 loads them whole."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from petsc_overlap.formats.header import Header
from petsc_overlap.formats.hopping import Entries, read_hopping_header
from petsc_overlap.formats.source import Source
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.errors import InputError

CHUNK_COLUMNS = 1024


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def _matrix(source: Source) -> Any:
    """SuiteSparse's Problem.A, or else the file's only sparse matrix."""
    from scipy.io import loadmat
    from scipy.sparse import issparse

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            source.stream.seek(0)
            variables = loadmat(source.stream, simplify_cells=True)
        problem = variables.get("Problem")
        candidates = [problem.get("A")] if isinstance(problem, dict) else variables.values()
        matrices = list(filter(issparse, candidates))
        for matrix in matrices:
            matrix.check_format()
    except Exception:  # SciPy meets a damaged file with errors of many types
        raise InputError("the MATLAB file is cut short or corrupt") from None
    if len(matrices) != 1 or matrices[0].shape[0] != matrices[0].shape[1]:
        raise InputError("not a Wilson hopping matrix: one square sparse matrix is needed")
    return matrices[0]


def _entries(source: Source) -> Iterator[Entries]:
    matrix = _matrix(source)
    if not np.isfinite(matrix.data).all():
        raise InputError("the matrix holds a NaN or an infinity")
    order = matrix.shape[0]
    for start in range(0, order, CHUNK_COLUMNS):
        part = matrix[:, start : start + CHUNK_COLUMNS].tocoo()
        yield order, part.row.astype(int), part.col.astype(int) + start, part.data.astype(complex)


def read_header(source: Source, given: Dims | None) -> Header:
    if source.head.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB 7.3 files are not read; save the matrix with -v7")
    return read_hopping_header("mat", _entries, source)
