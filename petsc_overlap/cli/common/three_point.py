"""The options of a propagator's three-point functions."""

from typing import Any

from petsc_overlap.cli.common import source
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.three_point import HADRONS, POLARISATIONS, require_sink
from petsc_overlap.runtime.options import Option, choice, count, refuse_without

SINK_TIME = Option(
    "three_point_sink_time",
    count(0),
    "Also compute three-point functions, with the sink this many time slices after the source.",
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
OPTIONS = (SINK_TIME, HADRON, POLARISATION, MOMENTA, SINK_MOMENTUM)


def check(lattice: Lattice) -> None:
    refuse_without(*OPTIONS)
    if SINK_TIME.given():
        require_sink(lattice, SINK_TIME.get(), HADRON.get(), POLARISATION.get())


def arguments() -> dict[str, Any]:
    """Those of `three_point_correlators`."""
    return {option.name.removeprefix("three_point_"): option.get() for option in OPTIONS}
