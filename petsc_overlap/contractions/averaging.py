"""Low-mode averaging (DeGrand and Schaefer, hep-lat/0401011; Giusti et al., hep-lat/0402002).

With L = sum of g_i v_i v_i^H the modes' part of the subtracted propagator S, a correlator becomes
C[S] - C[L] at the source, plus the mean of C[L] over all source positions. That mean is
    -sum over i, j and t0 of g_i conj(g_j) A_ji(t0 + t) B_ij(t0) / volume,
where A and B are the sink's and the source's spin matrix between two modes, summed over a slice.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from petsc_overlap.contractions.channels import channels_with, real_if_usual, vertices
from petsc_overlap.contractions.correlators import MassCorrelators, channels, meson_sums
from petsc_overlap.contractions.low_part import LowPart
from petsc_overlap.contractions.sources import Sources
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA5, SIXTEEN
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

# The matrices between modes are formed for a block of sink modes at a time. With its temporaries a
# block takes 20 numbers for each mode and time slice, and so a third of the modes' own memory.
SITES_PER_BLOCK_SLICE = 5
LEAST_ENTRIES = 2**15  # of a block, which are 10 MB with the temporaries


def averaged(
    low: LowPart,
    sources: Sources,
    position: Sequence[int],
    gammas: Sequence[str],
    masses: list[MassCorrelators],
) -> list[MassCorrelators]:
    """The results with their averaged correlators. The source is a point, which may be smeared."""
    lattice, results = sources.lattice, []
    factors = [low.basis.subtracted_inverses(mass.mu) for mass in masses]
    means = _means(lattice, low, gammas, factors)
    for place, mass in enumerate(masses):
        part = low.columns(sources, mass.mu)
        here = channels(meson_sums(lattice, position, [(0, 0, 0)], part, part)[0], gammas)
        mesons = real_if_usual({n: mass.mesons[n] - here[n] + means[n][place] for n in here})
        results.append(replace(mass, pion_averaged=mesons["pseudoscalar"], mesons_averaged=mesons))
    return results


class _Vertex(NamedTuple):
    """The matrix phase gamma5^power SIXTEEN[base]. Eight bases give all."""

    base: str
    power: int
    phase: complex

    @classmethod
    def of(cls, matrix: Array) -> "_Vertex":
        trials = (
            cls(base, power, complex(np.vdot(gamma, GAMMA5 @ matrix if power else matrix)) / 4)
            for base, gamma in SIXTEEN.items()
            for power in (0, 1)
        )
        return next(trial for trial in trials if trial.phase)


def _means(
    lattice: Lattice, low: LowPart, gammas: Sequence[str], factors: list[Array]
) -> dict[str, Array]:
    """For each channel, the mean of C[L] over all source positions, indexed [mass, t]."""
    extent, weights = lattice.dims[3], np.tile(np.where(low.basis.chiralities, 0.5, 1), 2)
    g = np.array([np.concatenate([each, each.conj()]) for each in factors]) * weights
    count, wanted = len(low.basis), channels_with(gammas)
    rows = max(LEAST_ENTRIES // count, lattice.local_volume // SITES_PER_BLOCK_SLICE)
    step, ends_differ = max(rows // extent, 1), low.source_modes is not low.sink_modes
    # B_ij is the conjugate of (R^H)_ji, which makes the sum over t0 a correlation.
    terms = [
        (name, _Vertex.of(left), _Vertex.of(right.conj().T))
        for name, pairs in wanted.items()
        for left, right in itertools.starmap(vertices, pairs)
    ]
    terms.sort(key=lambda term: (term[1].base, term[2].base))  # so that the cache serves

    @lru_cache(maxsize=2)
    def of_base(base: str, at_source: bool, first: int) -> Array:
        modes, block = low.source_modes if at_source else low.sink_modes, slice(first, first + step)
        return np.fft.fft(_between_modes(lattice, modes, SIXTEEN[base], block), axis=0)

    spectra = {name: np.zeros((len(g), extent), complex) for name in wanted}
    for first, (name, left, right) in itertools.product(range(0, count, step), terms):
        sink, source = of_base(left.base, False, first), of_base(right.base, ends_differ, first)
        own = g.reshape(len(g), 2, -1)[:, :, first : first + step]
        # A factor gamma5 exchanges each mode j with its partner, which is half the block away.
        products = np.roll(source, (left.power - right.power) * own.shape[2], axis=1)
        np.conjugate(products, out=products)
        products *= sink
        own = own[:, ::-1] if left.power else own
        sums = np.einsum("mj,kjm->mk", own.reshape(len(g), -1).conj(), products @ g.T)
        spectra[name] += left.phase * right.phase.conjugate() * sums
        del sink, source, products  # before the next matrix is formed
    return {
        name: -np.fft.ifft(spectrum, axis=1) / (lattice.volume * len(wanted[name]))
        for name, spectrum in spectra.items()
    }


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
