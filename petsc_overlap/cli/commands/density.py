"""petsc-overlap density"""

from dataclasses import replace

from petsc_overlap.cli.commands import modes
from petsc_overlap.cli.common import noise, outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.costs.memory import quadrature_spinors, require_room
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.density import COARSEST, FINEST, mode_number
from petsc_overlap.overlap_eigenpairs import finding, room
from petsc_overlap.reports import observables
from petsc_overlap.runtime.options import (
    Option,
    keywords,
    listing,
    number,
    or_automatic,
    refuse_without,
)
from petsc_overlap.solvers.method import MODES_FILE

THRESHOLDS = Option(
    "density_thresholds",
    listing(number(0, 2), "M[,M...]"),
    "Count the eigenvalues of 1 + gamma5 sign(Q) whose modulus is below each of these.",
    (0.25, 0.5, 1.0),
    "0.25,0.5,1",
)
RESOLUTION = Option(
    "density_resolution",
    or_automatic(number(FINEST, 1, or_equal=True)),
    "The width over which eigenvalues are smoothed, as an angle on the Ginsparg-Wilson circle.",
    default_text=f"a tenth of the lowest threshold, and at most {COARSEST}",
)
COUNT = replace(
    modes.COUNT,
    help="Count this many of the lowest modes exactly, and estimate only the rest.",
    default=None,
)


def _check_lattice(lattice: Lattice) -> None:
    require_room(lattice, quadrature_spinors(COUNT.get() or 0), problem.DEFLATE.get())
    if COUNT.given():
        room.require_room_for_modes(lattice, COUNT.get())


def _run(call: Call) -> str | None:
    outputs.require_outputs(call)
    refuse_without(COUNT, modes.TOLERANCE, MODES_FILE)
    kernel = problem.load_kernel(call.comm, _check_lattice)
    known, sign, low = outputs.announce(call, kernel), kernel.sign(), None
    if COUNT.given():
        tolerance, file = modes.TOLERANCE.get(), MODES_FILE.get()
        low = finding.overlap_modes(sign, COUNT.get(), tol=tolerance, file=file, record=known)
        if failure := modes.failure_of(low):
            return failure
    choices = keywords(noise.SEED, RESOLUTION)
    result = mode_number(sign, THRESHOLDS.get(), noise=noise.VECTORS.get(), modes=low, **choices)
    outputs.publish(
        call, result.report(), known, observables.density_text, observables.density_figure
    )
    return None


OWN_OPTIONS = (THRESHOLDS, RESOLUTION, noise.VECTORS, noise.SEED, COUNT, modes.TOLERANCE)
FILES = (MODES_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE)
OPTIONS = (*problem.KERNEL_OPTIONS, *OWN_OPTIONS, *FILES)
COMMAND = Command("density", OPTIONS, problem.rehearse_sign, _run)
