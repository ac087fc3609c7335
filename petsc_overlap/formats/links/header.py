"""What a gauge file says about itself, in the terms that all formats share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from petsc_overlap.formats.source import PathLike
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims, Lattice, format_dims
from petsc_overlap.runtime.errors import InputError, require_count
from petsc_overlap.runtime.vectors import Array

# Fills this rank's links, and says whether the checksum holds: None without one. Collective.
Loader = Callable[[PathLike, Lattice, Array], bool | None]


@dataclass(frozen=True)
class Stated:
    """A number in a header, and the unit of its last digit."""

    value: float
    resolution: float = 0.0

    @classmethod
    def parse(cls, name: str, text: str) -> "Stated":
        try:
            number = Decimal(text.lower().replace("d", "e"))
            unit = Decimal(1).scaleb(int(number.as_tuple().exponent))
        except (InvalidOperation, ArithmeticError, ValueError):
            raise InputError(f"the header's {name} is not a number: {text[:30]!r}") from None
        # C and C++ print six digits and drop trailing zeros, so "1" means 1.00000.
        return cls(float(number), min(float(unit), 1e-6 if number == number.to_integral() else 1))


@dataclass(frozen=True)
class Header:
    """Rank 0 reads it and checks it against the file's size; it is then sent to all ranks."""

    format: str
    dims: Dims
    precision: int
    load: Loader
    plaquette: Stated | None = None
    link_trace: Stated | None = None
    notes: tuple[str, ...] = ()


def whole_number(name: str, text: str | None, base: int = 10) -> int:
    if text is None:
        raise InputError(f"the header lacks {name}")
    try:
        return int(text, base)
    except ValueError:
        raise InputError(f"the header's {name} is not a whole number: {text[:30]!r}") from None


def checked_dims(dims: Dims) -> Dims:
    if len(dims) != 4:
        raise InputError(f"a lattice has four extents, not {len(dims)}")
    for extent in dims:
        require_count("a lattice extent", extent, 2, LARGEST_EXTENT)
    return tuple(map(int, dims))


def dims_for_volume(volume: int, given: Dims | None) -> tuple[Dims, tuple[str, ...]]:
    """The extents of a file that states none, and a note if they are a guess."""
    if given is not None:
        if math.prod(given) != volume:
            raise InputError(
                f"the file holds {volume} sites, which -lattice_dims {format_dims(given)} does not"
            )
        return given, ()
    dims = (round(volume**0.25),) * 4
    if math.prod(dims) != volume:
        raise InputError(f"the file states no extents for its {volume} sites; give -lattice_dims")
    note = (
        f"The file states no extents: {format_dims(dims)} is a guess; -lattice_dims overrides it."
    )
    return checked_dims(dims), (note,)
