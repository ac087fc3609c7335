"""petsc-overlap gauge"""

from dataclasses import asdict

from petsc_overlap.cli.common import outputs
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.cli.common.field import FIELD_OPTIONS, load_field
from petsc_overlap.cli.common.problem import BC, given_boundary
from petsc_overlap.formats.gauge.files import WRITE_FORMATS, generated_info, write_gauge
from petsc_overlap.formats.gauge.matrixmarket import require_plain_name, write_hopping_matrix
from petsc_overlap.reports import text
from petsc_overlap.runtime.options import PATH, Option, choice, refuse_without

OUTPUT = Option("gauge_output", PATH, "write the field here, smeared if that is asked for")
OUTPUT_FORMAT = Option("gauge_output_format", choice(*WRITE_FORMATS), "of that file", "nersc")
MATRIX = Option("matrix_output", PATH, "write the hopping matrix D_W here, as Matrix Market")


def _run(call: Call) -> None:
    refuse_without(OUTPUT, OUTPUT_FORMAT)
    refuse_without(MATRIX, BC)
    require_plain_name(MATRIX.get() or "")
    outputs.require_outputs(call, OUTPUT, MATRIX)
    field = load_field(call.comm)
    info, written = field.info or generated_info(field.gauge), {}
    if OUTPUT.given():
        write_gauge(field.gauge, OUTPUT.get(), OUTPUT_FORMAT.get())
        sign = ", without the boundary sign" if info.boundary_sign else ""
        written["written"] = f"{OUTPUT.get()} ({OUTPUT_FORMAT.get()}{sign})"
    if MATRIX.given():
        write_hopping_matrix(field.gauge, MATRIX.get(), bc=given_boundary(field))
        written["matrix"] = f"{MATRIX.get()} (D_W, {given_boundary(field)} in time)"
    outputs.publish(call, asdict(info), outputs.record(call, field.settings), text.gauge_text, None)
    if written:
        call.print(text.rows(written))


OPTIONS = (*FIELD_OPTIONS, OUTPUT, OUTPUT_FORMAT, MATRIX, BC, outputs.REPORT_FILE)
COMMAND = Command("gauge", OPTIONS, lambda comm: None, _run)
