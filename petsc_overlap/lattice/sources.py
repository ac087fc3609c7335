"""Right-hand sides. Each is a profile in space-time times a spin and colour structure."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Lattice, site_numbers
from petsc_overlap.lattice.noise import gaussian, uniform
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_choice, require_count
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, vec_from

SOURCE_KINDS = ("point", "random", "wall", "z2", "z4", "z3grid")
NOISE_VALUES = {
    "z2": np.array([1, -1]),
    "z4": np.array([1, 1j, -1, -1j]),
    "z3grid": np.exp(2j * np.pi / 3 * np.arange(3)),
}
NOISY_KINDS, WALLS = ("random", *NOISE_VALUES), ("wall", "z2", "z4")
DEFAULT_GRID, DEFAULT_SEED, ORIGIN = (2, 2, 2), 1, (0, 0, 0, 0)


def checked_momentum(momentum: Sequence[int]) -> tuple[int, ...]:
    if np.shape(momentum) != (3,):
        raise InputError(f"a momentum has three components X,Y,Z, not {momentum}")
    for part in momentum:
        require_count("a component of a momentum", part, -LARGEST_EXTENT, LARGEST_EXTENT)
    return tuple(map(int, momentum))


def plane_wave(lattice: Lattice, position: Sequence[int], momentum: Sequence[float]) -> Array:
    """exp(i p (x - position)) at the local sites, for a spatial p in units of 2 pi / L."""
    offsets = lattice.coordinates()[:3] - np.array(position)[:3, None]
    turns = sum(p * x / n for p, x, n in zip(momentum, offsets, lattice.dims, strict=False))
    return np.exp(2j * np.pi * turns)


def grid_points(lattice: Lattice, position: Sequence[int], grid: Sequence[int] | None) -> Array:
    """For each local site, its number among the points of the grid, or -1."""
    grid = DEFAULT_GRID if grid is None else grid
    if np.shape(grid) != (3,):
        raise InputError(f"a source's grid has three counts X,Y,Z, not {grid}")
    for axis, count, extent in zip("xyz", grid, lattice.dims, strict=False):
        require_count(f"the number of grid points along {axis}", count, 1)
        if extent % count:
            raise InputError(f"{count} grid points along {axis} do not divide the extent {extent}")
    offsets = lattice.coordinates() - np.array(position)[:, None]
    steps, rests = np.divmod(offsets[:3], (np.array(lattice.dims[:3]) // grid)[:, None])
    return np.where(rests.any(axis=0) | (offsets[3] != 0), -1, site_numbers(steps, tuple(grid)))


def source_pattern(
    lattice: Lattice,
    kind: str,
    position: Sequence[int] = ORIGIN,
    seed: int | None = None,
    grid: Sequence[int] | None = None,
) -> Array:
    """Shape (local sites, 12): column j is the source of spin j // 3 and colour j % 3.

    A point lies at `position`; a wall and the Z2 and Z4 noise fill its time slice, and the Z3 noise
    a `grid` in it, alike in all 12 columns. `random` is Gaussian noise everywhere.
    """
    if grid is not None and kind != "z3grid":
        raise InputError("only a z3grid source takes a grid")
    require_choice("the source type", kind, SOURCE_KINDS)
    if seed is not None and kind not in NOISY_KINDS:
        warn(lattice.comm, "the source's seed has no effect, since this source has no noise")
    seed = DEFAULT_SEED if seed is None else seed
    require_count("the source's seed", seed, 0)
    if np.shape(position) != (4,):
        raise InputError(f"a source's position has four coordinates X,Y,Z,T, not {position}")
    for axis, coordinate, extent in zip("xyzt", position, lattice.dims, strict=True):
        require_count(f"the source's {axis} coordinate", coordinate, 0, extent - 1)
    if kind == "random":
        return gaussian(("source", seed), lattice.global_sites, 12)
    matches = lattice.coordinates() == np.array(position)[:, None]
    profile = (matches.all(axis=0) if kind == "point" else matches[3]).astype(complex)
    if kind == "z3grid":
        profile *= grid_points(lattice, position, grid) >= 0
    if kind in NOISE_VALUES:
        values, (draws,) = NOISE_VALUES[kind], uniform((kind, seed), lattice.global_sites, 1)
        profile *= values[(len(values) * draws).astype(int)]
    return np.repeat(profile[:, None], 12, axis=1)


def with_phases(
    lattice: Lattice, pattern: Array, position: Sequence[int], momentum: Sequence[float]
) -> Array:
    """`pattern` times a plane wave, in real arithmetic, whose bits do not depend on the ranks."""
    if not any(momentum):
        return pattern
    wave = plane_wave(lattice, position, momentum)[:, None]
    return pattern * wave.real + 1j * pattern * wave.imag


def with_momentum(
    lattice: Lattice, pattern: Array, position: Sequence[int], momentum: Sequence[int] | None
) -> Array:
    """The same for the user's momentum, with a warning if that changes nothing. Collective."""
    if momentum is None or not any(momentum := checked_momentum(momentum)):
        return pattern
    moving = with_phases(lattice, pattern, position, momentum)
    if not total(lattice.comm, int(not np.allclose(moving, pattern, 1e-9, 0))):
        warn(
            lattice.comm,
            "the source's momentum has no effect, since its phase is 1 wherever the source lies "
            "before any smearing; for a moving smeared source give -source_smear_momentum (in "
            "Python, GaussianSmearing's momentum)",
        )
    return moving


def diluted(pattern: Array, components: Sequence[int]) -> Array:
    """One spinor a row, each keeping a single spin-colour component of `pattern`."""
    spinors = np.zeros((len(components), *pattern.shape), complex)
    for spinor, component in zip(spinors, components, strict=True):
        spinor[:, component] = pattern[:, component]
    return spinors.reshape(len(components), -1)


def review_position(
    lattice: Lattice, kind: str | None, position: Sequence[int], counts_time: bool
) -> None:
    """Warn of coordinates that place nothing, in a run where no momentum counts from them."""
    if kind not in ("point", "z3grid") and any(position[:3]):
        warn(lattice.comm, "the source's x, y and z have no effect on this source without momenta")
    if kind == "random" and position[3] and not counts_time:
        warn(lattice.comm, "the source's time has no effect: a random source fills all slices")


@checked
def make_source(
    lattice: Lattice,
    kind: str = "point",
    *,
    position: Sequence[int] = ORIGIN,
    spin: int | None = None,
    colour: int | None = None,
    seed: int | None = None,
    grid: Sequence[int] | None = None,
    momentum: Sequence[int] | None = None,
) -> PETSc.Vec:
    """Create a source spinor, which does not depend on the number of ranks.

    The call is collective.

    Parameters
    ----------
    lattice : Lattice
        The lattice, and its distribution over the ranks.
    kind : {"point", "wall", "z2", "z4", "z3grid", "random"}, optional
        A wall, and Z2 or Z4 noise, fill the time slice of `position`, and "z3grid" puts Z3 noise on
        a grid of points in that slice. These and the point have one spin and one colour. "random"
        is noise in every component of every site. Default: "point".
    position : sequence of four int, optional
        The site (x, y, z, t) of the source. Default: (0, 0, 0, 0).
    spin : int, optional
        The spin component, from 0 to 3. Default: 0.
    colour : int, optional
        The colour component, from 0 to 2. Default: 0.
    seed : int, optional
        The seed of a noise source. Over an ensemble, give each gauge field its own. Default: 1.
    grid : sequence of three int, optional
        The number of points of a "z3grid" source along x, y and z. Default: (2, 2, 2).
    momentum : sequence of three int, optional
        A momentum p in units of 2 pi / L, which multiplies the source by exp(i p (x - position)).
        Default: none.

    Returns
    -------
    PETSc.Vec
        The source.
    """
    if kind == "random" and (spin, colour) != (None, None):
        warn(lattice.comm, "the spin and the colour have no effect: a random source fills them all")
    spin, colour = (0 if index is None else index for index in (spin, colour))
    require_count("the source's spin", spin, 0, 3)
    require_count("the source's colour", colour, 0, 2)
    lattice.require_indexable()
    pattern = source_pattern(lattice, kind, position, seed, grid)
    if momentum is None or not any(checked_momentum(momentum)):
        review_position(lattice, kind, position, counts_time=False)
    pattern = with_momentum(lattice, pattern, position, momentum)
    values = pattern if kind == "random" else diluted(pattern, [3 * spin + colour])
    return vec_from(values, lattice.comm)
