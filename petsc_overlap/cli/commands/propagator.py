"""petsc-overlap propagator"""

from petsc_overlap.cli.commands.solve import rehearse_solver
from petsc_overlap.cli.common import outputs, problem, source
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.smearing import GaussianOptions
from petsc_overlap.contractions.sources import propagator_pattern, source_position
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.propagator.solving import (
    require_feasible_propagator,
    solve_propagator,
)
from petsc_overlap.propagator.specifications import STRATEGIES, Plan
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import (
    PATH,
    SWITCH,
    Kind,
    Option,
    choice,
    count,
    or_automatic,
    refuse_together,
)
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


def _momenta(text: str) -> tuple[tuple[int, ...], ...]:
    """Triples between colons, or all in one list."""
    words = text.split(",")
    flat = [",".join(words[start : start + 3]) for start in range(0, len(words), 3)]
    return tuple(map(source.MOMENTUM.kind.parse, text.split(":") if ":" in text else flat))


MOMENTA = Option(
    "sink_momenta",
    Kind("X,Y,Z[:X,Y,Z...]", "momenta of three whole numbers each, as 1,0,0:1,1,0", _momenta),
    "Also contract the correlators at these momenta, in units of 2 pi / L.",
    (),
    "none",
)


def _check_lattice(lattice: Lattice) -> None:
    plan = Plan(columns=COLUMNS.get(), groups=GROUPS.get(), keep=False)
    require_feasible_propagator(lattice, plan, problem.given_mus(), problem.DEFLATE.get())
    pattern = propagator_pattern(lattice, *(option.get() for option in source.PATTERN_OPTIONS))
    if not source.POSITION.given():
        source_position(lattice, pattern, None, generated=not source.FILE.given())


def _run(call: Call) -> str | None:
    outputs.require_outputs(call, FILE)
    refuse_together(source.FILE, source.TYPE, source.SEED)
    source.SMEARING.check()
    SINK.check()
    mus = problem.given_mus()
    kernel = problem.load_kernel(call.comm, _check_lattice)
    masses, sources = kernel.q.mass_list_settings(mus), source.PATTERN_OPTIONS
    known = outputs.record(call, kernel.settings(), masses, source.source_settings(sources))
    del known[source.POSITION.name]  # the library may take it from the source
    call.print(text.problem_text(known))
    propagator = solve_propagator(
        kernel.sign(),
        mus,
        source=source.TYPE.get(),
        source_file=source.FILE.get(),
        position=source.POSITION.get() if source.POSITION.given() else None,
        seed=source.SEED.get(),
        grid=source.GRID.get(),
        momentum=source.MOMENTUM.get(),
        source_smearing=source.SMEARING.load(kernel.field.gauge),
        sink_smearing=SINK.load(kernel.field.gauge),
        sink_momenta=MOMENTA.get(),
        mixed_masses=MIXED.get(),
        file=FILE.get(),
        keep=False,
        strategy=STRATEGY.get(),
        columns=COLUMNS.get(),
        groups=GROUPS.get(),
        every_slice=EVERY_SLICE.get(),
        low_mode_average=AVERAGE.get(),
        record=known,
    )
    outputs.publish(call, propagator.report(), known, text.propagator_text, plots.propagator_figure)
    return None if propagator.converged else f"not converged: {propagator.reason}"


OWN_OPTIONS = (
    FILE,
    STRATEGY,
    COLUMNS,
    GROUPS,
    EVERY_SLICE,
    AVERAGE,
    *source.SHAPE_OPTIONS,
    *SINK.all,
    MOMENTA,
    MIXED,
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
