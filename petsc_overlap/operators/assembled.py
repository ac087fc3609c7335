"""The Wilson operator with stored entries, for solvers and preconditioners that need them."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.boundary import Boundary
from petsc_overlap.lattice.clover import clover_rows
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.hopping import entries_per_row, hopping_rows
from petsc_overlap.lattice.spin import GAMMA5
from petsc_overlap.operators.masses import require_csw, require_kappa, require_potential
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.ranks import Comm, largest
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array

BYTES_PER_ENTRY = 80  # its value and column, in our copies and in PETSc's


@checked
def wilson_matrix(
    gauge: GaugeField,
    kappa: float = 0.2,
    *,
    csw: float = 0.0,
    chemical_potential: float = 0.0,
    bc: Boundary = "periodic",
    hermitian: bool = True,
) -> PETSc.Mat:
    """Assemble the Wilson operator as a sparse matrix, as ILU or multigrid need it.

    It equals `wilson_mat` and acts on the same Vecs, but does not follow later edits of `gauge`.
    The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    kappa : float, optional
        The hopping parameter of the Wilson operator, which must be positive. Default: 0.2.
    csw : float, optional
        The coefficient c_sw of the clover term, with which M = 1 - kappa D_W - kappa c_sw times
        the sum over mu < nu of i gamma_mu gamma_nu F_mu_nu. Default: 0, for no clover term.
    chemical_potential : float, optional
        The chemical potential c in lattice units. The hop forward in time gets the factor exp(c),
        and that backward exp(-c), so Q is no longer Hermitian. Default: 0.
    bc : str or sequence of four float, optional
        The fermions' boundary condition: "periodic" or "antiperiodic" in time, or four phases
        (x, y, z, t) in units of pi. Default: "periodic".
    hermitian : bool, optional
        Whether to give Q = gamma5 M, or else M = 1 - kappa D_W itself. Default: True.

    Returns
    -------
    PETSc.Mat
        An AIJ matrix. If PETSc's scalars are real, each complex entry is a 2x2 block.
    """
    require_kappa(kappa)
    require_csw(csw)
    require_potential(chemical_potential)
    lattice = gauge.lattice
    count = 12 * lattice.local_volume * ((6 if csw else 1) + entries_per_row(lattice.dims))
    count *= 1 if COMPLEX_PETSC else 4
    require_memory(lattice.comm, BYTES_PER_ENTRY * count, "the assembled Wilson matrix")
    if max(count, 24 * lattice.volume) > np.iinfo(PETSc.IntType).max:
        raise InputError("the assembled Wilson matrix needs a PETSc with 64-bit indices")
    rows = local_rows(gauge, kappa, bc, hermitian, csw, chemical_potential)
    mat = aij_from_rows(rows, lattice.comm)
    mat.setOption(PETSc.Mat.Option.HERMITIAN, hermitian and not chemical_potential)
    return mat


def aij_from_rows(rows: Any, comm: Comm) -> PETSc.Mat:
    """From each rank's rows of a square matrix, as a SciPy CSR matrix."""
    if not COMPLEX_PETSC and rows.dtype == complex:
        from scipy.sparse import kron

        rows = kron(rows.real, np.eye(2), "csr") + kron(rows.imag, [[0, -1], [1, 0]], "csr")
    if largest(comm, max(rows.nnz, rows.shape[1])) > np.iinfo(PETSc.IntType).max:
        raise InputError("the matrix needs more ranks, or a PETSc with 64-bit indices")
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    mat = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    mat.assemble()
    return mat


def local_rows(
    gauge: GaugeField,
    kappa: float,
    bc: Boundary,
    hermitian: bool = True,
    csw: float = 0.0,
    potential: float = 0.0,
) -> Any:
    """This rank's rows of Q or M as a SciPy CSR matrix, with columns in the order of a Vec."""
    from scipy.sparse import csr_matrix

    lattice, sites = gauge.lattice, np.arange(gauge.lattice.local_volume)
    size = 12 * len(sites)

    def number(coordinates: Array) -> Array:
        ranks, places = lattice.owners(coordinates)
        return ranks * lattice.local_volume + places

    columns, values = hopping_rows(gauge, bc, sites, number, potential)
    own = (lattice.comm.rank * size + np.arange(size)).reshape(-1, 12, 1)
    on_site: Array = np.ones(own.shape)
    if csw:  # it joins the six components of a chirality
        own = own - own % 6 + np.arange(6)
        on_site = np.tile(np.eye(6), (2, 1)) - kappa * clover_rows(gauge, csw)
    columns = np.concatenate([own, columns], axis=2)
    values = np.concatenate([on_site, -kappa * values], axis=2)
    if hermitian:
        values *= np.repeat(GAMMA5.diagonal(), 3)[:, None]
    starts = columns.shape[2] * np.arange(size + 1)
    rows = csr_matrix((values.ravel(), columns.ravel(), starts), (size, 12 * lattice.volume))
    rows.sort_indices()
    return rows
