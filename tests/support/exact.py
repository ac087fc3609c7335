"""Matrices whose sign function is known beyond double precision."""

import numpy as np
from dense import GAMMAS
from petsc4py import PETSc
from scipy.linalg import hadamard

from petsc_overlap.runtime.vectors import COMPLEX_PETSC

GRID = 2.0**-42  # eigenvalues on it give entries that are exact in double precision


def dense_mat(matrix):
    mat = PETSc.Mat().createDense(matrix.shape, array=np.array(matrix, PETSc.ScalarType))
    mat.assemble()
    return mat


def hadamard_model(values, rng):
    """Q with 64 or 256 eigenvalues near `values`, its sign, and its eigenvectors as rows."""
    size = len(values)
    phases = rng.choice([1, -1, 1j, -1j] if COMPLEX_PETSC else [1.0, -1.0], size)
    rows = rng.permutation(hadamard(size)) * phases / size**0.5
    q, sign = (rows.T * d @ rows.conj() for d in (np.round(values / GRID) * GRID, np.sign(values)))
    return q, sign, rows


def free_sign(x, dims, kappa, potential=0.0):
    """sign(Q) x on periodic unit links, in long double. Extents of 2 and 4 have exact sines."""
    sites = np.array(list(np.ndindex(*dims[::-1])))[:, ::-1]
    waves = np.round(np.exp(2j * np.pi * (sites / dims) @ sites.T)).astype(np.clongdouble)
    turns = np.round(np.exp(2j * np.pi * sites / dims)).astype(np.clongdouble)
    turns[:, 3] *= np.exp(np.longdouble(potential))
    k = np.longdouble(kappa)
    scalar, sines = 1 - k * (turns + 1 / turns).sum(1), -1j * k * (turns - 1 / turns)
    m = scalar[:, None, None] * np.eye(4) + 1j * np.einsum("pm,mab->pab", sines, GAMMAS)
    signs = np.diag([1, 1, -1, -1]) @ m / np.sqrt(scalar**2 + (sines**2).sum(1))[:, None, None]
    momenta = (waves.conj() @ x.reshape(len(sites), 12)).reshape(-1, 4, 3)
    return (waves @ (signs @ momenta).reshape(-1, 12)).ravel() / len(sites)
