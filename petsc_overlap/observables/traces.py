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
    amplitudes, values = modes.amplitudes(source[None]), modes.values / 2
    images = [modes.expand(amplitudes, (1 - values) / (mu + (1 - mu) * values)) for mu in mus]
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


def quantities(estimates: Array, mu: float, volume: int) -> dict[str, Array]:
    """The report's numbers from one mass's estimates, which have the axes [..., t, 17]."""
    matrices = estimates[..., :16].reshape(*estimates.shape[:-1], 4, 4)
    loops = {name: np.einsum("ab,...ba->...", gamma, matrices) for name, gamma in SIXTEEN.items()}
    condensate = loops["scalar"].sum(axis=-1).real / volume
    chi_delta = -estimates[..., 16].sum(axis=-1).real / volume
    return {"condensate": condensate, "chi_pi": condensate / mu, "chi_delta": chi_delta} | loops
