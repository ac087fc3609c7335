"""petsc-overlap spectrum"""

from petsc_overlap.cli.common import outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.kernel_spectrum.eigensolver import rehearse_eigensolver
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.paper import near_axis, spectrum
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import (
    PATH,
    SWITCH,
    Option,
    choice,
    count,
    keywords,
    names_under,
    number,
)
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

RANGE = Option(
    "spectrum_range",
    choice(*spectrum.RANGES),
    "Compute the ends of the spectra, or all eigenvalues, which is possible on at most "
    f"{spectrum.MOST_SITES} sites.",
    "ends",
)
COUNT = Option(
    "eps_nev",
    count(1, spectrum.MOST_EIGENVALUES),
    "The number of low eigenvalues of each chirality, beyond the zero modes. At a chemical "
    f"potential it is the number of those of Q, and {near_axis.DEFAULT_COUNT} by default.",
    spectrum.DEFAULT_COUNT,
)
WITH_M = Option(
    "spectrum_wilson_m",
    SWITCH,
    "Also compute eigenvalues of the Wilson operator M, which no bound needs.",
    True,
)
TOLERANCE = Option(
    "spectrum_tol",
    number(0, 1),
    "The largest violation with which a statement on the spectra still holds.",
    spectrum.DEFAULT_VIOLATION,
)
OF_OTHER_SPECTRA = ("sign_", "eps_", "top_eps_", "m_eps_")
VECTORS_FILE = Option("spectrum_vectors_file", PATH, "Write the eigenpairs to this HDF5 file.")


def _rehearse(comm: Comm) -> None:
    for prefix in "", "top_", "m_", "q_":
        rehearse_eigensolver(comm, prefix)
    problem.rehearse_sign(comm)


def _check_lattice(lattice: Lattice) -> None:
    spectrum.require_feasible_spectrum(lattice, RANGE.get(), COUNT.get(), problem.DEFLATE.get())


def _run_near_axis(call: Call) -> None:
    """At a chemical potential the paper's statements do not hold, and only Q is looked at."""
    for option in RANGE, WITH_M, TOLERANCE, VECTORS_FILE:
        if option.given():
            problem.refuse_potential(f"-{option.name}", "which the paper's statements assume")
    given = [o.name for o in (problem.RHO, problem.MU) if o.given()]
    given += [prefix + name for prefix in OF_OTHER_SPECTRA for name in names_under(prefix)]
    for name in sorted(set(given) - {COUNT.name}):
        warn(call.comm, f"-{name} has no effect on the eigenvalues of Q at a chemical potential")
    kernel = problem.load_kernel(call.comm, lambda lattice: None)
    known = outputs.announce(call, kernel)
    count = COUNT.get(otherwise=near_axis.DEFAULT_COUNT)
    result = near_axis.eigenvalues_near_axis(kernel.q.as_mat(), count)
    outputs.publish(call, result.report(), known, text.near_axis_text, plots.near_axis_figure)


def _run(call: Call) -> str | None:
    outputs.require_outputs(call, VECTORS_FILE)
    if problem.POTENTIAL.get():
        _run_near_axis(call)
        return None
    unused_count = RANGE.get() == "all" and COUNT.given()
    if unused_count:
        warn(call.comm, "-eps_nev has no effect: -spectrum_range all finds every eigenvalue")
    rho, mu = problem.given_mass()
    kernel = problem.load_kernel(call.comm, _check_lattice)
    known = outputs.announce(call, kernel, kernel.q.mass_settings(rho, mu))
    count = COUNT.default if unused_count else COUNT.get()
    choices = keywords(RANGE, WITH_M, TOLERANCE, VECTORS_FILE)
    result = spectrum.overlap_spectrum(kernel.sign(), rho, count=count, record=known, **choices)
    outputs.publish(call, result.report(), known, text.spectrum_text, plots.spectrum_figure)
    if result.index is None:
        return f"the index is undetermined: {result.index_doubt}"
    failed = [entry.statement for entry in result.statements if not entry.holds]
    return f"{len(failed)} statements fail, the first: {failed[0]}" if failed else None


FILES = (VECTORS_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE)
OPTIONS = (*problem.PROBLEM_OPTIONS, RANGE, COUNT, WITH_M, TOLERANCE, *FILES)
COMMAND = Command("spectrum", OPTIONS, _rehearse, _run)
