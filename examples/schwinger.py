"""The two-dimensional Schwinger model: the index of a U(1) field, and the paper's methods on it.

On a smooth field the index is minus the flux. The plot goes to schwinger.png.

python examples/schwinger.py --size 16 --flux 2
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_overlap as po

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def links_with_flux(size, flux, roughness, seed=1):
    """U(1) links [direction, y, x] with so many quanta of a constant flux, and some noise."""
    y, x = np.indices((size, size))
    angles = 2 * np.pi * flux / size**2 * np.array([-size * y * (x == size - 1), x])
    return np.exp(1j * (angles + roughness * np.random.default_rng(seed).normal(size=angles.shape)))


def kernel(links, mass=-1.0):
    """Q = sigma_3 (D_W + mass) in the order 2 site + spin, and the diagonal of sigma_3."""
    sites = np.arange(links[0].size).reshape(links[0].shape)
    dirac = (2 + mass) * sp.eye(2 * sites.size)
    for mu, sigma in enumerate(PAULI):
        ahead = np.roll(sites, -1, axis=1 - mu)
        hop = sp.csr_matrix((links[mu].ravel(), (sites.ravel(), ahead.ravel())))
        dirac -= (sp.kron(hop, np.eye(2) - sigma) + sp.kron(hop.conj().T, np.eye(2) + sigma)) / 2
    signs = np.tile([1, -1], sites.size)
    return sp.diags(signs) @ dirac, signs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16, help="the extent of the square lattice")
    parser.add_argument("--flux", type=int, default=2, help="the number of flux quanta")
    parser.add_argument("--roughness", type=float, default=0.3, help="the noise in each angle")
    parser.add_argument("--mu", type=float, default=0.1, help="the mass parameter")
    given = parser.parse_args()

    q, signs = kernel(links_with_flux(given.size, given.flux, given.roughness))
    sign = po.sign_mat(q, chirality=signs)  # every rank gives the whole matrix
    modes = po.overlap_modes(sign, abs(given.flux) + 2)
    PETSc.Sys.Print(f"flux {given.flux}, index {modes.index} (expected: minus the flux)")
    PETSc.Sys.Print("lowest moduli:", ", ".join(f"{modulus:.4f}" for modulus in modes.moduli))

    source = sign.createVecRight()
    source.setValue(0, 1)
    source.assemble()
    comparison = po.compare_methods(sign, po.rho_from_mu(given.mu), source)
    for run in comparison.methods:
        PETSc.Sys.Print(f"{run.label}: {run.wilson_applications} applications of Q")
    PETSc.Sys.Print(f"converged: {comparison.converged}, bounds hold: {comparison.bounds_hold}")
    if sign.getComm().rank == 0:
        figure = Figure(figsize=(7, 4.8), layout="constrained")
        po.draw_convergence(axes := figure.subplots(), comparison)
        field = rf"Schwinger model on ${given.size}^2$ with flux {given.flux}"
        axes.set_title(rf"{field}, $\mu = {given.mu:g}$")
        figure.savefig("schwinger.png", dpi=120)
        print("wrote schwinger.png")
