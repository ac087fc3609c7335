"""The overlap operator of a kernel of your own: MILC's planar kernel with a clover term.

    python examples/own_kernel.py [GAUGE_FILE]

On MILC's test field lat.sample.inst, its program su3_ov_eig_cg_f_hyp prints the eigenvalues
-0.1488577, -0.7348799 and -0.7382828 for Q, and 0 and 0.5850547 for 2.4^2 D_0^H D_0.
Here every rank builds the whole matrix with SciPy, which suits small lattices only.
"""

import itertools
import sys

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

import petsc_overlap as po

DIAGONAL, NEAREST, PLANAR, CLOVER = 2.01895, 0.166666, 0.078567, 1.278
BLOCKS = np.array([[[1j, 0], [0, 1j]], [[-1, 0], [0, 1]], [[0, 1j], [-1j, 0]], [[0, 1], [1, 0]]])
GAMMA = [np.block([[0 * b, b], [b.conj().T, 0 * b]]) for b in BLOCKS]
GAMMA5 = np.diag([1, 1, -1, -1])


def transporters(gauge):
    """hop[mu, +1] maps psi(x) to U_mu(x) psi(x + mu), with an antiperiodic time direction."""
    lattice, hop = gauge.lattice, {}
    position = np.hstack(lattice.comm.allgather(lattice.coordinates()))  # in the order of a Vec
    links = np.vstack(lattice.comm.allgather(gauge.links))
    links[position[3] == lattice.dims[3] - 1, 3] *= -1
    number = np.argsort(np.ravel_multi_index(position, lattice.dims))
    for mu, step in enumerate(np.eye(4, dtype=int)):
        ahead = number[np.ravel_multi_index(position + step[:, None], lattice.dims, mode="wrap")]
        hop[mu, 1] = sparse.bsr_matrix((links[:, mu], ahead, np.arange(lattice.volume + 1)))
        hop[mu, -1] = hop[mu, 1].getH()
    return hop


def planar_terms(hop):
    """K as pairs of a spin matrix and a matrix over sites and colours."""
    one = np.eye(4)
    yield DIAGONAL * one, sparse.identity(hop[0, 1].shape[0])
    for (mu, a), path in hop.items():
        yield -NEAREST * (one - a * GAMMA[mu]), path
    for mu, nu in itertools.combinations(range(4), 2):
        for a, b in itertools.product((1, -1), repeat=2):
            first, second = hop[mu, a] @ hop[nu, b], hop[nu, b] @ hop[mu, a]
            yield -PLANAR * (one - (a * GAMMA[mu] + b * GAMMA[nu]) / 2**0.5), (first + second) / 2
            leaf = a * b * first @ second.getH()
            yield -CLOVER / 2 * GAMMA[mu] @ GAMMA[nu], (leaf - leaf.getH()) / 8


def planar_kernel(gauge):
    """Q = gamma5 K as a Mat on the spinor Vecs of the lattice."""
    lattice = gauge.lattice
    q = sum(sparse.kron(GAMMA5 @ spin, rest) for spin, rest in planar_terms(transporters(gauge)))
    order = np.arange(12 * lattice.volume).reshape(4, -1, 3).swapaxes(0, 1).ravel()
    q = q.tocsr()[order][:, order]  # from (spin, site, colour) to (site, spin, colour)
    if not np.iscomplexobj(PETSc.ScalarType(0)):  # each complex number is then two reals
        q = sparse.kron(q.real, np.eye(2), "csr") + sparse.kron(q.imag, [[0, -1], [1, 0]], "csr")
    q.eliminate_zeros()
    rows = q[slice(*lattice.create_spinor().getOwnershipRange())].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=lattice.comm)


if __name__ == "__main__":
    thin = po.read_gauge(sys.argv[1])[0] if sys.argv[1:] else po.generate_gauge(po.Lattice([3] * 4))
    gauge = po.smear_links(thin, "nhyp", regulator=1e-6).gauge
    q, eps = planar_kernel(gauge), SLEPc.EPS().create()
    eps.setOperators(q)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_MAGNITUDE)
    eps.setDimensions(3, 60)
    eps.solve()
    PETSc.Sys.Print("Q:", *(f"{eps.getEigenvalue(i).real:.7f}" for i in range(3)))

    sign = po.sign_mat(q, lattice=gauge.lattice, gauge=gauge, bc="antiperiodic")
    modes = po.overlap_modes(sign, 2, tol=1e-5)
    squares = (f"{value:.7f}" for value in (1.2 * modes.moduli) ** 2)
    PETSc.Sys.Print("2.4^2 D_0^H D_0:", *squares, f"with index {modes.index}")
    solution = po.OverlapSolver(sign, 1.1, modes=modes).solve(po.make_source(gauge.lattice))
    PETSc.Sys.Print(f"converged: {solution.converged}, {solution.wilson_applications} of Q")
