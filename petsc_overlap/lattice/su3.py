"""Algebra on arrays of 3x3 complex matrices."""

import numpy as np

from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _algebra, _loops
from petsc_overlap.stencil.simd import WIDE_ALGEBRA

ONE_DIRECTION = np.zeros(1, np.int32)


def multiply(a: Array, b: Array, *, adjoint_a: bool = False, adjoint_b: bool = False) -> Array:
    """The products a b, with a^H or b^H where asked. Both have shape (..., 3, 3)."""
    out = np.empty(a.shape, complex)
    left, right = (np.ascontiguousarray(m, complex).reshape(-1, 3, 3) for m in (a, b))
    _loops.multiply(out.reshape(-1, 3, 3), left, right, adjoint_a, adjoint_b)
    return out


def adjoint(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def trace(a: Array) -> Array:
    return a[..., 0, 0] + a[..., 1, 1] + a[..., 2, 2]


def antihermitian_part(a: Array, factor: float = 1.0) -> Array:
    """factor (a - a^H) / 2, less its trace part."""
    x = (a - adjoint(a)) * (factor / 2)
    third = trace(x) * (1 / 3)
    for i in range(3):
        x[..., i, i] -= third
    return x


def exponential(x: Array, terms: int, squarings: int) -> Array:
    """Scaling and squaring of exp(x) - 1. SciPy's expm is far slower on many small matrices."""
    x = x * 2.0**-squarings
    excess = x * (1 / terms)
    for k in range(terms - 1, 0, -1):
        excess = multiply(x, excess)
        excess += x
        excess.view(float)[...] *= 1 / k
    for _ in range(squarings):
        square = multiply(excess, excess)
        excess += excess
        excess += square
    return excess + np.eye(3)


def exponential_map(links: Array, momenta: Array, step: float) -> None:
    """Replace the links by exp(step momenta) links, for traceless anti-Hermitian momenta.

    Both have the same shape (..., 3, 3). The error is that of rounding step times momenta.
    """
    if links.shape != momenta.shape:
        raise ValueError(f"links of shape {links.shape} got momenta of shape {momenta.shape}")
    work = np.ascontiguousarray(links, complex)
    u, x = work.reshape(-1, 1, 3, 3), np.ascontiguousarray(momenta, complex).reshape(-1, 1, 3, 3)
    _algebra.rotate(u, step, x, u, ONE_DIRECTION, WIDE_ALGEBRA)
    if work is not links:
        links[...] = work


def _times(a: Array, b: Array) -> Array:
    """a b in real arithmetic: NumPy's complex product rounds differently in different loops."""
    out = np.empty(np.broadcast_shapes(a.shape, b.shape), complex)
    out.real = a.real * b.real - a.imag * b.imag
    out.imag = a.real * b.imag + a.imag * b.real
    return out


def _row_product(a: Array, b: Array) -> Array:
    terms = _times(a.conj(), b)
    return (terms[..., 0] + terms[..., 1] + terms[..., 2])[..., None]


def third_row(first: Array, second: Array) -> Array:
    """conj(first x second), which completes two orthonormal rows to SU(3)."""
    ahead, behind = [1, 2, 0], [2, 0, 1]
    cross = _times(first[..., ahead], second[..., behind])
    return (cross - _times(first[..., behind], second[..., ahead])).conj()


def determinant(a: Array) -> Array:
    return _row_product(third_row(a[..., 0, :], a[..., 1, :]), a[..., 2, :])[..., 0]


def reunitarise(a: Array) -> Array:
    """The SU(3) matrices that Gram-Schmidt makes of the first two rows."""
    first, second = a[..., 0, :], a[..., 1, :]
    first = first * (1 / np.sqrt(_row_product(first, first).real))
    second = second - _times(_row_product(first, second), first)
    second = second * (1 / np.sqrt(_row_product(second, second).real))
    return np.stack([first, second, third_row(first, second)], axis=-2)


def unitarity_defect(a: Array) -> Array:
    """The largest entry of |a a^H - 1|, for each matrix."""
    return np.abs(multiply(a, a, adjoint_b=True) - np.eye(3)).max(axis=(-1, -2))
