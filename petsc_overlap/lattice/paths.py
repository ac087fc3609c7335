"""Sums of products of shifted colour matrices, such as staples, and their derivatives.

A field is an array [site, slot, 3, 3]; the slots of a gauge field are its directions. A sum is
written down once as a list of terms, and `Paths` turns it into a table for the compiled loop.
All factors of a term lie within one plaquette, so ghosts that are one site deep suffice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.shifts import OFFSETS
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _algebra
from petsc_overlap.stencil.simd import WIDE_ALGEBRA

START, TIMES, ADD, COLLECT, PROJECT, STORE = range(6)  # the actions of algebra.hpp


class Factor(NamedTuple):
    """fields[field][x + offset, slot], or its adjoint. With an offset, the field needs ghosts."""

    field: int
    slot: int
    offset: tuple[int, ...] = (0, 0, 0, 0)
    adjoint: bool = False


Term = tuple[float, list[Factor]]  # a weight, and the factors from left to right
Sum = list[Term]


def walk(moves: Sequence[tuple[int, int]], slots: Sequence[int] | None = None) -> list[Factor]:
    """The links of field 0 along moves (direction, +1 or -1). Default slots: the directions."""
    position, factors = [0, 0, 0, 0], []
    for (mu, way), slot in zip(moves, slots or [mu for mu, _ in moves], strict=True):
        before = tuple(position)
        position[mu] += way
        factors.append(Factor(0, slot, before if way > 0 else tuple(position), way < 0))
    return factors


def backwards(factors: Sequence[Factor]) -> list[Factor]:
    """The adjoint of the product."""
    return [factor._replace(adjoint=not factor.adjoint) for factor in reversed(factors)]


def derivatives(sums: Sequence[Sum], slots: int) -> list[Sum]:
    """For `sums` over field 0, which has `slots`, and for Z in field 1: the sums B for which
    d Re tr Z^H sums = Re tr B^H d(field 0), both summed over sites and slots.
    """
    result: list[Sum] = [[] for _ in range(slots)]
    for place, terms in enumerate(sums):
        for weight, factors in terms:
            for k, varied in enumerate(factors):
                rest = [*factors[k + 1 :], Factor(1, place, adjoint=True), *factors[:k]]
                rest = [
                    each._replace(offset=tuple(np.subtract(each.offset, varied.offset).tolist()))
                    for each in rest
                ]
                result[varied.slot].append((weight, rest if varied.adjoint else backwards(rest)))
    return result


class Paths:
    """A field with one of `sums` in each slot.

    Each sum is multiplied from the right by the adjoint of its entry of `closing`, if that is
    given. `project` then takes the traceless anti-Hermitian part.
    """

    def __init__(
        self, sums: Sequence[Sum], closing: Sequence[Factor] = (), project: bool = False
    ) -> None:
        def reading(action: int, factor: Factor) -> tuple[float, ...]:
            return (
                action,
                factor.field,
                OFFSETS.index(factor.offset),
                factor.slot,
                factor.adjoint,
                0,
            )

        rows = []
        for slot, terms in enumerate(sums):
            for weight, factors in terms:
                rows += [reading(TIMES if k else START, each) for k, each in enumerate(factors)]
                rows.append((ADD, 0, 0, 0, 0, weight))
            rows.append((COLLECT, 0, 0, 0, 0, 0))
            rows += [reading(TIMES, each) for each in backwards(closing[slot : slot + 1])]
            rows += [(PROJECT, 0, 0, 0, 0, 0)] * project + [(STORE, 0, 0, slot, 0, 0)]
        table = np.array(rows, float)
        self._steps, self._weights = table[:, :5].astype(np.int32), table[:, 5].copy()
        self._slots = len(sums)

    @classmethod
    def gradient(cls, sums: Sequence[Sum]) -> "Paths":
        """From the B of `derivatives`, the gradient [B U^H] over the links U of field 0."""
        return cls(sums, [Factor(0, slot) for slot in range(len(sums))], project=True)

    def __call__(self, lattice: Lattice, *fields: Array) -> Array:
        """The result at this rank's sites."""
        out = np.empty((lattice.local_volume, self._slots, 3, 3), complex)
        self._fill(out, lattice, fields)
        return out

    def with_ghosts(self, lattice: Lattice, *fields: Array) -> Array:
        """The result with its ghosts. Collective."""
        out = lattice.shifts.storage(self._slots, 3, 3)
        self._fill(out[: lattice.local_volume], lattice, fields)
        lattice.shifts.refresh(out)
        return out

    def _fill(self, out: Array, lattice: Lattice, fields: tuple[Array, ...]) -> None:
        _algebra.paths(out, fields, lattice.shifts.nearby, self._steps, self._weights, WIDE_ALGEBRA)
