"""The V in SU(3) or U(3) that maximises Re tr V^H W.

There V^H W = S + i l, with S = sqrt(H - l^2) and H = W^H W. For U(3), l = 0. For SU(3), det V = 1
fixes it: the angles arcsin(l / sigma) of W's singular values add up to the phase of det W.
Functions of H are quadratics in H. A matrix for which that would lose digits takes an SVD.
"""

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.runtime.vectors import Array

LEAST_RATIO = 0.03  # of H's eigenvalues
WIDEST_PHASE, NEWTON_STEPS, BISECTIONS = 1.0, 4, 55


def project(w: Array, special: bool, regulator: float = 0.0) -> Array:
    """`w` has shape (n, 3, 3). For U(3), a `regulator` is added to H."""
    h = _plus(su3.multiply(w, w, adjoint_a=True), regulator)
    with np.errstate(all="ignore"):
        values = _eigenvalues(h)
        phase = np.angle(su3.determinant(w)) if special else np.zeros(len(w))
        shift = _shift(np.sqrt(values), phase) if special else phase
        v = su3.multiply(w, _inverse_factor(h, values, shift))
    hard = ~((values[0] > LEAST_RATIO * values[2]) & (np.abs(phase) < WIDEST_PHASE))
    if hard.any():
        v[hard] = _by_svd(w[hard], special, regulator)
    return v


def _plus(a: Array, number: Array | float) -> Array:
    for i in range(3):
        a[:, i, i] += number
    return a


def _scaled(a: Array, factors: Array) -> Array:
    return (a.view(float).reshape(-1, 18) * factors[:, None]).view(complex).reshape(a.shape)


def _eigenvalues(h: Array) -> Array:
    """Rising, by the trigonometric solution of the cubic."""
    mean = su3.trace(h).real / 3
    a, b, c = (h[:, i, i].real - mean for i in range(3))
    x, y, z = h[:, 0, 1], h[:, 1, 2], h[:, 2, 0]
    xx, yy, zz = (e.real**2 + e.imag**2 for e in (x, y, z))
    circle = (x.real * y.real - x.imag * y.imag) * z.real
    circle -= (x.real * y.imag + x.imag * y.real) * z.imag
    determinant = a * b * c + 2 * circle - a * yy - b * zz - c * xx
    radius = np.sqrt((a * a + b * b + c * c) / 6 + (xx + yy + zz) / 3)
    cosine = determinant / np.maximum(2 * radius * radius * radius, 1e-300)
    angle = np.arccos(np.clip(cosine, -1, 1)) / 3
    return mean + 2 * radius * np.cos(angle + 2 * np.pi / 3 * np.array([[1], [2], [0]]))


def _shift(sigmas: Array, phase: Array) -> Array:
    """By Newton's method in the largest angle, in which the sum is nearly linear."""
    ratios = sigmas[0] / sigmas[1:]
    angle = phase / (1 + ratios[0] + ratios[1])
    for _ in range(NEWTON_STEPS):
        sines = ratios * np.sin(angle)
        others, slopes = np.arcsin(sines), ratios * np.cos(angle) / np.sqrt(1 - sines * sines)
        angle = angle - (angle + others[0] + others[1] - phase) / (1 + slopes[0] + slopes[1])
    return sigmas[0] * np.sin(angle)


def _inverse_factor(h: Array, values: Array, shift: Array) -> Array:
    """(S + i l)^-1 = (S - i l) / H. Only symmetric functions of the eigenvalues enter."""
    g, s = _plus(h.copy(), -shift * shift), np.sqrt(values - shift * shift)
    u, v, w = s[0] + s[1] + s[2], s[0] * s[1] + s[1] * s[2] + s[2] * s[0], s[0] * s[1] * s[2]
    root = _plus(su3.multiply(g, _plus(-g, u * u - v)), u * w)
    root = _plus(_scaled(root, 1 / (u * v - w)), -1j * shift)
    a, b, c = values
    cofactors = _plus(su3.multiply(h, _plus(h.copy(), -a - b - c)), a * b + b * c + c * a)
    return _scaled(su3.multiply(root, cofactors), 1 / (a * b * c))


def _by_svd(w: Array, special: bool, regulator: float) -> Array:
    left, sigmas, right = np.linalg.svd(w)
    middle, diagonal = np.zeros_like(left), np.arange(3)
    if special:
        phase = np.angle(su3.determinant(su3.multiply(left, right)))
        ratios = (sigmas[:, 2:] / np.maximum(sigmas[:, :2], 1e-300)).T
        low, high = np.zeros(len(w)), np.abs(phase)
        for _ in range(BISECTIONS):
            angle = (low + high) / 2
            others = np.arcsin(ratios * np.sin(angle))
            short = angle + others[0] + others[1] < np.abs(phase)
            low, high = np.where(short, angle, low), np.where(short, high, angle)
        angles = np.sign(phase) * np.array([*others, np.abs(phase) - others[0] - others[1]])
        middle[:, diagonal, diagonal] = (np.cos(angles) - 1j * np.sin(angles)).T
    else:
        middle[:, diagonal, diagonal] = sigmas / np.sqrt(sigmas**2 + regulator) if regulator else 1
    return su3.multiply(su3.multiply(left, middle), right)
