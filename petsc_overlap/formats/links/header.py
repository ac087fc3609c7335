"""What a gauge file says about itself, in the terms that all formats share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation

from petsc_overlap.formats.links.order import Order
from petsc_overlap.formats.source import PathLike
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Dims, Lattice, format_dims
from petsc_overlap.runtime.errors import InputError, require_count
from petsc_overlap.runtime.vectors import Array

# Fills this rank's links, and says whether the checksum holds: None without one. Collective.
Loader = Callable[[PathLike, Lattice, Array], bool | None]


WARNING = "Warning: "  # starts a note that no program may pass over in silence


def unreadable(name: str, text: str | None) -> str:
    return (
        f"{WARNING}the header's {name} is unreadable ({(text or '')[:30]!r}), and was not checked."
    )


def stated_sums(name: str, texts: list[str | None], notes: list[str]) -> tuple[int, ...]:
    """Hexadecimal checksums; none, with a note, if one is unreadable."""
    try:
        return tuple(int(text or "", 16) % 2**32 for text in texts)
    except ValueError:
        notes.append(unreadable(name, " ".join(text or "" for text in texts)))
        return ()


@dataclass(frozen=True)
class Stated:
    """A number in a header, and the unit of its last digit."""

    value: float
    resolution: float = 0.0

    @classmethod
    def of_number(cls, name: str, value: float, notes: list[str]) -> "Stated | None":
        """None, with a note, for a NaN or an infinity, or the zero of a writer that skips it."""
        if math.isfinite(value) and value:
            return cls(value)
        notes.append(unreadable(name, str(value)))
        return None

    @classmethod
    def parse(cls, name: str, text: str, notes: list[str]) -> "Stated | None":
        """None, with a note, for text that is no finite number."""
        try:
            number = Decimal(text.lower().replace("d", "e"))
            unit = Decimal(1).scaleb(int(number.as_tuple().exponent))
            if not math.isfinite(number):
                raise ValueError
        except (InvalidOperation, ArithmeticError, ValueError):
            notes.append(unreadable(name, text))
            return None
        # C and C++ print six digits and drop trailing zeros, so "1" means 1.00000.
        return cls(float(number), min(float(unit), 1e-6 if number == number.to_integral() else 1))


@dataclass(frozen=True)
class Header:
    """Rank 0 reads it and checks it against the file's size; it is then sent to all ranks.

    `order` is the format's own order, if its files may also be in others. The extents of a
    `shaped` file belong to its axes, and so follow their order. If the file `marks_direction`,
    the place of the direction index is beyond doubt. `hirep_weights` says that HiRep may
    have computed the plaquette.
    """

    format: str
    dims: Dims
    precision: int
    load: Loader
    plaquette: Stated | None = None
    link_trace: Stated | None = None
    notes: tuple[str, ...] = ()
    states_dims: bool = True
    order: Order | None = None
    shaped: bool = False
    marks_direction: bool = False
    hirep_weights: bool = False

    def completed(self, order: Order) -> Order:
        """`order`, with what the format implies and the user need not repeat."""
        own = self.order or order
        return replace(
            order,
            direction_first=order.direction_first or own.direction_first,
            even_odd=order.even_odd or own.even_odd,
        )

    def dims_in(self, order: Order) -> Dims | None:
        """The extents if the file is in `order`, or None if it cannot be."""
        own = self.order
        if (
            own is None
            or (self.marks_direction and order.direction_first != own.direction_first)
            or (own.even_odd and not order.even_odd)
            or (order.even_odd and any(extent % 2 for extent in self.dims))
        ):
            return None
        return order.dims(self.dims[::-1]) if self.shaped else self.dims


def whole_number(name: str, text: str | None) -> int:
    if text is None:
        raise InputError(f"the header lacks {name}")
    try:
        return int(text)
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
