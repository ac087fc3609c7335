"""Low-mode averaging (DeGrand and Schaefer, hep-lat/0401011; Giusti et al., hep-lat/0402002).

With L = sum of g_i v_i v_i^H the modes' part of the subtracted propagator S, a correlator becomes
C[S] - C[L] at the source, plus the mean of C[L] over all source positions. That mean is
    -sum over i, j and t0 of g_i conj(g_j) A_ji(t0 + t) B_ij(t0) / volume,
where A and B are the sink's and the source's spin matrix between two modes, summed over a slice.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from petsc_overlap.contractions.correlators import (
    CHANNELS,
    MassCorrelators,
    channels,
    meson_sums,
    vertices,
)
from petsc_overlap.contractions.low_part import LowPart
from petsc_overlap.contractions.sources import Sources
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA5
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

# The matrices between modes are formed for a block of sink modes at a time. With its temporaries a
# block takes 20 numbers for each mode and time slice, and so a third of the modes' own memory.
SITES_PER_BLOCK_SLICE = 5
LEAST_ENTRIES = 2**15  # of a block, which are 10 MB with the temporaries


def averaged(
    low: LowPart, sources: Sources, position: Sequence[int], masses: list[MassCorrelators]
) -> list[MassCorrelators]:
    """The results with their averaged correlators. The source is a point, which may be smeared."""
    lattice, results = sources.lattice, []
    means = _means(lattice, low, [low.basis.subtracted_inverses(mass.mu) for mass in masses])
    for place, mass in enumerate(masses):
        part = low.columns(sources, mass.mu)
        here = channels(meson_sums(lattice, position, [(0, 0, 0)], part, part)[0])
        mesons = {n: mass.mesons[n] - here[n].real + means[n][place] for n in CHANNELS}
        results.append(replace(mass, pion_averaged=mesons["pseudoscalar"], mesons_averaged=mesons))
    return results


def _means(lattice: Lattice, low: LowPart, factors: list[Array]) -> dict[str, Array]:
    """For each channel, the mean of C[L] over all source positions, indexed [mass, t]."""
    extent, weights = lattice.dims[3], np.tile(np.where(low.basis.chiralities, 0.5, 1), 2)
    g = np.array([np.concatenate([each, each.conj()]) for each in factors]) * weights
    count, means = len(low.basis), {}
    rows = max(LEAST_ENTRIES // count, lattice.local_volume // SITES_PER_BLOCK_SLICE)
    step = max(rows // extent, 1)
    for name, matrices in CHANNELS.items():
        spectrum = np.zeros((len(g), extent), complex)
        for matrix, first in itertools.product(matrices, range(0, count, step)):
            # R is L^H up to a sign, which makes the sum over t0 a correlation of like terms.
            (left, right), block = vertices(matrix, matrix), slice(first, first + step)
            sink = source = np.fft.fft(_between_modes(lattice, low.sink_modes, left, block), axis=0)
            if low.source_modes is not low.sink_modes:
                source = np.fft.fft(_between_modes(lattice, low.source_modes, left, block), axis=0)
            sign, own = np.trace(left @ right).real / 4, g.reshape(len(g), 2, -1)[:, :, block]
            products = (sink * source.conj()) @ g.T
            spectrum += sign * np.einsum("mj,kjm->mk", own.reshape(len(g), -1).conj(), products)
        means[name] = -np.fft.ifft(spectrum, axis=1).real / (lattice.volume * len(matrices))
    return means


def _between_modes(
    lattice: Lattice, basis: OverlapEigenpairs, matrix: Array, block: slice
) -> Array:
    """v_j^H matrix v_i on each slice, indexed [t, j in the block, i]; partners follow the modes."""
    count, chirality = len(basis), GAMMA5.diagonal()
    slices = basis.vectors.reshape(count, lattice.local_dims[3], -1, 4, 3)
    sinks = slices[block]
    halves = np.zeros((lattice.dims[3], 2, len(sinks), count), complex)  # by the sink's chirality
    columns = np.abs(matrix).argmax(axis=1)
    for local in range(lattice.local_dims[3]):
        for spin, column in enumerate(columns):
            sink = sinks[:, local, :, spin].reshape(len(sinks), -1)
            source = slices[:, local, :, column].reshape(count, -1)
            halves[lattice.origin[3] + local, spin // 2] += matrix[spin, column] * (
                sink.conj() @ source.T
            )
    upper, lower = total(lattice.comm, halves).swapaxes(0, 1)
    flips = chirality[columns[0]]  # -1 if the matrix swaps the chiralities
    plain, mixed = upper + lower, upper - lower
    return np.block([[plain, flips * mixed], [mixed, flips * plain]])
