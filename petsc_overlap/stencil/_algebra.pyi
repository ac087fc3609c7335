"""The compiled algebra on links. algebra.hpp has the formulae; a bad array raises ValueError.

Colour matrices are indexed [site, slot, 3, 3]. `wide` asks for AVX2.
"""

from petsc_overlap.runtime.vectors import Array

def paths(
    out: Array,
    fields: tuple[Array, ...],
    neighbours: Array,
    steps: Array,
    weights: Array,
    wide: bool,
    /,
) -> None:
    """Sum products of shifted fields."""

def rotate(
    out: Array, factor: float, x: Array, links: Array, directions: Array, wide: bool, /
) -> None:
    """out = exp(factor [x]) links[:, directions], with the traceless anti-Hermitian part [x]."""

def unrotate(over_x: Array, over_links: Array, x: Array, gradient: Array, wide: bool, /) -> None:
    """Turn a gradient over exp([x]) U into those over [x] and over U."""

def interleave(out: Array, left: Array, right: Array, single: bool, wide: bool, /) -> None:
    """Copy up to four pairs of spinor fields into the lanes of out[site, side, real, lane]."""

def outer(
    out: Array, spinors: Array, neighbours: Array, products: Array, factors: Array, wide: bool, /
) -> None:
    """Add outer products in colour of half spinors, summed over interleaved pairs of fields."""
