"""petsc-overlap gauge"""

from dataclasses import asdict

from petsc_overlap.cli.common import outputs
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.field import FIELD_OPTIONS, load_field
from petsc_overlap.cli.common.problem import BC, PHASES, given_boundary
from petsc_overlap.formats.gauge.files import WRITE_FORMATS, format_for, generated_info, write_gauge
from petsc_overlap.formats.gauge.matrixmarket import require_plain_name, write_hopping_matrix
from petsc_overlap.gluonic.flow import DEFAULT_STEP, UNSTABLE_STEP, flow_times, wilson_flow
from petsc_overlap.lattice.boundary import boundary_text
from petsc_overlap.reports import plots, text
from petsc_overlap.runtime.options import (
    PATH,
    SWITCH,
    Option,
    choice,
    number,
    refuse_together,
    refuse_without,
)

OUTPUT = Option(
    "gauge_output", PATH, "Write the field to this file, after any gauge fixing, smearing and flow."
)
OUTPUT_FORMAT = Option(
    "gauge_output_format",
    choice(*WRITE_FORMATS),
    "The format of the file of -gauge_output.",
    default_text="the format that its suffix suggests, or else nersc",
)
MATRIX = Option("matrix_output", PATH, "Write the hopping matrix D_W to this Matrix Market file.")
FLOW_TIME = Option(
    "flow_time", number(0, or_equal=True), "Follow the Wilson flow to this time, in lattice units."
)
FLOW_STEP = Option(
    "flow_step", number(0, UNSTABLE_STEP), "The step of the flow's integrator.", DEFAULT_STEP
)
IMPROVED = Option(
    "flow_improved",
    SWITCH,
    "Add 1x2 loops to the clover definition of the energy density and the topological charge.",
    False,
)


def _run(call: Call) -> None:
    refuse_without(OUTPUT, OUTPUT_FORMAT)
    refuse_without(MATRIX, BC, PHASES)
    refuse_together(BC, PHASES)
    refuse_without(FLOW_TIME, FLOW_STEP, IMPROVED, outputs.PLOT_FILE)
    flow_times(FLOW_TIME.get() or 0, FLOW_STEP.get())
    require_plain_name(MATRIX.get() or "")
    outputs.require_outputs(call, OUTPUT, MATRIX)
    field = load_field(call.comm)
    gauge, info, written = field.gauge, field.info or generated_info(field.gauge), {}
    result = asdict(info)
    if FLOW_TIME.given():
        flow = wilson_flow(gauge, FLOW_TIME.get(), step=FLOW_STEP.get(), improved=IMPROVED.get())
        gauge, result = flow.gauge, result | flow.settings | {"flow": flow}
    if OUTPUT.given():
        format = OUTPUT_FORMAT.get(otherwise=format_for(OUTPUT.get()))
        write_gauge(gauge, OUTPUT.get(), format)
        remarks = (
            ", without the boundary sign" * info.boundary_sign + ", flowed" * FLOW_TIME.given()
        )
        written["written"] = f"{OUTPUT.get()} ({format}{remarks})"
    if MATRIX.given():
        write_hopping_matrix(gauge, MATRIX.get(), bc=given_boundary(field))
        written["matrix"] = f"{MATRIX.get()} (D_W, {boundary_text(given_boundary(field))})"
    known = outputs.record(call, field.settings, field.gauge.settings())
    outputs.publish(call, result, known, text.gauge_text, plots.flow_figure)
    if written:
        call.print(text.rows(written))


FILES = (OUTPUT, OUTPUT_FORMAT, MATRIX, outputs.REPORT_FILE, outputs.PLOT_FILE)
OPTIONS = (*FIELD_OPTIONS, FLOW_TIME, FLOW_STEP, IMPROVED, BC, PHASES, *FILES)
COMMAND = Command("gauge", OPTIONS, lambda comm: None, _run)
