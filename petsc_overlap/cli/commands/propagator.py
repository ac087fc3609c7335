"""petsc-overlap propagator"""

from petsc_overlap.cli.commands.solve import rehearse_solver
from petsc_overlap.cli.common import outputs, problem, source, three_point
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.smearing import GaussianOptions
from petsc_overlap.contractions.channels import checked_gammas
from petsc_overlap.contractions.sink_shape import SINK_KINDS, require_sink_kind
from petsc_overlap.contractions.sources import propagator_pattern, source_position
from petsc_overlap.formats.output import is_stream
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.three_point import prepared_folder, three_point_correlators
from petsc_overlap.propagator.solving import require_feasible_propagator, solve_propagator
from petsc_overlap.propagator.specifications import STRATEGIES, Plan
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.errors import GAMMA5_HERMITIAN
from petsc_overlap.runtime.options import (
    NAME,
    PATH,
    SWITCH,
    Option,
    choice,
    count,
    keywords,
    listing,
    or_automatic,
    refuse_together,
)
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.runtime.results import Report
from petsc_overlap.solvers import method

FILE = Option(
    "propagator_file",
    PATH,
    "Store the propagators in this HDF5 file. An interrupted run resumes from its checkpoint "
    "files.",
)
STRATEGY = Option(
    "propagator_method",
    choice(*STRATEGIES),
    "With multimass, all masses share one search space; with separate, each is solved by itself. "
    "With auto they share it, unless -ksp_type is given.",
    "auto",
)
COLUMNS = Option(
    "propagator_columns",
    or_automatic(count(1, 12)),
    "The number of right-hand sides that are solved together, and so share each reading of the "
    "links.",
    default_text="chosen from the local volume",
)
GROUPS = Option(
    "propagator_groups",
    or_automatic(count(1, 12)),
    "The number of groups of ranks that share the twelve sources. Each group holds the whole "
    "gauge field.",
    default_text="as many as fit in memory and stay busy",
)
EVERY_SLICE = Option(
    "propagator_every_slice",
    SWITCH,
    "Go on until each time slice is accurate relative to its own size, as the late times of a "
    "heavy quark need.",
    False,
)
AVERAGE = Option(
    "low_mode_average",
    SWITCH,
    "Average the low modes' part of the meson correlators over all source positions.",
    False,
)
MIXED = Option(
    "propagator_mixed_masses",
    SWITCH,
    "Also contract the mesons of each two different masses, such as the kaon.",
    False,
)
SINK = GaussianOptions("sink")
SINK_TYPE = Option(
    "sink_type",
    choice(*SINK_KINDS),
    "The kind of sink. A wall sums each quark over the time slice, and like a wall source needs "
    "-gauge_fix coulomb, or links that are in that gauge.",
    "point",
)
GAMMAS = Option(
    "sink_source_gammas",
    listing(NAME, "SINK:SOURCE[,SINK:SOURCE...]"),
    "Also contract the mesons with these gamma matrices at their two ends, as tensor_xt:vector_x.",
    (),
    "none",
)
MOMENTA = Option(
    "sink_momenta",
    source.MOMENTA,
    "Also contract the correlators at these momenta, in units of 2 pi / L.",
    (),
    "none",
)


def _is_stored(comm: Comm) -> bool:
    return FILE.given() and on_root(comm, lambda: not is_stream(FILE.get()))


def _keeps(comm: Comm) -> bool:
    """Three-point functions need the spinors again, from the file or else from memory."""
    return three_point.SINK_TIME.given() and not _is_stored(comm)


def _folder(comm: Comm) -> str | None:
    """That of the sequential propagators."""
    return f"{FILE.get()}.sequential" if _is_stored(comm) else None


def _text(report: Report) -> str:
    return text.propagator_text(report) + text.three_point_text(report)


def _check_lattice(lattice: Lattice) -> None:
    comm, mus = lattice.comm, problem.given_mus()
    three_point.check(lattice, mus, SINK_TYPE.get())
    if three_point.SINK_TIME.given():
        prepared_folder(lattice, min(mus), problem.DEFLATE.get(), _folder(comm))
    plan = Plan(columns=COLUMNS.get(), groups=GROUPS.get(), keep=_keeps(comm))
    require_feasible_propagator(lattice, plan, mus, problem.DEFLATE.get())
    pattern = propagator_pattern(lattice, *(option.get() for option in source.PATTERN_OPTIONS))
    if not source.POSITION.given():
        source_position(lattice, pattern, None, generated=not source.FILE.given())


def _run(call: Call) -> str | None:
    outputs.require_outputs(call, FILE)
    refuse_together(source.FILE, source.TYPE, source.SEED)
    source.SMEARING.check()
    SINK.check()
    require_sink_kind(SINK_TYPE.get(), MOMENTA.get())
    gammas = checked_gammas(name.lower() for name in GAMMAS.get())
    problem.refuse_potential("the propagator command's contraction of mesons", GAMMA5_HERMITIAN)
    mus = problem.given_mus()
    kernel = problem.load_kernel(call.comm, _check_lattice)
    masses, sources = kernel.q.mass_list_settings(mus), source.PATTERN_OPTIONS
    known = outputs.announce(call, kernel, masses, source.source_settings(sources))
    del known[source.POSITION.name]  # the library may take it from the source
    propagator = solve_propagator(
        sign := kernel.sign(),
        mus,
        source=source.TYPE.get(),
        source_file=source.FILE.get(),
        position=source.POSITION.get() if source.POSITION.given() else None,
        source_smearing=source.SMEARING.load(kernel.field.gauge),
        sink=SINK_TYPE.get(),
        sink_smearing=SINK.load(kernel.field.gauge),
        sink_momenta=MOMENTA.get(),
        gammas=gammas,
        keep=_keeps(call.comm),
        strategy=STRATEGY.get(),
        low_mode_average=AVERAGE.get(),
        record=known,
        **keywords(source.SEED, source.GRID, source.MOMENTUM),
        **keywords(FILE, COLUMNS, GROUPS, EVERY_SLICE, MIXED),
    )
    report = propagator.report()
    if three_point.SINK_TIME.given() and propagator.converged:
        solving = {"folder": _folder(call.comm), **keywords(COLUMNS, GROUPS)}
        report["three_point"] = [
            found.report()
            for wanted in three_point.calls(mus)
            for found in three_point_correlators(sign, propagator, **wanted, **solving)
        ]
        for failed in (entry for entry in report["three_point"] if not entry["converged"]):
            report |= {
                "converged": False,
                "reason": f"in the three-point functions, {failed['reason']}",
            }
    outputs.publish(call, report, known, _text, plots.propagator_figure)
    return None if report["converged"] else f"not converged: {report['reason']}"


OWN_OPTIONS = (
    FILE,
    STRATEGY,
    COLUMNS,
    GROUPS,
    EVERY_SLICE,
    AVERAGE,
    *source.SHAPE_OPTIONS,
    SINK_TYPE,
    *SINK.all,
    MOMENTA,
    GAMMAS,
    MIXED,
    *three_point.OPTIONS,
    outputs.REPORT_FILE,
    outputs.PLOT_FILE,
)
COMMAND = Command(
    "propagator",
    (*problem.PROBLEM_OPTIONS, *source.PATTERN_OPTIONS, *method.METHOD_OPTIONS, *OWN_OPTIONS),
    rehearse_solver,
    _run,
    method.PIECE_OPTIONS,
)
