"""The source that the options describe."""

from typing import Any

from petsc4py import PETSc

from petsc_overlap.cli.common.problem import GivenKernel
from petsc_overlap.cli.common.smearing import GaussianOptions
from petsc_overlap.formats.stored.spinor import read_spinor
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.sources import DEFAULT_SEED, SOURCE_KINDS, make_source
from petsc_overlap.runtime.options import (
    PATH,
    Kind,
    Option,
    choice,
    count,
    keywords,
    listing,
    refuse_together,
)

TYPE = Option(
    "source_type",
    choice(*SOURCE_KINDS),
    "The kind of source. A wall, and z2 or z4 noise, fill a time slice; z3grid is noise on a grid "
    "of points in that slice; random is noise on the whole lattice.",
    "point",
)
FILE = Option(
    "source_file",
    PATH,
    "Read the source from this .npy file of shape (T, Z, Y, X, 4, 3), instead of generating it. "
    "A propagator also takes any twelve spinors, of shape (T, Z, Y, X, 4, 3, 4, 3).",
)
POSITION = Option(
    "source_position",
    listing(count(0), "X,Y,Z,T", 4),
    "The site of a point source. T also selects the time slice of a wall.",
    (0, 0, 0, 0),
    "0,0,0,0",
)
SEED = Option(
    "source_seed",
    count(0, 2**63),
    "The seed of a noise source. A stored propagator keeps the one that it began with.",
    None,
    "1; for a propagator, derived from the gauge field",
)
SPIN = Option(
    "source_spin", count(0, 3), "The spin component of the source, from 0 to 3.", None, "0"
)
COLOUR = Option(
    "source_colour", count(0, 2), "The colour component of the source, from 0 to 2.", None, "0"
)
GRID = Option(
    "source_grid",
    listing(count(1), "X,Y,Z", 3),
    "The number of points of a z3grid source along each direction.",
    None,
    "2,2,2",
)
MOMENTUM = Option(
    "source_momentum",
    listing(count(-4096, 4096), "X,Y,Z", 3),
    "Multiply the source by a plane wave of this momentum, in units of 2 pi / L.",
)


def _momenta(text: str) -> tuple[tuple[int, ...], ...]:
    """Triples between colons, or all in one list."""
    words = text.split(",")
    flat = [",".join(words[start : start + 3]) for start in range(0, len(words), 3)]
    return tuple(map(MOMENTUM.kind.parse, text.split(":") if ":" in text else flat))


MOMENTA = Kind("X,Y,Z[:X,Y,Z...]", "momenta of three whole numbers each, as 1,0,0:1,1,0", _momenta)
SMEARING = GaussianOptions("source")
PATTERN_OPTIONS = (TYPE, FILE, POSITION, SEED, GRID)
SHAPE_OPTIONS = (MOMENTUM, *SMEARING.all)
SOURCE_OPTIONS = (*PATTERN_OPTIONS, SPIN, COLOUR, *SHAPE_OPTIONS)


def bare_source(lattice: Lattice) -> PETSc.Vec:
    """Before its smearing, which needs the links."""
    refuse_together(FILE, TYPE, POSITION, SEED, SPIN, COLOUR, GRID, MOMENTUM)
    SMEARING.check()
    if FILE.given():
        return read_spinor(FILE.get(), lattice)
    choices = keywords(POSITION, SPIN, COLOUR, SEED, GRID, MOMENTUM)
    return make_source(lattice, TYPE.get(), **choices)


def load_source(kernel: GivenKernel) -> PETSc.Vec:
    source, smearing = bare_source(kernel.lattice), SMEARING.load(kernel.field.gauge)
    return smearing.apply(source, kernel.q.bc) if smearing else source


def source_settings(options: tuple[Option, ...]) -> dict[str, Any]:
    unused = (TYPE, SEED, SPIN, COLOUR) if FILE.given() else ()
    defaults: dict[Option, int | None] = {TYPE: None, POSITION: None, SPIN: 0, COLOUR: 0}
    if options == SOURCE_OPTIONS:  # a propagator chooses its own seed, and reports it
        defaults[SEED] = DEFAULT_SEED
    return {
        option.name: option.get(otherwise=defaults.get(option))
        for option in options
        if option not in unused and (option.given() or option in defaults)
    }
