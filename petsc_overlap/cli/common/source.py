"""The source that the options describe."""

from typing import Any

from petsc4py import PETSc

from petsc_overlap.formats.stored.spinor import read_spinor
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import SOURCE_KINDS, make_source
from petsc_overlap.runtime.options import PATH, Option, choice, count, listing, refuse_together

TYPE = Option(
    "source_type",
    choice(*SOURCE_KINDS),
    "a wall and its z2 and z4 noise fill a time slice",
    "point",
)
FILE = Option("source_file", PATH, "a .npy of shape (T, Z, Y, X, 4, 3) instead")
POSITION = Option(
    "source_position",
    listing(count(0), "X,Y,Z,T", 4),
    "of the point; T also places a wall",
    (0, 0, 0, 0),
    "0,0,0,0",
)
SEED = Option("source_seed", count(0, 2**63), "of a noisy source", 1)
SPIN = Option("source_spin", count(0, 3), "of a single source", 0)
COLOUR = Option("source_colour", count(0, 2), "of a single source", 0)
PATTERN_OPTIONS = (TYPE, FILE, POSITION, SEED)
SOURCE_OPTIONS = (*PATTERN_OPTIONS, SPIN, COLOUR)


def load_source(lattice: Lattice) -> PETSc.Vec:
    refuse_together(FILE, TYPE, POSITION, SEED, SPIN, COLOUR)
    if FILE.given():
        return read_spinor(FILE.get(), lattice)
    return make_source(
        lattice,
        TYPE.get(),
        position=POSITION.get(),
        spin=SPIN.get(),
        colour=COLOUR.get(),
        seed=SEED.get(),
    )


def source_settings(options: tuple[Option, ...]) -> dict[str, Any]:
    used = (FILE, POSITION) if FILE.given() else [option for option in options if option != FILE]
    return {option.name: option.get() for option in used}
