"""Right-hand sides. Each is a profile in space-time times a spin and colour structure."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import gaussian, uniform
from petsc_overlap.runtime.errors import InputError, require_choice, require_count
from petsc_overlap.runtime.vectors import Array, vec_from

SOURCE_KINDS = ("point", "random", "wall", "z2", "z4")
NOISE_VALUES = {"z2": np.array([1, -1]), "z4": np.array([1, 1j, -1, -1j])}


def source_pattern(
    lattice: Lattice, kind: str, position: Sequence[int] = (0, 0, 0, 0), seed: int = 1
) -> Array:
    """Shape (local sites, 12): column j is the source of spin j // 3 and colour j % 3.

    A point lies at `position`; a wall and the Z2 and Z4 noise fill its time slice, alike in all
    12 columns. `random` is Gaussian noise everywhere.
    """
    require_choice("the source type", kind, SOURCE_KINDS)
    require_count("the source's seed", seed, 0)
    if np.shape(position) != (4,):
        raise InputError(f"a source's position has four coordinates X,Y,Z,T, not {position}")
    for axis, coordinate, extent in zip("xyzt", position, lattice.dims, strict=True):
        require_count(f"the source's {axis} coordinate", coordinate, 0, extent - 1)
    if kind == "random":
        return gaussian(("source", seed), lattice.global_sites, 12)
    matches = lattice.coordinates() == np.array(position)[:, None]
    profile = (matches.all(axis=0) if kind == "point" else matches[3]).astype(complex)
    if kind in NOISE_VALUES:
        values, (draws,) = NOISE_VALUES[kind], uniform((kind, seed), lattice.global_sites, 1)
        profile *= values[(len(values) * draws).astype(int)]
    return np.repeat(profile[:, None], 12, axis=1)


def diluted(pattern: Array, components: Sequence[int]) -> Array:
    """One spinor a row, each keeping a single spin-colour component of `pattern`."""
    spinors = np.zeros((len(components), *pattern.shape), complex)
    for spinor, component in zip(spinors, components, strict=True):
        spinor[:, component] = pattern[:, component]
    return spinors.reshape(len(components), -1)


def make_source(
    lattice: Lattice,
    kind: str = "point",
    *,
    position: Sequence[int] = (0, 0, 0, 0),
    spin: int = 0,
    colour: int = 0,
    seed: int = 1,
) -> PETSc.Vec:
    """A point, wall, z2 or z4 source of one spin and colour, or `random` noise in all of them.

    A wall and its noisy kinds fill the time slice of `position`. No source depends on the ranks.
    """
    require_count("the source's spin", spin, 0, 3)
    require_count("the source's colour", colour, 0, 2)
    lattice.require_indexable()
    pattern = source_pattern(lattice, kind, position, seed)
    values = pattern if kind == "random" else diluted(pattern, [3 * spin + colour])
    return vec_from(values, lattice.comm)
