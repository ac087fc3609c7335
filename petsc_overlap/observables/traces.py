"""The estimators of the traces of S = (D_mu^-1 - 1) / (1 - mu), for a chiral source b and x = S b.

The Hermitian part of S is mu S S^H, and keeps the chirality. The anti-Hermitian part flips it. So
the mean of mu x x^H gives the chirally diagonal blocks of S(x, x), which is the one-end trick, and
that of (x b^H - b x^H) / 2 the others. With S^H = gamma5 S gamma5, b^H S^2 b = +- x^H gamma5 x.

An estimate is an array [mass, t, 17], of the spin matrix that sums S(x, x) over a time slice and
the colours, and of that slice's share of Tr S^2.
"""

from collections.abc import Sequence

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import orthonormalise
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA5, SIXTEEN
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

ENTRIES = 17
MODE_ROUNDING = 1e-11  # of `low_mean`, between CPUs and numbers of ranks
KEEPS_CHIRALITY = np.kron(np.eye(2), np.ones((2, 2))) > 0


def estimate(
    lattice: Lattice, mus: Sequence[float], source: Array, chirality: int, images: Array
) -> Array:
    """From one source and its image under S at each mass."""
    slices, result = lattice.local_dims[3], np.zeros((len(mus), lattice.dims[3], ENTRIES), complex)
    own = result[:, lattice.block_of(lattice.comm.rank)[0]]

    def by_spin(spinor: Array) -> Array:
        return spinor.reshape(slices, -1, 4, 3).swapaxes(1, 2).reshape(slices, 4, -1)

    conjugate_source = by_spin(source).conj().swapaxes(1, 2)
    for entries, mu, x in zip(own, mus, map(by_spin, images), strict=True):
        square, cross = x @ x.conj().swapaxes(1, 2), x @ conjugate_source
        flipping = (cross - cross.conj().swapaxes(1, 2)) / 2
        entries[:, :16] = np.where(KEEPS_CHIRALITY, mu * square, flipping).reshape(slices, 16)
        entries[:, 16] = chirality * np.einsum("taa,aa->t", square, GAMMA5)
    return total(lattice.comm, result)


def low_estimate(
    lattice: Lattice, mus: Sequence[float], source: Array, chirality: int, modes: OverlapEigenpairs
) -> Array:
    """The same for the part of S that lies in the modes."""
    amplitudes = modes.amplitudes(source[None])
    images = [modes.expand(amplitudes, modes.subtracted_inverses(mu)) for mu in mus]
    return estimate(lattice, mus, source, chirality, np.vstack(images))


def low_mean(lattice: Lattice, mus: Sequence[float], modes: OverlapEigenpairs) -> Array:
    """The mean of `low_estimate` over noise: its sum over a basis, however inexact the modes."""
    result = np.zeros((len(mus), lattice.dims[3], ENTRIES), complex)
    for half, chirality in enumerate((1, -1)) if len(modes) else ():
        basis = orthonormalise(lattice.comm, modes.gamma5.half_of(modes.vectors, half), 0.01)
        for row in basis[:, None]:
            source = modes.gamma5.embedded(row, half)[0]
            result += low_estimate(lattice, mus, source, chirality, modes)
    return result


def same_modes(first: Array, second: Array) -> bool:
    """Whether two results of `low_mean` differ by no more than rounding."""
    return bool(
        np.abs(first - second)[..., :16].max() <= MODE_ROUNDING * abs(second[..., :16]).max()
    )


def quantities(estimates: Array, mu: float, volume: int) -> dict[str, Array]:
    """The report's numbers from one mass's estimates, which have the axes [..., t, 17]."""
    matrices = estimates[..., :16].reshape(*estimates.shape[:-1], 4, 4)
    loops = {name: np.einsum("ab,...ba->...", gamma, matrices) for name, gamma in SIXTEEN.items()}
    condensate = loops["scalar"].sum(axis=-1).real / volume
    chi_delta = -estimates[..., 16].sum(axis=-1).real / volume
    return {"condensate": condensate, "chi_pi": condensate / mu, "chi_delta": chi_delta} | loops


def sizes(estimates: Array) -> Array:
    """The norm over the slices of each of the quantities, up to its factor, as the last axis."""
    shape = *estimates.shape[:-2], -1
    each = [values.reshape(shape) for values in quantities(estimates, 1, 1).values()]
    return np.stack([np.linalg.norm(values, axis=-1) for values in each], axis=-1)


def bias_bounds(scalar: Array, mu: float, volume: int, residual: float) -> dict[str, Array]:
    """How far inexact solves can move the quantities, given the scalar loop on each slice.

    `residual` is the joint norm of those of one vector's pieces. Since |D_mu^-1| <= 1 / mu, that of
    the images' errors is at most d = residual / (mu (1 - mu)). The images' own is sqrt(scalar / mu)
    on a slice. A loop that flips the chirality has the error (S^H G b)^H r + b^H G^H r / (1 - mu),
    and since S is normal, S^H G b is on average as long as the images on the slice of b.
    """
    d, squares = residual / (mu * (1 - mu)), np.abs(scalar) / mu
    total_square = d * (2 * np.sqrt(squares.sum()) + d) / volume
    keeping = mu * d * (2 * np.sqrt(squares) + d)
    flipping = mu * d * (np.sqrt(squares) + np.sqrt(12 * volume / len(scalar)) + d)
    loops = {name: keeping if g[KEEPS_CHIRALITY].any() else flipping for name, g in SIXTEEN.items()}
    totals = {"condensate": mu * total_square, "chi_pi": total_square, "chi_delta": total_square}
    return totals | loops
