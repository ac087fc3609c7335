"""Eigenvalues of the kernel's M and Q: the ends, or all."""

from dataclasses import dataclass

import numpy as np

from petsc_overlap.kernel_spectrum.eigenpairs import residual_norms
from petsc_overlap.kernel_spectrum.eigensolver import Which, all_eigenpairs, eigenpairs
from petsc_overlap.kernel_spectrum.interval import ModeFinder
from petsc_overlap.operators.kernel import DiracForm, Kernel
from petsc_overlap.operators.shell import Product, Shell
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.sign.function import Sign

END_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Eigenpairs:
    """Residuals are taken on the operator itself. `vectors` is None where they were not kept."""

    values: Array
    residuals: Array
    vectors: Array | None = None


def _checked(operator: Shell, values: Array, vectors: Array) -> Eigenpairs:
    return Eigenpairs(values, residual_norms(operator, values, vectors), vectors)


def q_spectrum(sign: Sign, whole: bool) -> Eigenpairs:
    """By rising modulus: all eigenvalues, or the low modes and the largest."""
    q = sign.q
    if whole:
        values, vectors = all_eigenpairs(q, "q_")
        order = np.argsort(np.abs(values))
        return _checked(q, values[order], vectors[order])
    known = sign.set_up().modes
    low = ModeFinder(q, sign.options.slepc_prefix, known).lowest_modes(max(len(known), 1))
    values, vectors, _ = eigenpairs(
        q, Which.LARGEST_MAGNITUDE, 1, END_TOLERANCE, q.random("Q"), "q_"
    )
    return _checked(q, np.concatenate([low.values, values]), np.vstack([low.vectors, vectors]))


def m_spectrum(q: Kernel, whole: bool) -> Eigenpairs:
    """All eigenvalues, or one of the smallest and one of the largest real part."""
    m = DiracForm(q)
    if not whole:
        ends = [
            eigenpairs(m, which, 1, END_TOLERANCE, q.random("M"), "m_", basis=32, absolute=True)
            for which in (Which.SMALLEST_REAL, Which.LARGEST_REAL)
        ]
        return _checked(m, *(np.concatenate([end[part] for end in ends]) for part in (0, 1)))
    if not q.is_even_odd or any(extent % 2 for extent in q.lattice.dims):
        return _checked(m, *all_eigenpairs(m, "m_"))
    even = np.repeat(q.lattice.coordinates().sum(axis=0) % 2 == 0, 12)

    def embed(x: Array) -> Array:
        spinors = np.zeros((len(x), q.size), complex)
        spinors[:, even] = x
        return spinors

    def hop(x: Array) -> Array:
        return x - np.vstack([m.apply(row[None]) for row in x])

    # (kappa D_W)^2 on the even sites has half the size of M, whose eigenvalues are 1 -+ its roots.
    name, size = "the squared hopping term on even sites", int(even.sum())
    square = Product(q.comm, size, lambda x: hop(hop(embed(x)))[:, even], name, hermitian=False)
    squares, halves = all_eigenpairs(square, "m_")
    roots, vectors = np.sqrt(squares)[:, None], embed(halves)
    odd = hop(vectors)
    vectors = np.vstack([roots * vectors + odd, roots * vectors - odd])
    lengths = row_norms(q.comm, vectors)[:, None]
    # A zero root leaves no odd part to tell the pair apart: the even vector serves for both.
    vectors = np.where(lengths > 1e-7, vectors / (lengths + 1e-300), embed(np.vstack([halves] * 2)))
    return _checked(m, 1 - np.concatenate([roots, -roots]).ravel(), vectors)
