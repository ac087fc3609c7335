"""The order of sites, directions and colours in a file whose header does not fix it."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

AXES = "xyzt"
FLAGS = ("direction_first", "even_odd")
COLOURS = ("transposed", "adjoint", "conjugate")
SYNTAX = f"SITES,mu=DIRECTIONS such as txyz,mu=txyz, then any of {', '.join(FLAGS + COLOURS)}"


@dataclass(frozen=True)
class Layout:
    """How a file numbers its links, whatever its axes are called. `extents` go slowest first."""

    extents: Dims
    direction_first: bool = False
    even_odd: bool = False

    def places(self, position: Array) -> Array:
        """The numbers of the four links at each site. `position` has a row for each axis."""
        volume = math.prod(self.extents)
        site = np.asarray(np.ravel_multi_index(tuple(position), self.extents, mode="wrap"))
        if self.even_odd:
            site = site // 2 + position.sum(axis=0) % 2 * (volume // 2)
        site, slot = site[..., None], np.arange(4)
        return slot * volume + site if self.direction_first else 4 * site + slot


@dataclass(frozen=True)
class Order:
    """The default is ILDG's. `sites` names the axes from the slowest to the fastest."""

    sites: str = "tzyx"
    directions: str = "xyzt"
    direction_first: bool = False
    even_odd: bool = False
    colours: str = ""

    @classmethod
    def parse(cls, text: str) -> "Order":
        sites, *words = [word.strip() for word in str(text).lower().split(",")]
        directions = [word[3:] for word in words if word.startswith("mu=")]
        colours = [word for word in words if word in COLOURS]
        flags = [flag in words for flag in FLAGS]
        if (
            len(directions) != 1
            or len(colours) > 1
            or len(words) != 1 + len(colours) + sum(flags)
            or not sorted(sites) == sorted(directions[0]) == sorted(AXES)
        ):
            raise InputError(f"-gauge_order must be {SYNTAX}, not {text!r:.60}")
        return cls(sites, directions[0], flags[0], flags[1], "".join(colours))

    def __str__(self) -> str:
        flags = [flag for flag in FLAGS if getattr(self, flag)]
        return ",".join(filter(None, [self.sites, f"mu={self.directions}", *flags, self.colours]))

    @cached_property
    def axes(self) -> list[int]:
        """Which of x, y, z, t each axis of the file is."""
        return [AXES.index(axis) for axis in self.sites]

    @cached_property
    def slots(self) -> tuple[int, ...]:
        """Which of a site's links points along each axis of the file."""
        return tuple(self.directions.index(axis) for axis in self.sites)

    @property
    def transposes(self) -> bool:
        return self.colours in ("transposed", "adjoint")

    def layout(self, dims: Dims) -> Layout:
        return Layout(itemgetter(*self.axes)(dims), self.direction_first, self.even_odd)

    def dims(self, extents: Dims) -> Dims:
        """The extents x, y, z, t of a file whose axes have `extents`."""
        return tuple(extents[self.sites.index(axis)] for axis in AXES)

    def places(self, coordinates: Array, dims: Dims) -> Array:
        """The numbers in the file of the x, y, z and t links at each site."""
        places = self.layout(dims).places(coordinates[self.axes])
        return places[:, [self.directions.index(axis) for axis in AXES]]

    def decoded(self, links: Array) -> Array:
        links = links.swapaxes(-1, -2) if self.transposes else links
        return links.conj() if self.colours in ("adjoint", "conjugate") else links
