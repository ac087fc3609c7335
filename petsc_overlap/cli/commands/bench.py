"""petsc-overlap bench"""

from dataclasses import replace

from petsc_overlap.cli.commands import modes
from petsc_overlap.cli.common import field, outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.costs.memory import STENCIL_TIMING_SPINORS, require_room
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.reports import text
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import SWITCH, Option, count, defaults, number
from petsc_overlap.runtime.progress import warn
from petsc_overlap.timing.forecast import forecast_job
from petsc_overlap.timing.kernel import DEFAULT_SECONDS, MOST_COLUMNS, time_kernel

SECONDS = Option(
    "bench_seconds",
    number(0, 3600),
    "The time to spend on the Wilson stencil, and on SciPy's CSR product for comparison.",
    DEFAULT_SECONDS,
)
COLUMNS = Option(
    "bench_columns",
    count(1, MOST_COLUMNS),
    "The number of right-hand sides to which the stencil is applied at once.",
    1,
)
SIGN = Option(
    "bench_sign",
    SWITCH,
    "Time an application of the sign function too.",
    default_text="true on up to 8^4 sites",
)
FORECAST = Option(
    "bench_forecast",
    field.DIMS.kind,
    "Forecast the memory and time of a job on this lattice, which is not allocated.",
    default_text="the lattice that is timed",
)
RANKS = Option(
    "bench_forecast_ranks",
    count(1),
    "The number of MPI ranks of the job in the forecast.",
    default_text="that of this run",
)
MODES = replace(modes.COUNT, help="Forecast a search for this many overlap modes too.")
# The stencil's speed does not depend on the links, so a briefly heated 8^4 field will do.
GENERATED = {field.DIMS.name: "8,8,8,8"}
BRIEF_HEAT_BATH = {field.SWEEPS.name: "6"}


def _check_lattice(lattice: Lattice) -> None:
    try:
        require_room(lattice, STENCIL_TIMING_SPINORS, problem.DEFLATE.get())
    except InputError as error:
        raise InputError(
            f"{error}; -bench_forecast X,Y,Z,T does not allocate the lattice"
        ) from None


def _run(call: Call) -> None:
    outputs.require_outputs(call)
    unstated = GENERATED | (BRIEF_HEAT_BATH if field.TYPE.get() == "heatbath" else {})
    with defaults({} if field.FILE.given() else unstated):
        kernel = problem.load_kernel(call.comm, _check_lattice)
    timings = time_kernel(
        sign := kernel.sign(), seconds=SECONDS.get(), columns=COLUMNS.get(), with_sign=SIGN.get()
    )
    mus = problem.given_mus()
    if not kernel.q.hermitian:
        warn(call.comm, "the forecast is for a chemical potential of zero")
    dims = FORECAST.get() or kernel.lattice.dims
    forecast = forecast_job(
        dims,
        mu=mus,
        csw=kernel.q.csw,
        ranks=RANKS.get(),
        seconds=SECONDS.get() / 2,
        modes=MODES.get(),
        sign=sign if field.FILE.given() and kernel.q.hermitian else None,
    )
    masses = (
        kernel.q.mass_list_settings(mus)
        if mus[1:]
        else kernel.q.mass_settings(*problem.given_mass())
    )
    known = outputs.record(call, kernel.settings(), masses)
    outputs.publish(
        call, timings.report() | {"forecast": forecast.report()}, known, text.bench_text, None
    )


OPTIONS = (
    *problem.PROBLEM_OPTIONS,
    SECONDS,
    COLUMNS,
    SIGN,
    FORECAST,
    RANKS,
    MODES,
    outputs.REPORT_FILE,
)
COMMAND = Command("bench", OPTIONS, problem.rehearse_sign, _run)
