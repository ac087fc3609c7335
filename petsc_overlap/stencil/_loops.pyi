"""The compiled loops. loops.hpp describes the tables; a bad array raises ValueError."""

from petsc_overlap.runtime.vectors import Array

def vector_bytes() -> int:
    """The widest SIMD register that this CPU offers: 64, 32 or 16 bytes."""

def has_half() -> bool:
    """Whether fields of 8 or 16 lanes may be stored as float16."""

def half_is_slow() -> bool:
    """Whether this CPU is known to run faster on float32."""

def table(rows: Array, /) -> object:
    """The rows in the form that `hop` takes."""

def hop(
    out: Array,
    field: Array,
    links: Array,
    rows: object,
    crossings: Array,
    halo: Array,
    lookahead: int,
    diagonal: tuple[float, float],
    hopping: tuple[float, float],
    x_scale: float,
    x: Array | None,
    y_scale: float,
    y: Array | None,
    measure: bool,
    clover: Array | None = None,
    in_time: tuple[float, float] = (1, 1),
    /,
) -> float:
    """out = diagonal field + hopping D_W field + x_scale x + y_scale y; |out|^2 if measured.

    A `clover` term is added to D_W, whose hops forward and backward in time get `in_time`.
    """

def faces(out: Array, field: Array, rows: Array, crossings: Array, /) -> None:
    """Write the half spinors that neighbouring ranks need."""

def combine(work: Array, terms: Array, coefficients: Array, lanes: int, /) -> None:
    """Replace rows of `work` by linear combinations of its rows, in one pass."""

def transpose(
    packed: Array,
    natural: Array,
    sites: Array,
    frames: Array,
    first: int,
    scale: float,
    unpack: bool,
    /,
) -> None:
    """Copy between site order and the packed components from `first` on, scaled and rotated."""

def multiply(out: Array, a: Array, b: Array, adjoint_a: bool, adjoint_b: bool, /) -> None:
    """Multiply arrays of 3x3 complex matrices."""

def staples(out: Array, links: Array, rows: Array, /) -> None:
    """Sum the pairs of staples whose links `rows` names, as links.hpp describes."""
