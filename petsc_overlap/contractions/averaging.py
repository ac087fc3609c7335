"""Low-mode averaging (DeGrand and Schaefer, hep-lat/0401011; Giusti et al., hep-lat/0402002).

With L = sum of g_i v_i v_i^H the modes' part of the subtracted propagator S, a correlator becomes
C[S] - C[L] at the source, plus the mean of C[L] over all source positions. That mean is
    -sum over i, j and t0 of g_i conj(g_j) A_ji(t0 + t) B_ij(t0) / volume,
where A and B are the sink's and the source's spin matrix between two modes, summed over a slice.
"""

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


def averaged(
    low: LowPart, sources: Sources, position: Sequence[int], masses: list[MassCorrelators]
) -> list[MassCorrelators]:
    """The results with their averaged correlators. The source is a point, which may be smeared."""
    lattice, results = sources.lattice, []
    means = _means(lattice, low, [low.factors(mass.mu) for mass in masses])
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
    means = {}
    for name, matrices in CHANNELS.items():
        spectrum = np.zeros((len(g), extent), complex)
        for matrix in matrices:
            # R is L^H up to a sign, which makes the sum over t0 a correlation of like terms.
            left, right = vertices(matrix, matrix)
            sink = source = np.fft.fft(_between_modes(lattice, low.sink_modes, left), axis=0)
            if low.source_modes is not low.sink_modes:
                source = np.fft.fft(_between_modes(lattice, low.source_modes, left), axis=0)
            sign = np.trace(left @ right).real / 4
            spectrum += sign * np.einsum("mj,kjm->mk", g.conj(), (sink * source.conj()) @ g.T)
        means[name] = -np.fft.ifft(spectrum, axis=1).real / (lattice.volume * len(matrices))
    return means


def _between_modes(lattice: Lattice, basis: OverlapEigenpairs, matrix: Array) -> Array:
    """v_j^H matrix v_i on each slice, indexed [t, j, i], with the partners after the modes."""
    count, chirality = len(basis), GAMMA5.diagonal()
    slices = basis.vectors.reshape(count, lattice.local_dims[3], -1, 4, 3)
    halves = np.zeros((lattice.dims[3], 2, count, count), complex)  # by the sink's chirality
    columns = np.abs(matrix).argmax(axis=1)
    for local in range(lattice.local_dims[3]):
        for spin, column in enumerate(columns):
            sink, source = (slices[:, local, :, s].reshape(count, -1) for s in (spin, column))
            halves[lattice.origin[3] + local, spin // 2] += matrix[spin, column] * (
                sink.conj() @ source.T
            )
    upper, lower = total(lattice.comm, halves).swapaxes(0, 1)
    flips = chirality[columns[0]]  # -1 if the matrix swaps the chiralities
    plain, mixed = upper + lower, upper - lower
    return np.block([[plain, flips * mixed], [mixed, flips * plain]])
