"""Any square sparse matrix from a MATLAB or Matrix Market file, as a Mat."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.gauge import mat, matrixmarket
from petsc_overlap.formats.source import PathLike, naming, open_source
from petsc_overlap.lattice.geometry import Lattice, format_dims, site_coordinates
from petsc_overlap.lattice.spin import GAMMA5
from petsc_overlap.operators.assembled import aij_from_rows
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.ranks import as_comm, together


def read_matrix(
    path: PathLike,
    *,
    name: str | None = None,
    gamma5: bool = False,
    lattice: Lattice | None = None,
    comm: Any = None,
) -> PETSc.Mat:
    """Read a square sparse matrix from a MATLAB or Matrix Market file.

    MATLAB files may be of version 5 to 7.3. Rank 0 holds the whole matrix while it is read. The
    call is collective.

    Parameters
    ----------
    path : str or os.PathLike
        The .mat or .mtx file, which may be compressed.
    name : str, optional
        The variable in a MATLAB file. Default: its only square sparse matrix.
    gamma5 : bool, optional
        Whether to multiply by gamma5 = diag(1, 1, -1, -1) from the left, which turns a Dirac
        operator M into Q. The index must be 12 site + 3 spin + colour. Default: False.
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
    if lattice is not None:
        require_instance("the lattice", lattice, Lattice)
        if comm is not None:
            raise InputError("give a lattice or a communicator, not both")
    comm, shares = lattice.comm if lattice else as_comm(comm), None
    with together(comm):
        if comm.rank == 0:
            with naming(path):
                whole = _arranged(_whole_matrix(path, name), gamma5, lattice)
            ends = np.array_split(np.arange(whole.shape[0]), comm.size)
            shares = [whole[rows] for rows in ends]
    return aij_from_rows(comm.scatter(shares), comm)


def _whole_matrix(path: PathLike, name: str | None) -> Any:
    from scipy.sparse import csr_matrix

    with open_source(path) as source:
        if mat.recognises(source.head):
            chunks = list(mat.entries(source, name))
        elif not matrixmarket.recognises(source.head):
            raise InputError("this is neither a MATLAB nor a Matrix Market file")
        elif name is not None:
            raise InputError("only a MATLAB file has named variables")
        else:
            chunks = list(matrixmarket.entries(source))
    orders, *parts = zip(*chunks, strict=True)
    rows, columns, values = map(np.concatenate, parts)
    if orders[0] > 2 * len(values):  # which also keeps a damaged size from filling the memory
        raise InputError(f"most of the matrix's {orders[0]} rows have no entry")
    values = values if values.imag.any() else values.real
    return csr_matrix((values, (rows, columns)), (orders[0], orders[0]))


def _arranged(matrix: Any, gamma5: bool, lattice: Lattice | None) -> Any:
    sites, rest = divmod(matrix.shape[0], 12)
    if lattice and matrix.shape[0] != 12 * lattice.volume:
        raise InputError(
            f"the matrix has {matrix.shape[0]} rows, and a {format_dims(lattice.dims)} lattice "
            f"needs {12 * lattice.volume}"
        )
    if gamma5 and rest:
        raise InputError(
            f"gamma5 needs 12 rows for each site, and the matrix has {matrix.shape[0]}"
        )
    if gamma5:
        matrix = matrix.multiply(np.tile(np.repeat(GAMMA5.diagonal(), 3), sites)[:, None]).tocsr()
    if lattice:
        ranks, places = lattice.owners(site_coordinates(np.arange(sites), lattice.dims))
        order = 12 * np.argsort(ranks * lattice.local_volume + places)[:, None] + np.arange(12)
        matrix = matrix.astype(complex)[order.ravel()][:, order.ravel()]
    return matrix
