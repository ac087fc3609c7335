"""The paper's operators as dense matrices, written from its appendix and sharing no code."""

import itertools

import numpy as np

import petsc_overlap as po
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import entries, vec_from

GAMMAS = np.array(
    [
        [[0, 0, 1j, 0], [0, 0, 0, 1j], [-1j, 0, 0, 0], [0, -1j, 0, 0]],
        [[0, 0, -1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, 1, 0, 0]],
        [[0, 0, 0, 1j], [0, 0, -1j, 0], [0, 1j, 0, 0], [-1j, 0, 0, 0]],
        [[0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]],
    ]
)
G5 = np.linalg.multi_dot(list(GAMMAS)).real


def grid_links(gauge, bc="periodic"):
    links = gauge.links.reshape(*gauge.lattice.dims[::-1], 4, 3, 3).copy()
    if bc == "antiperiodic":
        links[-1, ..., 3, :, :] *= -1
    return links


def gauge_transformed(gauge):
    """The field g(x) U(x) g(x + mu)^H, and g."""
    g = grid_links(po.generate_gauge(gauge.lattice, "random", seed=99))[..., 0, :, :]
    rotated = po.GaugeField(gauge.lattice)
    with rotated.edit() as links:
        for mu in range(4):
            ahead = np.roll(g, -1, 3 - mu).conj().swapaxes(-1, -2)
            links[:, mu] = (g @ grid_links(gauge)[..., mu, :, :] @ ahead).reshape(-1, 3, 3)
    return rotated, g.reshape(-1, 3, 3)


def fluxes(dims, quanta):
    """Abelian flux through the xy and zt planes, which gives zero modes of one chirality."""
    gauge = po.GaugeField(po.Lattice(dims))
    position = gauge.lattice.coordinates()
    with gauge.edit() as links:
        for (mu, nu), quantum in zip([(0, 1), (2, 3)], quanta, strict=True):
            angle, colours = 2 * np.pi * quantum / (dims[mu] * dims[nu]), np.array([1, -1, 0])
            seam = -dims[mu] * position[nu] * (position[mu] == dims[mu] - 1)
            for direction, turns in (nu, position[mu]), (mu, seam):
                links[:, direction] *= np.exp(1j * angle * turns[:, None] * colours)[:, None]
    return gauge


def hopping(gauge, rows, bc="periodic"):
    """D_W applied to each row."""
    links = grid_links(gauge, bc)
    psi = rows.reshape(len(rows), *links.shape[:4], 4, 3)
    result = np.zeros_like(psi)
    for mu, gamma in enumerate(GAMMAS):
        u = links[..., mu, :, :]
        result += (np.eye(4) - gamma) @ np.roll(psi, -1, 4 - mu) @ u.swapaxes(-1, -2)
        result += np.roll((np.eye(4) + gamma) @ psi @ u.conj(), 1, 4 - mu)
    return result.reshape(rows.shape)


class Dense:
    def __init__(self, gauge, kappa=0.2, bc="periodic"):
        self.gauge, self.kappa, self.bc = gauge, kappa, bc
        self.one = np.eye(12 * gauge.lattice.volume, dtype=complex)
        self.g5 = np.kron(np.eye(gauge.lattice.volume), np.kron(G5, np.eye(3)))
        self.m = self.one - kappa * hopping(gauge, self.one, bc).T
        self._signs = self.g5.diagonal()[:, None]  # a product with gamma5 costs far less so
        self.q = self._signs * self.m
        self.q_values, vectors = np.linalg.eigh(self.q)
        self.sign = (vectors * np.sign(self.q_values)) @ vectors.conj().T

    def overlap(self, rho, form="unitary"):
        d = rho * self.one + self._signs * self.sign
        if form == "normal":
            return d.conj().T @ d
        return {"unitary": d, "adjoint": d.conj().T, "hermitian": self._signs * d}[form]

    def massive(self, mu):
        return (1 + mu) / 2 * self.one + (1 - mu) / 2 * self._signs * self.sign

    def sign_mat(self, **options):
        return po.sign_mat(po.wilson_mat(self.gauge, self.kappa, bc=self.bc), **options)


def free_propagator(dims, kappa, rho, bc):
    """D_u^-1 from the origin on unit links, by Fourier transform: [t, z, y, x, spin, spin]."""
    twist = np.array([0, 0, 0, 0.5 * (bc == "antiperiodic")])
    sites = np.array(list(itertools.product(*map(range, dims[::-1]))))[:, ::-1]
    momenta = 2 * np.pi * (sites + twist) / dims
    scalar, sines = 1 - 2 * kappa * np.cos(momenta).sum(1), 2 * kappa * np.sin(momenta)
    modulus = np.sqrt(scalar**2 + (sines**2).sum(1))[:, None, None]
    m = scalar[:, None, None] * np.eye(4) + 1j * np.einsum("pm,mab->pab", sines, GAMMAS)
    inverse = np.linalg.inv(rho * np.eye(4) + m / modulus)
    waves = np.exp(1j * sites @ momenta.T) / len(sites)
    return np.einsum("xp,pab->xab", waves, inverse).reshape(*dims[::-1], 4, 4)


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * size).view(complex)


def vec(values):
    return vec_from(np.ascontiguousarray(values), as_comm())


def array(vector):
    return entries(vector).copy()


def times(mat, values, operation="mult"):
    result = mat.createVecLeft()
    getattr(mat, operation)(vec(values), result)
    return array(result)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)
