"""Smearing as a map of the links, through which a force can be pulled back (hep-lat/0311018).

A level makes V = exp([W]) U of each link U. Here W = weight C U^H, C sums staples of the level
before, and [W] is the traceless anti-Hermitian part. The gradient G of a real function S of links
is traceless and anti-Hermitian, with dS/de = the sum of Re tr G^H X at U -> exp(e X) U.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from petsc_overlap.gluonic.levels import Level, levels_of, staple_weights
from petsc_overlap.gluonic.smearing import USUAL_ALPHAS, checked_alphas, require_stout
from petsc_overlap.gluonic.staples import staple_path
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.paths import Factor, Paths, Sum, derivatives
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _algebra
from petsc_overlap.stencil.simd import WIDE_ALGEBRA


class _Pass(NamedTuple):
    """What a level keeps for the way back: U and the level before, with their ghosts, and W."""

    level: "_StoutLevel"
    links: Array
    before: Array
    loops: Array


class _StoutLevel:
    """One level in both directions. The level before it has `slots` links a site."""

    def __init__(self, level: Level, weight: float, slots: int) -> None:
        self._directions = np.array([mu for mu, _ in level], np.int32)
        links = [Factor(1, mu) for mu, _ in level]
        staples = [
            [(weight, staple_path(mu, plane, side)) for plane in planes for side in (1, -1)]
            for mu, planes in level
        ]
        self._loops = Paths(staples, closing=links)
        # With L the gradient over [W], S varies as Re tr L^H W = weight Re tr (L U)^H C.
        self._times_link = Paths([[(1, [Factor(0, n), link])] for n, link in enumerate(links)])
        self._over_before = Paths.gradient(derivatives(staples, slots))
        # U enters as the last factor of V, and in W, which gives [L^H W].
        direct: list[Sum] = [[] for _ in range(4)]
        for n, (mu, _) in enumerate(level):
            direct[mu] += [(1, [Factor(0, n)]), (1, [Factor(1, n, adjoint=True), Factor(2, n)])]
        self._over_links = Paths(direct, project=True)

    def forward(self, lattice: Lattice, links: Array, before: Array) -> tuple[Array, _Pass]:
        loops, sites = self._loops(lattice, before, links), lattice.local_volume
        after = lattice.shifts.storage(*loops.shape[1:])
        _algebra.rotate(after[:sites], 1, loops, links[:sites], self._directions, WIDE_ALGEBRA)
        lattice.shifts.refresh(after)
        return after, _Pass(self, links, before, loops)

    def backward(self, lattice: Lattice, kept: _Pass, gradient: Array) -> tuple[Array, Array]:
        """The gradients over the level before, and over U."""
        over_loops, turned = np.empty_like(kept.loops), np.empty_like(kept.loops)
        _algebra.unrotate(over_loops, turned, kept.loops, gradient, WIDE_ALGEBRA)
        over_links = self._over_links(lattice, turned, over_loops, kept.loops)
        over_staples = self._times_link.with_ghosts(lattice, over_loops, kept.links)
        return self._over_before(lattice, kept.before, over_staples), over_links


@lru_cache(32)
def _stout_levels(weights: tuple[float, ...]) -> list[_StoutLevel]:
    levels = levels_of(nested=len(weights) > 1)
    return list(map(_StoutLevel, levels, weights, [4, *map(len, levels)]))


@lru_cache(32)
def _hex_levels(alpha: tuple[float, ...]) -> list[_StoutLevel]:
    return _stout_levels(staple_weights(alpha))


class MappedLinks:
    """Smeared links that can pull a gradient back, as `LinkMap.forward` returns them.

    Later edits of the original field do not affect this object.

    Attributes
    ----------
    gauge : GaugeField
        The smeared links. They equal those of `smear_links` up to rounding, and carry no record of
        the smearing. So use `smear_links` for a field whose results you store.
    """

    def __init__(self, gauge: GaugeField, steps: list[list[_Pass]]) -> None:
        self.gauge, self._steps = gauge, steps

    @checked
    def pull_back(self, gradient: Array) -> Array:
        """Turn a gradient over the smeared links into one over the original links.

        The gradient G of a real function S is traceless and anti-Hermitian, and dS/de is the sum
        of Re tr G^H X when each link U becomes exp(e X) U. The call is collective.

        Parameters
        ----------
        gradient : numpy.ndarray
            This rank's block of the gradient over the smeared links, shaped as ``gauge.links``.

        Returns
        -------
        numpy.ndarray
            A new array of the same shape, with the gradient over the original links.
        """
        if np.shape(gradient) != (shape := self.gauge.links.shape):
            raise InputError(f"the gradient must have the shape {shape}, not {np.shape(gradient)}")
        if not self._steps:
            return np.array(gradient, complex)
        gradient = np.ascontiguousarray(gradient, complex)
        for passes in reversed(self._steps):
            direct = []
            for kept in reversed(passes):
                gradient, over_links = kept.level.backward(self.gauge.lattice, kept, gradient)
                direct.append(over_links)
            for over_links in direct:
                gradient += over_links
        return gradient


@dataclass(frozen=True)
class LinkMap:
    """A differentiable map of the links, and the base class of `Stout` and `HEX`.

    The base class itself leaves the links as they are. Maps are immutable and hashable, and those
    with the same parameters are equal.
    """

    def _steps(self) -> list[list[_StoutLevel]]:
        return []

    @checked
    def forward(self, gauge: GaugeField) -> MappedLinks:
        """Smear the links, and keep what is needed to pull a gradient back.

        The call is collective.

        Parameters
        ----------
        gauge : GaugeField
            The gauge field, which is not changed.

        Returns
        -------
        MappedLinks
            The smeared field as ``gauge``, and the method ``pull_back``.
        """
        require_instance("the gauge field", gauge, GaugeField)
        field, steps = gauge.with_ghosts.copy(), []
        for levels in self._steps():
            links, passes = field, []
            for level in levels:
                field, kept = level.forward(gauge.lattice, links, field)
                passes.append(kept)
            steps.append(passes)
        return MappedLinks(GaugeField.around(gauge.lattice, field), steps)


@checked
@dataclass(frozen=True)
class Stout(LinkMap):
    """Stout smearing (hep-lat/0311018), as a map through which a force can be pulled back.

    Parameters
    ----------
    weight : float, optional
        The weight of each staple, as in `stout_smear`. Default: 0.1.
    steps : int, optional
        The number of smearing steps. Default: 1.
    """

    weight: float = 0.1
    steps: int = 1

    def __post_init__(self) -> None:
        require_stout(self.weight, self.steps)
        object.__setattr__(self, "weight", float(self.weight))
        object.__setattr__(self, "steps", int(self.steps))

    def _steps(self) -> list[list[_StoutLevel]]:
        return [_stout_levels((self.weight,))] * self.steps


@checked
@dataclass(frozen=True)
class HEX(LinkMap):
    """HEX smearing (hep-lat/0607006), as a map through which a force can be pulled back.

    Parameters
    ----------
    alpha : sequence of three float, optional
        The weights from the last level to the first, as in `smear_links`.
        Default: (0.95, 0.76, 0.38).
    steps : int, optional
        The number of smearing steps. Default: 1.
    """

    alpha: Sequence[float] = USUAL_ALPHAS["hex"]
    steps: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checked_alphas("hex", self.steps, self.alpha, False, 0))
        object.__setattr__(self, "steps", int(self.steps))

    def _steps(self) -> list[list[_StoutLevel]]:
        return [_hex_levels(self.alpha)] * self.steps


def link_map(
    kind: str,
    steps: int = 1,
    alpha: float | Sequence[float] | None = None,
    spatial: bool = False,
    regulator: float = 0.0,
) -> LinkMap:
    """The map that these arguments of `smear_links` describe."""
    if spatial or kind in ("ape", "hyp", "nhyp"):
        raise InputError(
            f"no force can be pulled back through {'spatial ' * spatial}{kind} smearing; "
            "use stout or hex smearing in all four directions"
        )
    alphas = checked_alphas(kind, steps, alpha, spatial, regulator)
    if not (steps and any(alphas)):
        return LinkMap()
    return HEX(alphas, steps) if kind == "hex" else Stout(staple_weights(alphas)[0], steps)
