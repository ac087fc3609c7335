"""A propagator as a result, and the correlators that can be taken from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from petsc_overlap.contractions.contraction import Contraction
from petsc_overlap.contractions.correlators import AtMomentum, MassCorrelators, MixedMesons
from petsc_overlap.formats.stored import hdf5
from petsc_overlap.lattice.gaussian import GaussianSmearing, opposite
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.propagator.judging import checked_quark
from petsc_overlap.propagator.solutions import Solutions
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array


@dataclass(frozen=True)
class Propagator(Result):
    """Quark propagators D_mu^-1 b for twelve sources at each mass, and their correlators.

    `solve_propagator`, `contract_propagator` and `read_propagator` return it. For a propagator that
    was read, the counts and times are those of the run that wrote the file.

    Attributes
    ----------
    lattice : Lattice
        The lattice of the spinors.
    mus : tuple of float
        The masses mu.
    true_residuals : numpy.ndarray
        The true relative residuals, indexed [mass, 3 spin + colour of the source].
    converged : bool
        Whether every solution reached the accuracy that was asked for.
    reason : str
        Why the solve ended, in words.
    method : str
        A description of the Krylov method and its preconditioner.
    resumed_columns : int
        The number of the twelve right-hand sides that an earlier run had finished.
    iterations : int
        The total number of Krylov iterations. One that serves several right-hand sides or masses
        at once counts as one.
    sign_applications : int
        The number of applications of sign(Q), with those that verify the residual and without the
        set-up. The polynomials inside a preconditioner do not count.
    wilson_applications : int
        The number of applications of Q, with those inside a preconditioner and without the set-up.
    setup_seconds : float
        The time spent on the spectral interval and the low modes.
    solve_seconds : float
        The time spent on solving, after the set-up.
    masses : list of MassCorrelators
        The correlators of each mass. The list is empty before the contraction.
    mixed_masses : list of MixedMesons
        The mesons of each two different masses, if they were asked for.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    unreported = ("lattice", "mus", "true_residuals")

    lattice: Lattice
    mus: tuple[float, ...]
    true_residuals: Array
    converged: bool
    reason: str
    method: str
    resumed_columns: int
    iterations: int
    sign_applications: int
    wilson_applications: int
    setup_seconds: float
    solve_seconds: float
    masses: list[MassCorrelators]
    mixed_masses: list[MixedMesons]
    settings: dict[str, Any]
    _solutions: Solutions = field(repr=False)
    _contraction: Contraction = field(repr=False)

    @checked
    def array(self, mu: float) -> Array:
        """Copy this rank's block of the propagator at one mass into a new array.

        The call is collective if the spinors come from a file, as after ``keep=False``.

        Parameters
        ----------
        mu : float
            One of `mus`.

        Returns
        -------
        numpy.ndarray
            D_mu^-1 b, of shape (T, Z, Y, X, 4, 3, 4, 3). The sink's spin and colour come before the
            source's.
        """
        mass, columns = place_of(mu, self.mus), self._solutions.column
        block = np.empty((12 * self.lattice.local_volume, 12), complex)
        for column in range(12):
            block[:, column] = columns(mass, column)
        return block.reshape(*self.lattice.local_dims[::-1], 4, 3, 4, 3)


def place_of(mu: float, mus: Sequence[float]) -> int:
    """Where `mu` stands among `mus`, up to rounding."""
    if isinstance(mu, Real):
        place = int(np.argmin(np.abs(np.array(mus) - float(mu))))
        if math.isclose(mus[place], mu, rel_tol=1e-9):
            return place
    raise InputError(f"the propagator has no mu {mu}, only {', '.join(f'{m:.12g}' for m in mus)}")


@checked
def meson_correlators(
    propagator: Propagator,
    mu: float,
    *,
    other_mu: float | None = None,
    momentum: Sequence[int] | None = None,
    sink: str | None = None,
    sink_smearing: GaussianSmearing | None = None,
    antiquark: Propagator | None = None,
    gammas: str | Iterable[str] | None = None,
) -> dict[str, Array]:
    """Give the meson two-point functions of a propagator.

    Without a keyword, the correlators that the propagator already holds are copied. Otherwise they
    are contracted afresh, and the call is collective. There is then a warning if the solves did not
    converge, or if the error bound of the pion exceeds 1 % of its value on some time slice.

    Parameters
    ----------
    propagator : Propagator
        The propagator of the quarks.
    mu : float
        The quark mass, one of ``propagator.mus``.
    other_mu : float, optional
        The mass of the antiquark, as for a kaon. Default: `mu`.
    momentum : sequence of three int, optional
        The momentum at the sink, in units of 2 pi / L. Default: none.
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice. Default: that of the propagator.
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink. Default: that of the propagator.
    antiquark : Propagator, optional
        A second propagator for the antiquark, whose smearing may differ, as momentum smearing
        needs. It gets `sink_smearing` with the opposite momentum. Default: `propagator`.
    gammas : str or iterable of str, optional
        Further mesons, each named "SINK:SOURCE" by the gamma matrices at its ends, such as
        "tensor_xt:vector_x". Default: those of the propagator.

    Returns
    -------
    dict of str to numpy.ndarray
        Each channel, such as "pseudoscalar" or "a4_p", as an array over time from the source's
        slice. Those of `gammas` are complex, and so are all if `other_mu`, `momentum` or
        `antiquark` is given.
    """
    if other_mu is None and antiquark is None:
        return _copied(_one_mass(propagator, mu, momentum, sink_smearing, sink, gammas).mesons)
    contraction = other = _sinks(propagator, momentum, sink_smearing, sink, gammas)
    if antiquark is not None:
        other = _sinks(antiquark, momentum, opposite(sink_smearing), contraction.sink_kind)
        _require_partners(propagator, antiquark)
    second = antiquark or propagator
    places = (
        place_of(mu, propagator.mus),
        place_of(mu if other_mu is None else other_mu, second.mus),
    )
    mus = propagator.mus[places[0]], second.mus[places[1]]
    mixed = contraction.two_masses(
        checked_quark(propagator._solutions, contraction, places[0])[0],
        checked_quark(second._solutions, other, places[1])[0],
        mus,
        other,
    )
    return mixed.mesons if momentum is None else mixed.momenta[0].mesons


def _require_partners(quark: Propagator, antiquark: Propagator) -> None:
    """Two propagators make a meson only if they differ in nothing but mass and smearing."""

    def facts(propagator: Propagator) -> dict[str, Any]:
        contraction = propagator._contraction
        return propagator._solutions.identity | {
            "source_smearing": None,
            "source_position": contraction.position,
            "source_grid": contraction.grid,
            "lattice_ranks": propagator.lattice.rank_grid,
            "number of substituted modes": contraction.substituted
            and len(contraction.substituted.basis),
        }

    ours, theirs = facts(quark), facts(antiquark)
    if difference := hdf5.difference(theirs, dict.fromkeys(theirs) | ours):
        raise InputError(f"the antiquark's propagator is for {difference} than the quark's")


@checked
def nucleon_correlators(
    propagator: Propagator,
    mu: float,
    *,
    momentum: Sequence[int] | None = None,
    sink: str | None = None,
    sink_smearing: GaussianSmearing | None = None,
) -> dict[str, Array]:
    """Give the nucleon two-point functions of a propagator.

    Without a keyword, the correlators that the propagator already holds are copied. Otherwise they
    are contracted afresh, with the warnings of `meson_correlators`, and the call is collective.

    Parameters
    ----------
    propagator : Propagator
        The propagator of the quarks.
    mu : float
        The quark mass, one of ``propagator.mus``.
    momentum : sequence of three int, optional
        The momentum at the sink, in units of 2 pi / L. Default: none.
    sink : {"point", "wall"}, optional
        A wall sums each quark over the time slice. Default: that of the propagator.
    sink_smearing : GaussianSmearing, optional
        The smearing of the sink. Default: that of the propagator.

    Returns
    -------
    dict of str to numpy.ndarray
        Complex arrays over time from the source's slice, for "positive" and "negative" parity.
    """
    if not propagator._contraction.has_mesons:
        sinks = _sinks(propagator, momentum, sink_smearing, sink)
        place = place_of(mu, propagator.mus)
        return sinks.nucleon_alone(checked_quark(propagator._solutions, sinks, place)[0])
    return _copied(_one_mass(propagator, mu, momentum, sink_smearing, sink).nucleon or {})


def _copied(correlators: dict[str, Array]) -> dict[str, Array]:
    return {name: values.copy() for name, values in correlators.items()}


def _sinks(
    propagator: Propagator,
    momentum: Sequence[int] | None,
    smearing: GaussianSmearing | None,
    kind: str | None,
    gammas: str | Iterable[str] | None = None,
) -> Contraction:
    momenta = [] if momentum is None else [momentum]
    return propagator._contraction.with_sinks(smearing, momenta, kind, gammas)


def _one_mass(
    propagator: Propagator, mu: float, momentum: Sequence[int] | None, *choices: Any
) -> MassCorrelators | AtMomentum:
    """`choices` are the further arguments of `_sinks`."""
    contraction, place = _sinks(propagator, momentum, *choices), place_of(mu, propagator.mus)
    if propagator.masses and all(choice is None for choice in (momentum, *choices)):
        return propagator.masses[place]
    solutions, mu = propagator._solutions, propagator.mus[place]
    evidence = float(solutions.residuals[place].max()), solutions.slice_errors[place]
    mass = contraction.one_mass(*checked_quark(solutions, contraction, place), mu, *evidence)
    return mass if momentum is None else mass.momenta[0]
