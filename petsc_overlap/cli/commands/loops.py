"""petsc-overlap loops"""

from dataclasses import replace

from petsc_overlap.cli.commands.solve import rehearse_solver
from petsc_overlap.cli.common import noise, outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.costs.memory import Job
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables import index_density, loops
from petsc_overlap.observables.loop_samples import LOOSEST_RTOL
from petsc_overlap.observables.noise import DILUTIONS, probing_colours
from petsc_overlap.operators.masses import rho_as_given
from petsc_overlap.reports import observables
from petsc_overlap.runtime.errors import require_between
from petsc_overlap.runtime.options import (
    PATH,
    Option,
    choice,
    count,
    keywords,
    number,
    or_automatic,
    refuse_without,
)
from petsc_overlap.solvers import method

DILUTION = Option(
    "loops_dilution",
    choice(*DILUTIONS),
    "Split each noise vector into 2, 4 or 12 sources by the components of a site.",
    "chirality",
)
PROBING = Option(
    "loops_probing",
    count(0),
    "Split it further, so that the sites of one source are more than this many hops apart.",
    0,
)
CHEAP_RTOL = Option(
    "loops_cheap_rtol",
    or_automatic(number(0, 1, or_equal=True)),
    "The true residual of the cheap solves, whose bias some full solves correct. With 0, every "
    "solve is a full one.",
    default_text=f"{LOOSEST_RTOL:g}, or less if the measured corrections are large",
)
FILE = Option(
    "loops_file",
    PATH,
    "Store the samples in this HDF5 file. A killed run resumes from it, and more noise vectors "
    "extend it.",
)
INDEX_PROBING = Option(
    "index_probing",
    count(0),
    "Also estimate the index density, from sites that are more than this many hops apart.",
)
INDEX_NOISE = Option(
    "index_noise",
    count(1),
    "The number of noise vectors for the index density.",
    index_density.DEFAULT_NOISE,
)
FLOW_TIME = Option(
    "index_flow_time",
    number(0, 1e4, or_equal=True),
    "The time of the Wilson flow for the gluonic density beside it.",
    index_density.FLOW_TIME,
)
INDEX_FILE = Option(
    "index_file", PATH, "Write the index density, its error and the gluonic one to this .npy file."
)
MODE_DEFAULTS = {
    method.MODES: f"those in the file, or else {loops.DEFAULT_MODES}",
    method.MODES_TOL: f"{loops.MODES_TOLERANCE:g}",
}


def _check_lattice(lattice: Lattice) -> None:
    mus = problem.given_mus()
    Job(rho_as_given(min(mus)), len(mus)).require_room(lattice, problem.DEFLATE.get())
    for option in PROBING, INDEX_PROBING:
        probing_colours(lattice, option.get() or 0)


def _run(call: Call) -> str | None:
    outputs.require_outputs(call, FILE, INDEX_FILE)
    refuse_without(INDEX_PROBING, INDEX_NOISE, FLOW_TIME, INDEX_FILE)
    mus = problem.given_mus()
    require_between("the mass mu of a loop", min(mus), 0, 1)
    kernel = problem.load_kernel(call.comm, _check_lattice)
    known = outputs.announce(call, kernel, kernel.q.mass_list_settings(mus))
    sign, choices = kernel.sign(), keywords(noise.SEED, DILUTION, PROBING, CHEAP_RTOL, FILE)
    result = loops.quark_loops(sign, mus, noise=noise.VECTORS.get(), **choices)
    report = result.report()
    if INDEX_PROBING.given():
        choices = keywords(INDEX_PROBING, INDEX_NOISE, FLOW_TIME, INDEX_FILE)
        report["index_density"] = index_density.index_density(
            sign, seed=result["noise_seed"], checkpoint=FILE.get(), **choices
        ).report()
    outputs.publish(call, report, known, observables.loops_text, observables.loops_figure)
    return None if result.converged else f"not converged: {result.reason}"


OPTIONS = (
    *problem.PROBLEM_OPTIONS,
    *(replace(o, default_text=MODE_DEFAULTS.get(o, o.default_text)) for o in method.METHOD_OPTIONS),
    *(noise.VECTORS, noise.SEED, DILUTION, PROBING, CHEAP_RTOL),
    *(INDEX_PROBING, INDEX_NOISE, FLOW_TIME),
    *(FILE, INDEX_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE),
)
COMMAND = Command("loops", OPTIONS, rehearse_solver, _run, method.PIECE_OPTIONS)
