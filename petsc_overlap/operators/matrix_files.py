"""Any square sparse matrix from a MATLAB or Matrix Market file, as a Mat."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, product
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.gauge import mat, matrixmarket
from petsc_overlap.formats.links.hopping import Entries
from petsc_overlap.formats.numbers import from_root
from petsc_overlap.formats.source import PathLike, Source, naming
from petsc_overlap.lattice.geometry import Lattice, format_dims, site_coordinates
from petsc_overlap.operators.assembled import aij_from_rows
from petsc_overlap.operators.spin_basis import (
    Blocks,
    SpinChange,
    change_to_q,
    doubt_about_q,
    on_sites,
)
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm, as_comm, on_root
from petsc_overlap.runtime.vectors import Array

SAMPLED_SITES, MOST_SAMPLED_BLOCKS = 3, 1000
ROUNDING = 1e-14  # what a change of the spin basis leaves of a zero, relative to its block


@checked
def read_matrix(
    path: PathLike,
    *,
    name: str | None = None,
    gamma5: bool = False,
    lattice: Lattice | None = None,
    comm: Any = None,
) -> PETSc.Mat:
    """Read a square sparse matrix from a MATLAB or Matrix Market file.

    MATLAB files may be of version 5 to 7.3. Rank 0 reads the entries and passes them on in
    chunks; it holds a MATLAB file whole. The call is collective.

    Parameters
    ----------
    path : str or os.PathLike
        The .mat or .mtx file, which may be compressed.
    name : str, optional
        The variable in a MATLAB file. Default: its only square sparse matrix.
    gamma5 : bool, optional
        Whether to multiply by gamma5 from the left, which turns a Dirac operator M into Q. The
        index must be 12 site + 3 spin + colour. If the entries show another gamma5 than
        diag(1, 1, -1, -1), as those of SuiteSparse's QCD set do, a warning names it. That one is
        then applied; with a `lattice`, the spins are rotated to our basis instead. Default: False.
    lattice : Lattice, optional
        The lattice of those sites, which run with x fastest in the file. The Mat then acts on its
        spinor Vecs, and can be the kernel in ``sign_mat(q, lattice=lattice)``. Default: none, so
        the rows keep the order of the file.
    comm : mpi4py.MPI.Intracomm or PETSc.Comm, optional
        The ranks that share the Mat, if there is no `lattice`. Default: PETSc's world.

    Returns
    -------
    PETSc.Mat
        An AIJ matrix. If PETSc's scalars are real, each entry of a complex matrix, or of one on a
        lattice, is a 2x2 block.
    """
    if lattice is not None and comm is not None:
        raise InputError("give a lattice or a communicator, not both")
    comm = lattice.comm if lattice else as_comm(comm)
    with naming(path):
        chunks = from_root(comm, path, lambda source: _entries(source, name))
        first = next(chunks)
        _require_fitting(order := first[0], gamma5, lattice)
        start, stop = _own_range(order, comm)
        # A spin matrix mixes the rows of a site, which two ranks may share.
        held = (start - start % 12, stop + -stop % 12) if gamma5 else (start, stop)
        sampled = SAMPLED_SITES if gamma5 or lattice else 0
        rows, blocks = _collected(chain([first], chunks), *held, lattice, sampled)
    dims = lattice.dims if lattice else None
    change = on_root(comm, lambda: change_to_q(blocks, dims) if gamma5 else doubt_about_q(blocks))
    if change.warning:
        warn(comm, f"{path}: {change.warning}")
    if gamma5:
        rows = _changed(rows, change)[start - held[0] : stop - held[0]]
    if not (lattice or any(comm.allgather(rows.data.imag.any()))):
        rows = rows.real.copy()
    return aij_from_rows(rows, comm)


def _entries(source: Source, name: str | None) -> Iterator[Entries]:
    if mat.recognises(source.head):
        return mat.entries(source, name)
    if not matrixmarket.recognises(source.head):
        raise InputError("this is neither a MATLAB nor a Matrix Market file")
    if name is not None:
        raise InputError("only a MATLAB file has named variables")
    return matrixmarket.entries(source)


def _require_fitting(order: int, gamma5: bool, lattice: Lattice | None) -> None:
    if lattice and order != 12 * lattice.volume:
        raise InputError(
            f"the matrix has {order} rows, and a {format_dims(lattice.dims)} lattice "
            f"needs {12 * lattice.volume}"
        )
    if gamma5 and order % 12:
        raise InputError(f"gamma5 needs 12 rows for each site, and the matrix has {order}")


def _own_range(order: int, comm: Comm) -> tuple[int, int]:
    """As PETSc shares out rows."""
    share, rest = divmod(order, comm.size)
    start = share * comm.rank + min(comm.rank, rest)
    return start, start + share + (comm.rank < rest)


def _collected(
    chunks: Iterator[Entries], start: int, stop: int, lattice: Lattice | None, sampled: int
) -> tuple[Any, Blocks]:
    """The rows from `start` to `stop`, and the file's blocks from and to `sampled` sites."""
    from scipy.sparse import csr_matrix

    blocks: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros((12, 12), complex))
    if lattice:
        ranks, places = lattice.owners(site_coordinates(np.arange(lattice.volume), lattice.dims))
        shifts = 12 * (ranks * lattice.local_volume + places - np.arange(lattice.volume))
    kept, count = [], 0
    for order, rows, columns, values in chunks:
        count += len(values)
        _add_blocks(
            blocks, np.linspace(0, order // 12 - 1, sampled, dtype=int), rows, columns, values
        )
        if lattice:
            rows, columns = (index + shifts[index // 12] for index in (rows, columns))
        own = slice(None) if stop - start == order else (start <= rows) & (rows < stop)
        kept.append((rows[own] - start, columns[own], values[own]))
    if order > 2 * count:  # which also keeps a damaged size from filling the memory
        raise InputError(f"most of the matrix's {order} rows have no entry")
    rows, columns, values = map(np.concatenate, zip(*kept, strict=True))
    del kept
    return csr_matrix((values, (rows, columns)), (stop - start, order), complex), blocks


def _add_blocks(
    blocks: dict[tuple[int, int], Array], sites: Array, rows: Array, columns: Array, values: Array
) -> None:
    near = np.zeros(len(values), bool)
    for index, first in product((rows, columns), 12 * sites):
        near |= (first <= index) & (index < first + 12)
    for row, column, value in zip(
        *(part[near].tolist() for part in (rows, columns, values)), strict=True
    ):
        pair = row // 12, column // 12
        if len(blocks) < MOST_SAMPLED_BLOCKS or pair in blocks or pair[::-1] in blocks:
            blocks[pair][row % 12, column % 12] += value


def _changed(rows: Any, change: SpinChange) -> Any:
    """The rows of whole sites, with the spin matrices applied to each block."""
    left, right = on_sites(change.left), on_sites(change.right)
    if np.array_equal(left, np.diag(signs := left.diagonal())) and (right == np.eye(12)).all():
        rows.data *= np.repeat(np.resize(signs, rows.shape[0]), np.diff(rows.indptr))
        return rows
    rows = rows.tobsr((12, 12))
    for part in np.array_split(rows.data, 1 + len(rows.data) // 4096):
        part[:] = left @ part @ right
        sizes = np.abs(part)
        part[sizes < ROUNDING * sizes.max(axis=(1, 2), keepdims=True)] = 0
    rows = rows.tocsr()
    rows.eliminate_zeros()
    return rows
