"""All modes at once, where so many are wanted that an iteration would fill most of the space."""

import numpy as np

from petsc_overlap.kernel_spectrum.blocks import hermitian_eigenpairs
from petsc_overlap.overlap_eigenpairs.pairing import SMALL_SIGMA, Mode, matched, plain_pair
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.sign.function import Sign

SIGN_TOLERANCE, RESOLUTION = 1e-13, 1e-10
MATRICES = 8  # of the size of a chiral block, which a rank holds at most


def _eigenpairs(sector: Sector) -> tuple[Array, Array, Array]:
    """The eigenvalues of H, its eigenvectors as rows, and the other chirality of their signs."""
    comm, own = sector.comm, sector.q.chirality.numbers(sector.half)
    matrix = np.zeros((sector.dimension,) * 2, complex)
    crossed = np.empty((sector.dimension, sector.other_size), complex)
    with Progress(comm, "assembling a chiral block") as progress:
        for batch in sector.q.batches(np.arange(sector.dimension)):
            units = (batch[:, None] == own).astype(complex)
            images, crossed[batch] = sector.exact(units, SIGN_TOLERANCE)
            matrix[np.ix_(own, batch)] = images.T
            progress.update(batch[-1] / sector.dimension)
    values, vectors = hermitian_eigenpairs(comm, total(comm, matrix))
    return values, np.ascontiguousarray(vectors[own].T), vectors.T @ crossed


def _middle_of_a_gap(sigmas: Array) -> float:
    """A threshold near SMALL_SIGMA that cuts no eigenspace."""
    edges = np.unique(np.clip([0, 1, *sigmas], SMALL_SIGMA, 2 * SMALL_SIGMA))
    widest = np.diff(edges).argmax()
    return float(edges[widest : widest + 2].mean())


def all_modes(sign: Sign) -> list[Mode]:
    (values, upper, crossed), (others, lower, _) = (
        _eigenpairs(Sector(sign, half)) for half in (0, 1)
    )
    sigmas = row_norms(sign.comm, crossed)
    plain = sigmas > _middle_of_a_gap(sigmas)
    modes = [plain_pair(values[i], sigmas[i], upper[i], crossed[i]) for i in np.flatnonzero(plain)]
    # The blocks share their plain pairs, and what else the lower one has lies at the same ends.
    low, top = ~plain & (values < 0.5), ~plain & (values > 0.5)
    # The traces of the blocks differ by the index, which no threshold can blur.
    below = int(low.sum()) + round(values.sum() - others.sum()) + len(others) - len(values)
    return (
        modes
        + matched(sign, upper[low], crossed[low], lower[:below], RESOLUTION)
        + matched(sign, upper[top], crossed[top], lower[below + plain.sum() :], RESOLUTION, True)
    )
