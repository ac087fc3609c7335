"""Meson correlators from a propagator's columns.

With S = (D_mu^-1 - 1) b / (1 - mu), which obeys S(0, x) = gamma5 S(x, 0)^H gamma5,
    C(t) = -sum over x of tr[gamma5 G_sink S gamma4 G_source^H gamma4 gamma5 S^H].
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.contractions.sinks import at_sites, slice_products
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.spin import GAMMA, GAMMA5
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

SPACE, TIME = GAMMA[:3], GAMMA[3]
# Each channel is the mean over its matrices.
CHANNELS = {
    "pseudoscalar": [GAMMA5],
    "scalar": [np.eye(4)],
    "vector": list(SPACE),
    "vector_t": [TIME],
    "axial": [gamma @ GAMMA5 for gamma in SPACE],
    "axial_t": [TIME @ GAMMA5],
    "tensor": [SPACE[i] @ SPACE[i - 1] for i in range(3)],
    "tensor_t": [gamma @ TIME for gamma in SPACE],
}


@dataclass(frozen=True)
class AtMomentum(Result):
    """Complex correlators at one of the sink's momenta. Two masses make no nucleon."""

    momentum: tuple[int, ...]
    mesons: dict[str, Array]
    nucleon: dict[str, Array] | None


@dataclass(frozen=True)
class MixedMesons(Result):
    """Complex correlators of a quark of mass mus[0] and an antiquark of mass mus[1]."""

    mus: tuple[float, float]
    mesons: dict[str, Array]
    momenta: list[AtMomentum]


@dataclass(frozen=True)
class MassCorrelators(Result):
    """One entry of the `propagator` report's `masses`. An undefined value is NaN."""

    mu: float
    rho: float
    true_residual: float
    pion: Array
    pion_error: Array
    undecided_slices: list[int]
    pion_unsubtracted: Array
    effective_mass: Array
    ward_identity_mass: Array
    mesons: dict[str, Array]
    nucleon: dict[str, Array]
    momenta: list[AtMomentum]
    pion_averaged: Array | None = None
    mesons_averaged: dict[str, Array] | None = None


def vertices(sink: Array, source: Array) -> tuple[Array, Array]:
    """The spin matrices L and R of C = -tr[L S R S^H]."""
    return GAMMA5 @ sink, TIME @ source.conj().T @ TIME @ GAMMA5


def meson_sums(
    lattice: Lattice,
    position: Sequence[int],
    momenta: Sequence[Sequence[int]],
    quark: Array,
    antiquark: Array,
) -> Array:
    """[p, t, sink spin, source spin, and the same two of the conjugate], for any channel."""

    def factors(sites: slice) -> tuple[Array, Array]:
        s = at_sites(quark, sites)
        return s, (s if antiquark is quark else at_sites(antiquark, sites)).conj()

    return slice_products(lattice, position, momenta, factors)


def between(sums: Array, sink: Array, source: Array) -> Array:
    left, right = vertices(sink, source)
    return -np.einsum("ca,tabcd,bd->t", left, sums, right)


def channels(sums: Array) -> dict[str, Array]:
    return {
        name: np.mean([between(sums, gamma, gamma) for gamma in matrices], axis=0)
        for name, matrices in CHANNELS.items()
    }


def ward_identity_mass(sums: Array) -> Array:
    """d_t <A_t P> / (2 <P P>), with the symmetric difference."""
    mixed, pion = (between(sums, sink, GAMMA5).real for sink in (TIME @ GAMMA5, GAMMA5))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.roll(mixed, -1) - np.roll(mixed, 1)) / (4 * pion)


def effective_mass(correlator: Array) -> Array:
    """arccosh((C(t - 1) + C(t + 1)) / (2 C(t))), exact for one cosh; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.arccosh((np.roll(correlator, 1) + np.roll(correlator, -1)) / (2 * correlator))
