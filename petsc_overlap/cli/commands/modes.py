"""petsc-overlap modes"""

from dataclasses import replace

from petsc4py import PETSc

from petsc_overlap.cli.common import outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.kernel_spectrum.eigensolver import rehearse_eigensolver
from petsc_overlap.overlap_eigenpairs import finding, room
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.overlap_eigenpairs.slepc_start import is_configured
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import Option, count
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.solvers.method import MODES_FILE, MODES_TOL

COUNT = Option(
    "overlap_modes",
    count(1),
    "The number of lowest modes to find. A zero mode counts as one, and so does a complex "
    "conjugate pair.",
    finding.DEFAULT_COUNT,
)
TOLERANCE = replace(MODES_TOL, default=finding.DEFAULT_TOLERANCE, default_text="")


def _rehearse(comm: Comm) -> None:
    rehearse_eigensolver(comm, "")
    problem.rehearse_sign(comm)


def _review_options(comm: Comm) -> None:
    given = PETSc.Options().hasName
    if given("eps_nev") and not is_configured(""):
        warn(comm, "-eps_nev has no effect: -overlap_modes sets the number of modes")
    for name in filter(given, ("sign_tol", "sign_poles")):
        warn(comm, f"-{name} has no effect on the modes: -overlap_modes_tol sets their accuracy")


def _run(call: Call) -> str | None:
    outputs.require_outputs(call)
    problem.refuse_potential(*finding.OVERLAP_MODES)
    _review_options(call.comm)
    kernel = problem.load_kernel(
        call.comm, lambda lattice: room.require_room_for_modes(lattice, COUNT.get())
    )
    known = outputs.announce(call, kernel)
    modes = finding.overlap_modes(
        kernel.sign(), COUNT.get(), tol=TOLERANCE.get(), file=MODES_FILE.get(), record=known
    )
    outputs.publish(call, modes.report(), known, text.modes_text, plots.modes_figure)
    return failure_of(modes)


def failure_of(modes: OverlapModes) -> str | None:
    if modes.converged:
        return None
    if modes.index is None:
        return f"the index is undetermined: {modes.index_doubt}"
    return f"not converged: a mode's true residual stays at {modes.residuals.max():.1e}"


OWN_OPTIONS = (COUNT, TOLERANCE, MODES_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE)
COMMAND = Command("modes", (*problem.KERNEL_OPTIONS, *OWN_OPTIONS), _rehearse, _run)
