"""Meson correlators from a propagator's columns.

With S = (D_mu^-1 - 1) b / (1 - mu), which obeys S(0, x) = gamma5 S(x, 0)^H gamma5,
    C(t) = -sum over x of tr[gamma5 G_sink S gamma4 G_source^H gamma4 gamma5 S^H].
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.contractions.channels import channels_with, vertices
from petsc_overlap.contractions.sinks import at_sites, slice_products
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class AtMomentum(Result):
    """The complex correlators at one sink momentum, over time from the source's slice.

    Attributes
    ----------
    momentum : tuple of three int
        The momentum, in units of 2 pi / L.
    mesons : dict of str to numpy.ndarray
        The meson correlators by channel.
    nucleon : dict of str to numpy.ndarray, or None
        The nucleon correlators of "positive" and "negative" parity, or None inside `MixedMesons`.
    """

    momentum: tuple[int, ...]
    mesons: dict[str, Array]
    nucleon: dict[str, Array] | None


@dataclass(frozen=True)
class MixedMesons(Result):
    """The complex meson correlators of a quark and an antiquark of different masses.

    Attributes
    ----------
    mus : (float, float)
        The masses mu of the quark and of the antiquark.
    mesons : dict of str to numpy.ndarray
        The correlators by channel, over time from the source's slice.
    momenta : list of AtMomentum
        The same at each sink momentum that was asked for.
    effective_mass : numpy.ndarray
        The effective mass of the real part of the pseudoscalar at rest, such as the kaon, in
        lattice units. An undefined value is NaN.
    """

    mus: tuple[float, float]
    mesons: dict[str, Array]
    momenta: list[AtMomentum]
    effective_mass: Array


@dataclass(frozen=True)
class MassCorrelators(Result):
    """The correlators of one quark mass, as an entry of ``Propagator.masses``.

    Each array runs over time from the source's slice. An undefined value is NaN.

    Attributes
    ----------
    mu : float
        The quark mass mu.
    rho : float
        The same mass as rho = (1 + mu) / (1 - mu).
    true_residual : float
        The largest true relative residual of the twelve solutions.
    pion : numpy.ndarray
        The pion correlator, from the propagator (D_mu^-1 - 1) / (1 - mu), whose contact term is
        subtracted.
    pion_error : numpy.ndarray
        A bound on the error that the solver's residuals leave in `pion`. It is no statistical
        error.
    undecided_slices : list of int
        The times at which that bound exceeds 1 % of the correlator.
    pion_unsubtracted : numpy.ndarray
        The pion correlator from D_mu^-1 itself.
    effective_mass : numpy.ndarray
        The effective mass of the pion, in lattice units.
    ward_identity_mass : numpy.ndarray
        The PCAC quark mass, from the axial Ward identity.
    mesons : dict of str to numpy.ndarray
        The meson correlators by channel, such as "pseudoscalar", and "a4_p" for gamma4 gamma5 at
        the sink and gamma5 at the source. These are real. Any pairs "SINK:SOURCE" that were asked
        for follow them, and are complex.
    nucleon : dict of str to numpy.ndarray
        The complex nucleon correlators of "positive" and "negative" parity.
    momenta : list of AtMomentum
        The correlators at each sink momentum that was asked for.
    pion_averaged : numpy.ndarray or None
        The pion with low-mode averaging, or None if that was not asked for.
    mesons_averaged : dict of str to numpy.ndarray, or None
        The same for all channels.
    """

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


def channels(sums: Array, gammas: Sequence[str]) -> dict[str, Array]:
    return {
        name: np.mean([between(sums, *pair) for pair in pairs], axis=0)
        for name, pairs in channels_with(gammas).items()
    }


def pcac_mass(a4_p: Array, pion: Array) -> Array:
    """d_t <A_t P> / (2 <P P>), with the symmetric difference."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.roll(a4_p, -1) - np.roll(a4_p, 1)) / (4 * pion)


def effective_mass(correlator: Array) -> Array:
    """arccosh((C(t - 1) + C(t + 1)) / (2 C(t))), exact for one cosh; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.arccosh((np.roll(correlator, 1) + np.roll(correlator, -1)) / (2 * correlator))
