"""Nested symplectic integrators for dU/dt = P U and dP/dt = F, as flat lists of kicks and drifts.

All are symmetric, and so reversible. The force-gradient kick takes its force on links that are
displaced along that force, which spares the second derivative (Yin and Mawhinney, arXiv:1111.5059).
"""

import copy
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from petsc_overlap.actions.action import Action, move_links, set_links
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between, require_count
from petsc_overlap.runtime.vectors import Array

OMELYAN_WEIGHT = 0.1931833275037836  # which minimises the norm of the leading error
Observer = Callable[[Action, Array, float, float], None]  # a force, its seconds, the share done


@dataclass(frozen=True)
class Kick:
    """P += size F, with the forces of one level on the links exp(displacement F) U."""

    level: int
    size: float
    displacement: float = 0.0


Step = Kick | float  # a number is a drift of that length


@checked
class Integrator:
    """The base class of `Leapfrog`, `Omelyan` and `ForceGradient`, which take these arguments.

    Parameters
    ----------
    actions : Action or iterable of Action
        The terms whose forces kick the momenta on this level.
    steps : int, optional
        The number of steps in a trajectory, or for an inner level in each drift of the level
        above. Default: 1.
    inner : Integrator, optional
        The next level, for cheaper and larger forces. It takes the place of each drift.
        Default: none.
    """

    order: ClassVar[int] = 2
    _scheme: ClassVar[tuple[tuple[float, float], ...]] = ()  # kicks, with equal drifts between them

    def __init__(
        self, actions: Action | Iterable[Action], steps: int = 1, inner: "Integrator | None" = None
    ) -> None:
        self.actions = (actions,) if isinstance(actions, Action) else tuple(actions)
        self.steps, self.inner = steps, inner
        require_count("the number of steps", steps, 1)
        if not self._scheme:
            raise InputError("choose an integrator: Leapfrog, Omelyan or ForceGradient")
        if not self.actions or not all(isinstance(action, Action) for action in self.actions):
            raise InputError("each level of an integrator needs one or more Action objects")
        if len(set(map(id, self.all_actions))) < len(self.all_actions):
            raise InputError("an action is given twice; two terms need two objects")

    @property
    def levels(self) -> list["Integrator"]:
        return [self, *(self.inner.levels if self.inner else ())]

    @property
    def all_actions(self) -> list[Action]:
        return [action for level in self.levels for action in level.actions]

    def with_steps(self, steps: int) -> "Integrator":
        twin = copy.copy(self)
        twin.steps = steps
        return twin

    def __repr__(self) -> str:
        names = " + ".join(action.name for action in self.actions)
        own = f"{type(self).__name__} in {self.steps} step(s) for {names}"
        return own + (f"; in each drift, {self.inner!r}" if self.inner else "")

    def _nested(self, length: float, level: int) -> Iterator[Step]:
        size = length / self.steps
        drift = size / (len(self._scheme) - 1)
        for _ in range(self.steps):
            for place, (weight, displacement) in enumerate(self._scheme):
                if place:
                    yield from self.inner._nested(drift, level + 1) if self.inner else [drift]
                yield Kick(level, weight * size, displacement * size**2)

    def flat(self, length: float) -> list[Step]:
        """Kicks between two drifts commute, so those of one level are joined, the outer first."""
        steps: list[Step] = []
        waiting: dict[tuple[int, float], float] = {}
        for step in (*self._nested(length, 0), 0.0):
            if isinstance(step, Kick):
                key = step.level, step.displacement
                waiting[key] = waiting.get(key, 0.0) + step.size
            else:
                steps += [Kick(key[0], waiting[key], key[1]) for key in sorted(waiting)] + [step]
                waiting = {}
        return steps[:-1]

    @checked
    def evolve(self, gauge: GaugeField, momenta: Array, length: float) -> None:
        """Integrate the equations of motion in place, with the actions' present pseudofermions.

        The call is collective.

        Parameters
        ----------
        gauge : GaugeField
            The links, which follow dU/dt = P U.
        momenta : numpy.ndarray
            The traceless anti-Hermitian P, in the shape of ``gauge.links``. Their kinetic energy is
            the sum of tr P^+ P / 2.
        length : float
            The time to integrate. A negative one undoes a positive one.
        """
        require_between("the length of a trajectory", abs(length), 0)
        if momenta.shape != gauge.links.shape or momenta.dtype != complex:
            raise InputError(f"the momenta must be complex, and of the shape {gauge.links.shape}")
        self.observed(gauge, momenta, length, lambda *_: None)

    def observed(self, gauge: GaugeField, momenta: Array, length: float, see: Observer) -> None:
        levels, done = self.levels, 0.0

        def force(level: int) -> Array:
            total = np.zeros(())
            for action in levels[level].actions:
                started = time.perf_counter()
                own = action.force(gauge)
                see(action, own, time.perf_counter() - started, done / length)
                total = total + own if total.ndim else own
            return total

        for step in self.flat(length):
            if not isinstance(step, Kick):
                move_links(gauge, momenta, step)
                done += step
            elif step.displacement:
                links = gauge.links.copy()
                move_links(gauge, force(step.level), step.displacement)
                momenta += step.size * force(step.level)
                set_links(gauge, links)
            else:
                momenta += step.size * force(step.level)


class Leapfrog(Integrator):
    """The leapfrog integrator, of the second order, with one force in each step.

    Parameters
    ----------
    actions : Action or iterable of Action
        The terms whose forces kick the momenta on this level.
    steps : int, optional
        The number of steps in a trajectory, or in each drift of the level above. Default: 1.
    inner : Integrator, optional
        The next level, for cheaper and larger forces. Default: none.
    """

    _scheme = (1 / 2, 0), (1 / 2, 0)


class Omelyan(Integrator):
    """Omelyan's integrator of the second order, with two forces in each step and a small error.

    Parameters
    ----------
    actions : Action or iterable of Action
        The terms whose forces kick the momenta on this level.
    steps : int, optional
        The number of steps in a trajectory, or in each drift of the level above. Default: 1.
    inner : Integrator, optional
        The next level, for cheaper and larger forces. Default: none.
    """

    _scheme = (OMELYAN_WEIGHT, 0), (1 - 2 * OMELYAN_WEIGHT, 0), (OMELYAN_WEIGHT, 0)


class ForceGradient(Integrator):
    """The force-gradient integrator, of the fourth order, with three forces in each step.

    Parameters
    ----------
    actions : Action or iterable of Action
        The terms whose forces kick the momenta on this level.
    steps : int, optional
        The number of steps in a trajectory, or in each drift of the level above. Default: 1.
    inner : Integrator, optional
        The next level, for cheaper and larger forces. Default: none.
    """

    order = 4
    _scheme = (1 / 6, 0), (2 / 3, 1 / 24), (1 / 6, 0)
