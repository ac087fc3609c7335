"""The 12 sources of a propagator: generated, read, or the user's own."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from petsc_overlap.formats.source import PathLike
from petsc_overlap.formats.stored.spinor import read_field
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import ORIGIN, diluted, source_pattern
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import largest, together
from petsc_overlap.runtime.vectors import Array, entries, norm, scalar_count
from petsc_overlap.solvers.every_slice import slice_norms

WIDEST = 1e100  # beyond it a correlator overflows or underflows
SITE_SHAPES = [(4, 3), (), (4, 3, 4, 3)]
Source: TypeAlias = str | Array | PETSc.Vec


class Sources:
    """Column 3 spin + colour keeps that component of `pattern`, and is then smeared.

    Smearing does not touch the spin, so the three spinors of `smeared`, one a colour, hold all.
    If the sources are general, `smeared` holds all twelve, and `pattern` only marks where they lie.
    """

    def __init__(self, lattice: Lattice, pattern: Array, smeared: Array | None = None) -> None:
        self.lattice, self.pattern, self.smeared = lattice, pattern, smeared

    @classmethod
    def of(cls, lattice: Lattice, pattern: Array) -> "Sources":
        """From the result of `propagator_pattern`."""
        if pattern.shape[1] == 12:
            return cls(lattice, pattern)
        return cls.general(lattice, np.ascontiguousarray(pattern.reshape(-1, 12).T))

    @classmethod
    def general(cls, lattice: Lattice, rows: Array) -> "Sources":
        return cls(lattice, rows.any(axis=0).reshape(-1, 12).astype(complex), rows)

    @property
    def is_general(self) -> bool:
        return self.smeared is not None and len(self.smeared) == 12

    def smeared_by(self, smearer: Callable[[Array], Array] | None) -> "Sources":
        if smearer is None:
            return self
        colours = self.smeared
        if colours is None:
            colours = np.array([(self.pattern * np.tile(unit, 4)).ravel() for unit in np.eye(3)])
        return Sources(self.lattice, self.pattern, smearer(colours))

    def rows(self, columns: Sequence[int]) -> Array:
        if self.smeared is None:
            return diluted(self.pattern, columns)
        if self.is_general:
            return self.smeared[list(columns)]
        rows = np.zeros((len(columns), len(self.pattern), 4, 3), complex)
        for row, (spin, colour) in zip(rows, (divmod(c, 3) for c in columns), strict=True):
            row[:, spin] = self.smeared[colour].reshape(-1, 4, 3)[:, spin]
        return rows.reshape(len(columns), -1)

    def norms(self) -> Array:
        return np.array([norm(self.lattice.comm, self.rows([column])) for column in range(12)])


def propagator_pattern(
    lattice: Lattice,
    source: Source,
    file: PathLike | None,
    position: Sequence[int] | None,
    seed: int | None,
    grid: Sequence[int] | None = None,
) -> Array:
    """Shape (local sites, 12), or (local sites, 144) for general sources.

    An array or a file holds one number a site for all, a spinor, or twelve spinors.
    """
    named = isinstance(source, str)
    if file is not None and not (named and source == "point"):
        raise InputError("give a source or a source file, not both")
    position = ORIGIN if position is None else position
    pattern = source_pattern(lattice, str(source) if named else "point", position, seed, grid)
    if file is not None:
        pattern = read_field(file, lattice, SITE_SHAPES).reshape(lattice.local_volume, -1)
    elif not named:
        with together(lattice.comm):
            pattern = np.array(_own_block(lattice, source), complex, order="C")
    if len(set(lattice.comm.allgather(pattern.shape))) > 1:
        raise InputError("the source array must have the same shape on all ranks")
    pattern = np.repeat(pattern, 12, axis=1) if pattern.shape[1] == 1 else pattern
    for column in np.abs(pattern).reshape(-1, 12).max(axis=0):
        if (peak := largest(lattice.comm, column)) and not 1 / WIDEST < peak < WIDEST:
            name = file or "the source"
            raise InputError(f"{name}: entries of size {peak:.0e} are out of range; scale them")
    return pattern


def grid_twist(grid: Sequence[int] | None, phases: Sequence[float]) -> list[float]:
    """The momentum pi theta / L, in units of 2 pi / L, that a grid source must carry.

    With a twist, only exp(-i pi theta x / L) psi(x) is periodic. The three quarks of a nucleon
    would else bring another phase from each point of the grid.
    """
    return [theta / 2 * (count > 1) for theta, count in zip(phases, grid or (1,) * 3, strict=False)]


def _own_block(lattice: Lattice, source: Source) -> Array:
    block = lattice.local_dims[::-1]
    if isinstance(source, PETSc.Vec):
        if source.getLocalSize() != scalar_count(12 * lattice.local_volume):
            raise InputError("the source must be a spinor Vec of this lattice")
        return entries(source).reshape(-1, 12)
    values: Array = np.asarray(source)
    shapes = [(*block, *shape) for shape in SITE_SHAPES]
    if values.shape not in shapes or values.dtype.kind not in "biufc":
        raise InputError(f"a source array holds numbers of shape {' or '.join(map(str, shapes))}")
    return values.reshape(lattice.local_volume, -1)


def occupied_slices(lattice: Lattice, pattern: Array) -> list[int]:
    return np.flatnonzero(slice_norms(lattice, (pattern != 0).reshape(1, -1))[0]).tolist()


def source_position(
    lattice: Lattice,
    pattern: Array,
    position: Sequence[int] | None,
    generated: bool,
    contracts: bool = True,
) -> tuple[int, ...]:
    """From where times count. A source of the user's own shows that itself, if it has one slice."""
    slices = [] if generated else occupied_slices(lattice, pattern)
    if position is not None:
        if len(slices) == 1 and position[3] != slices[0]:
            warn(
                lattice.comm,
                f"the source lies at t = {slices[0]}, and times count from {position[3]}",
            )
        return tuple(map(int, position))
    if len(slices) > 1 and contracts:
        raise InputError(
            f"the source lies on {len(slices)} time slices; give -source_position (in Python, "
            "position) to say from which one times count"
        )
    return 0, 0, 0, slices[0] if len(slices) == 1 else 0
