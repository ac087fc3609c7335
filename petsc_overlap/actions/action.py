"""The base of all terms of the action, and the one check of their forces."""

import sys
from collections.abc import Callable
from itertools import count
from typing import Any

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between
from petsc_overlap.runtime.vectors import Array, inner, norm

Key = tuple[int | str, ...]


def spinor_noise(lattice: Lattice, key: Key) -> Callable[[], Array]:
    """A source of new Gaussian spinors, which are the same on any number of ranks."""
    draws = count()
    return lambda: gaussian((*key, next(draws)), lattice.global_sites, 12).ravel()


def gaussian_momenta(lattice: Lattice, key: Key) -> Array:
    """Traceless anti-Hermitian P over the links, with the weight exp(-tr P^+ P / 2)."""
    entries = gaussian(key, lattice.global_sites, 36).reshape(-1, 4, 3, 3)
    return su3.antihermitian_part(entries, 2**0.5)


def move_links(gauge: GaugeField, momenta: Array, step: float) -> None:
    with gauge.edit() as links:
        su3.exponential_map(links, momenta, step)


def set_links(gauge: GaugeField, values: Array) -> None:
    with gauge.edit() as links:
        links[:] = values


class Action:
    """The base class of a term S in the weight exp(-S) of a Markov chain.

    A subclass defines `value` and `force`, and `refresh` if it has noise. All calls are collective.
    Nothing that it remembers from one field may change its results on another.

    Attributes
    ----------
    name : str
        What the report of a chain calls its force. Default: the name of the class.
    """

    @property
    def name(self) -> str:
        """What the report of a chain calls the force."""
        return type(self).__name__

    @checked
    def refresh(self, gauge: GaugeField, noise: Callable[[], Array]) -> None:
        """Draw the pseudofermions for a new trajectory. By default there are none.

        Parameters
        ----------
        gauge : GaugeField
            The links at the start of the trajectory.
        noise : callable
            Each call returns this rank's entries of a new spinor, which are complex Gaussian
            numbers of mean square 1.
        """

    @checked
    def value(self, gauge: GaugeField) -> tuple[float, float]:
        """Compute the action.

        Parameters
        ----------
        gauge : GaugeField
            The links.

        Returns
        -------
        value : float
            S, summed over all ranks.
        error : float
            A bound on its error from solves.
        """
        raise InputError(f"{type(self).__name__} must define the method value(self, gauge)")

    @checked
    def force(self, gauge: GaugeField) -> Array:
        """Compute the force, which need not be accurate for the chain to be exact.

        Parameters
        ----------
        gauge : GaugeField
            The links.

        Returns
        -------
        numpy.ndarray
            The traceless anti-Hermitian F, in the shape of ``gauge.links``. At U -> exp(e X) U the
            action changes by -e times the sum of Re tr F^+ X.
        """
        raise InputError(f"{type(self).__name__} must define the method force(self, gauge)")

    @checked
    def allows(self, gauge: GaugeField) -> bool:
        """Say whether a trajectory may end on this field. By default it may end on any.

        Parameters
        ----------
        gauge : GaugeField
            The links at the end of the trajectory.

        Returns
        -------
        bool
            False if the field lies outside the set to which this term restricts the chain.
        """
        return True

    def physics(self) -> dict[str, Any]:
        """Give the parameters that define the weight, so that a chain can refuse other ones.

        Returns
        -------
        dict
            Numbers, strings and lists of them, by their names. By default, the name of the class.
        """
        return {self.name: True}

    @checked
    def force_error(self, gauge: GaugeField, step: float = 1e-3, seed: int = 1) -> float:
        """Compare the force with finite differences of the value, on a copy of the field.

        This refreshes the pseudofermions. No eigenvalue of a kernel may change its sign within
        two steps.

        Parameters
        ----------
        gauge : GaugeField
            The links.
        step : float, optional
            The step of the differences, whose error is of its fourth order. Default: 0.001.
        seed : int, optional
            The seed of the noise, and of the random direction of the steps. Default: 1.

        Returns
        -------
        float
            The difference of the two slopes, over the norm of the force, which is their usual size.
        """
        require_between("the step", step, 0)
        moved, lattice = gauge.copy(), gauge.lattice
        self.refresh(moved, spinor_noise(lattice, ("force check", seed)))
        force, direction = self.force(moved), gaussian_momenta(lattice, ("direction", seed))
        slope = 0.0
        for multiple, weight in (1, 8), (-1, -8), (2, -1), (-2, 1):
            set_links(moved, gauge.links)
            move_links(moved, direction, multiple * step)
            slope += weight * self.value(moved)[0] / (12 * step)
        difference = slope + inner(lattice.comm, force, direction).real
        return abs(difference) / (norm(lattice.comm, force) or sys.float_info.min)
