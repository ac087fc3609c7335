"""The options of a propagator's three-point functions."""

from collections.abc import Sequence
from typing import Any

from petsc_overlap.cli.common import source
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.three_point_sink import HADRONS, POLARISATIONS, Process
from petsc_overlap.propagator.result import place_of
from petsc_overlap.runtime.options import (
    Kind,
    Option,
    choice,
    count,
    listing,
    number,
    refuse_without,
)

SINK_TIME = Option(
    "three_point_sink_time",
    listing(count(0), "T[,T...]"),
    "Also compute three-point functions, with the sink this many time slices after the source. "
    "Each time of a list gets sequential solves of its own.",
)
_TRIPLE = listing(number(0, 1, or_equal=True), "MU,SINK_MU,SPECTATOR_MU", 3)
MASSES = Option(
    "three_point_masses",
    Kind(
        f"{_TRIPLE.placeholder}[:...]",
        "three values of mu, or several such triples between colons, as 0.1,0.02,0.02",
        lambda text: tuple(map(_TRIPLE.parse, text.split(":"))),
    ),
    "A meson's quark masses, from -overlap_mu: before the current, after it, and of the spectator. "
    "For K to pi they are strange, light and light.",
    default_text="each mass for all three",
)
HADRON = Option(
    "three_point_hadron", choice(*HADRONS), "The hadron of the three-point functions.", "nucleon"
)
POLARISATION = Option(
    "three_point_polarisation",
    choice(*POLARISATIONS),
    "Take the difference of the nucleon's two spin states along this axis.",
    default_text="their sum",
)
MOMENTA = Option(
    "three_point_momenta",
    source.MOMENTA,
    "Also contract at these momentum transfers, in units of 2 pi / L.",
    (),
    "none",
)
SINK_MOMENTUM = Option(
    "three_point_sink_momentum",
    source.MOMENTUM.kind,
    "The momentum of the hadron at the sink, in units of 2 pi / L.",
    (0, 0, 0),
    "0,0,0",
)
OPTIONS = (SINK_TIME, MASSES, HADRON, POLARISATION, MOMENTA, SINK_MOMENTUM)


def check(lattice: Lattice, mus: Sequence[float], sink_kind: str) -> None:
    refuse_without(*OPTIONS)
    choices = HADRON.get(), POLARISATION.get(), SINK_MOMENTUM.get(), SINK_TIME.get()
    for masses in _masses(mus):
        Process(*choices, *masses).require_possible(lattice, sink_kind)


def _masses(mus: Sequence[float]) -> list[tuple[float, ...]]:
    """The triples, with the very values of `mus`."""
    given = (MASSES.get() or [(mu,) * 3 for mu in mus]) if SINK_TIME.given() else []
    return [tuple(mus[place_of(mu, mus)] for mu in each) for each in given]


def calls(mus: Sequence[float]) -> list[dict[str, Any]]:
    """The keywords of each call of `three_point_correlators`."""
    shared = {o.name.removeprefix("three_point_"): o.get() for o in OPTIONS if o is not MASSES}
    names = "mu", "sink_mu", "spectator_mu"
    return [shared | dict(zip(names, masses, strict=True)) for masses in _masses(mus)]
