"""Low modes as a result, with what is measured on them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from petsc_overlap.lattice.geometry import Extent, Lattice
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

MAPPED_MODES = 4


@dataclass(frozen=True)
class OverlapModes(Result):
    """The lowest modes of 1 + gamma5 sign(Q), as `overlap_modes` returns them.

    Of each complex conjugate pair, one mode is listed. Its partner is gamma5 times it, and has the
    conjugate eigenvalue. Within a degenerate eigenspace the choice of vectors is arbitrary, and so
    are their `ipr` and `density_maps`.

    Attributes
    ----------
    lattice : Lattice or None
        The lattice of the vectors. For a kernel without one, each row counts as a site, the arrays
        over sites have one axis for this rank's rows, and there are no `density_maps`.
    converged : bool
        Whether each residual is within the tolerance and the index is determined.
    moduli : numpy.ndarray
        The moduli of the eigenvalues, from the smallest.
    eigenvalues : numpy.ndarray
        The complex eigenvalues, which lie on the Ginsparg-Wilson circle of radius 1 about 1.
    chiralities : numpy.ndarray
        The chirality +1 or -1 of a mode without a partner, such as a zero mode, and 0 for a pair.
    residuals : numpy.ndarray
        The true residual of each mode.
    ipr : numpy.ndarray
        The inverse participation ratio of each mode, from 1 for a uniform density to the volume for
        a single site.
    index : int or None
        The number of zero modes of positive chirality minus that of negative chirality, or None if
        it is undetermined.
    zero_modes : dict of str to int
        The numbers of zero modes, under "positive_chirality" and "negative_chirality".
    density_maps : numpy.ndarray
        The densities of up to four lowest modes, summed over y and z, of shape (mode, T, X).
    vectors : numpy.ndarray
        This rank's block of the normalised eigenvectors, read-only, of shape
        (mode, T, Z, Y, X, 4, 3).
    index_density : numpy.ndarray
        These modes' contribution to the index density, summed over whole eigenspaces, as this
        rank's block of shape (T, Z, Y, X).
    wilson_applications : int
        The number of applications of Q, including the set-up.
    seconds : float
        The wall-clock time of the call.
    settings : dict
        The choices that shaped the result, under the names of their options.
    index_doubt : str or None
        Why the index is undetermined, or None if it is determined.
    """

    unreported = ("lattice", "vectors", "index_density")

    lattice: Lattice | None
    converged: bool
    moduli: Array
    eigenvalues: Array
    chiralities: Array
    residuals: Array
    ipr: Array
    index: int | None
    zero_modes: dict[str, int]
    density_maps: Array
    vectors: Array = field(repr=False)
    index_density: Array = field(repr=False)
    wilson_applications: int
    seconds: float
    settings: dict[str, Any]
    index_doubt: str | None
    _basis: OverlapEigenpairs = field(repr=False)
    _whole: OverlapEigenpairs = field(repr=False)  # `_basis` up to the end of its last eigenspace


def index_fields(basis: OverlapEigenpairs) -> dict[str, Any]:
    positive, negative = basis.zero_modes(1), basis.zero_modes(-1)
    return {
        "index": None if basis.doubt else positive - negative,
        "zero_modes": {"positive_chirality": positive, "negative_chirality": negative},
        "index_doubt": basis.doubt,
    }


def observables(extent: Extent, whole: OverlapEigenpairs, count: int) -> dict[str, Any]:
    """The fields of the `count` lowest modes. The index counts every zero mode of `whole`."""
    basis, lattice = whole.lowest(count), extent if isinstance(extent, Lattice) else None
    block, sites = extent.block_shape[:4], lattice.volume if lattice else sum(extent.dimensions)
    signs = whole.gamma5.signs.reshape(*block, 12 if lattice else 1)
    squares, index_density, maps = np.empty(len(basis)), np.zeros(block), np.zeros((0, 0, 0))
    if lattice:
        maps = np.zeros((min(len(basis), MAPPED_MODES), lattice.dims[3], lattice.dims[0]))
    for i in range(len(whole.whole_eigenspaces(count))):
        density = np.abs(whole.vectors[i].reshape(signs.shape)) ** 2
        # The modes' part of tr gamma5 (1 - D / 2), where a partner adds the conjugate.
        weight = (1 - whole.values[i].real / 2) * (1 if whole.chiralities[i] else 2)
        index_density += weight * (signs * density).sum(axis=-1)
        if i < len(basis):
            squares[i] = (density.sum(axis=-1) ** 2).sum()
        if lattice and i < len(maps):
            times, _, _, places = lattice.block_of(lattice.comm.rank)
            maps[i, times, places] = density.sum(axis=(1, 2, 4))
    vectors = basis.vectors.reshape(len(basis), *extent.block_shape)
    vectors.flags.writeable = False
    return {
        "lattice": lattice,
        "moduli": np.abs(basis.values),
        "eigenvalues": basis.values,
        "chiralities": basis.chiralities,
        "residuals": basis.residuals,
        "ipr": sites * total(extent.comm, squares),
        **index_fields(whole),
        "density_maps": total(extent.comm, maps),
        "vectors": vectors,
        "index_density": index_density,
        "_basis": basis,
        "_whole": whole,
    }
