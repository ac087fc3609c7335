"""Wilson and clover propagators in SciPy, for the numbers that other codes publish."""

import itertools

import numpy as np
from dense import GAMMAS, grid_links, hopping
from scipy.sparse.linalg import LinearOperator, bicgstab

import petsc_overlap as po


def with_phases(gauge, phases):
    twisted, position = po.GaugeField(gauge.lattice), gauge.lattice.coordinates()
    with twisted.edit() as links:
        links[:] = gauge.links
        for mu, theta in enumerate(phases):
            links[position[mu] == gauge.lattice.dims[mu] - 1, mu] *= np.exp(1j * np.pi * theta)
    return twisted


def path(u, steps):
    """The product of links along steps (mu, +-1) from every site."""
    product, offset = np.eye(3), np.zeros(4, int)
    for mu, way in steps:
        offset[mu] -= way < 0
        link = np.roll(u[..., mu, :, :], -offset[::-1], (0, 1, 2, 3))
        product = product @ (link if way > 0 else link.conj().swapaxes(-1, -2))
        offset[mu] += way > 0
    return product


def clover_term(gauge):
    u, term = grid_links(gauge), 0
    for mu, nu in itertools.combinations(range(4), 2):
        turn = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
        leaves = sum(path(u, turn[k:] + turn[:k]) for k in range(4)).reshape(-1, 3, 3)
        strength = (leaves - leaves.conj().swapaxes(1, 2)) / 8
        term += np.einsum("ab,nij->naibj", GAMMAS[mu] @ GAMMAS[nu], strength).reshape(-1, 12, 12)
    return term


def wilson_propagator(gauge, kappa, phases, profile, clover=0.0):
    """The 12 rows M^-1 b, for sources with one number a site. A clover M is the product's."""
    twisted, size = with_phases(gauge, phases), 12 * profile.size
    product = po.wilson_mat(gauge, kappa, csw=clover, bc=phases, hermitian=False).getPythonContext()

    def m(x):
        x = x.reshape(12, -1)
        return (product.apply(x) if clover else x - kappa * hopping(twisted, x)).ravel()

    b = np.einsum("n,ab->anb", profile.ravel(), np.eye(12, dtype=complex)).ravel()
    x, operator = np.full_like(b, 1e-3), LinearOperator((12 * size,) * 2, m, dtype=complex)
    for _ in range(2):  # from zero, BiCGstab would break down on a point source
        x = x + bicgstab(operator, b - m(x), atol=0)[0]
    return x.reshape(12, size)
