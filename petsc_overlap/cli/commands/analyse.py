"""petsc-overlap analyse"""

from dataclasses import replace

from petsc_overlap.analysis.analysing import analyse
from petsc_overlap.analysis.exports import require_pyerrors_name
from petsc_overlap.analysis.scale import SQRT_T0_FM
from petsc_overlap.cli.common import ensemble, outputs
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.reports.analysis import analysis_figure, analysis_text, write_analysis
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import NAME, PATH, Option, count, keywords, listing, number
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import Report

NAMES = replace(
    ensemble.NAME,
    kind=listing(NAME, "NAME[,NAME...]"),
    help="Analyse only these measurements of that folder.",
    default_text="all",
)
FIRST = Option("analyse_first", count(0), "The lowest number of a configuration to use.", 0)
RANGES = [
    Option(
        f"analyse_{name}_range",
        listing(count(1), "FIRST,LAST", 2),
        f"The first and the last time slice of the {what}.",
        default_text="chosen for each quark mass",
    )
    for name, what in (
        ("pion", "fits of the pion's mass and decay constant"),
        ("pcac", "fit of the PCAC mass"),
        ("nucleon", "fit of the nucleon's mass"),
    )
]
GMOR = Option(
    "analyse_gmor_range",
    listing(number(0, or_equal=True), "MU,MU", 2),
    "The least and the largest mass from which the condensate of GMOR is extrapolated.",
    default_text="the three lightest",
)
SKIP = Option(
    "analyse_three_point_skip",
    count(0),
    "The distance from the source and from the sink at which the plateaus of three-point "
    "functions begin and end.",
    default_text="chosen for each",
)
SQRT_T0 = Option(
    "analyse_sqrt_t0",
    number(0),
    "The physical square root of t0 in fm, which sets the scale. For a quenched ensemble 0.1638 "
    "is usual.",
    default_text=f"{SQRT_T0_FM}, for 2 + 1 flavours",
)
PYERRORS_FILE = Option(
    "pyerrors_file",
    PATH,
    "Write the quantities and the correlators in the format of pyerrors, to a name that ends in "
    ".json or .json.gz.",
)
GVAR_FILE = Option("gvar_file", PATH, "Write each field's correlators as a table for gvar.")
CHOICES = (FIRST, *RANGES, GMOR, SKIP, SQRT_T0)


def _analysed() -> Report:
    analysis = analyse(ensemble.FOLDER.get(), NAMES.get(), **keywords(*CHOICES))
    if PYERRORS_FILE.given() or GVAR_FILE.given():
        write_analysis(analysis, pyerrors=PYERRORS_FILE.get(), gvar=GVAR_FILE.get())
    return analysis.report()


def _run(call: Call) -> None:
    if not ensemble.FOLDER.given():
        raise InputError("analyse needs -ensemble_folder, the folder of the results")
    outputs.require_outputs(call, PYERRORS_FILE, GVAR_FILE)
    if PYERRORS_FILE.given():
        require_pyerrors_name(PYERRORS_FILE.get())
    report = on_root(call.comm, _analysed)
    outputs.publish(call, report, outputs.record(call), analysis_text, analysis_figure)


FILES = (PYERRORS_FILE, GVAR_FILE, outputs.REPORT_FILE, outputs.PLOT_FILE)
COMMAND = Command("analyse", (ensemble.FOLDER, NAMES, *CHOICES, *FILES), lambda comm: None, _run)
