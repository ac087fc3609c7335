"""petsc-overlap gauge"""

from petsc_overlap.cli import report
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.field import FIELD_OPTIONS, load_field
from petsc_overlap.formats.gauge.files import WRITE_FORMATS, write_gauge
from petsc_overlap.lattice.geometry import format_dims
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import PATH, Option, choice
from petsc_overlap.runtime.ranks import Comm

OUTPUT = Option("gauge_output", PATH, "write the field here, smeared if that is asked for")
OUTPUT_FORMAT = Option("gauge_output_format", choice(*WRITE_FORMATS), "of that file", "nersc")


def _run(comm: Comm) -> None:
    if OUTPUT_FORMAT.given() and not OUTPUT.given():
        raise InputError("-gauge_output_format needs -gauge_output")
    report.require_outputs(comm, OUTPUT)
    field = load_field(comm)
    gauge, info = field.gauge, field.info
    facts = {
        "format": info.format if info else "generated",
        "precision": info.precision if info else 64,
        "link_trace": info.link_trace if info else gauge.link_trace(),
        "unitarity_defect": info.unitarity_defect if info else gauge.unitarity_defect(),
        "checksum": info.checksum if info else "absent",
        "header_plaquette": info.header_plaquette if info else "absent",
        "boundary_sign": bool(info and info.boundary_sign),
        "notes": info.notes if info else (),
    }
    rows = {
        "gauge field": str(field),
        "format": f"{facts['format']}, {facts['precision']}-bit precision",
        "extents": format_dims(gauge.lattice.dims),
        "plaquette": f"{field.settings['plaquette']:.12f}",
        "link trace": f"{facts['link_trace']:.12f}",
        "unitarity": f"|U U^H - 1| <= {facts['unitarity_defect']:.1e}",
    }
    if info:
        rows |= {"checksum": info.checksum, "header values": info.header_plaquette}
    if "smeared_plaquette" in field.settings:
        rows["after smearing"] = f"plaquette {field.settings['smeared_plaquette']:.12f}"
    report.print_rows(comm, rows)
    if OUTPUT.given():
        write_gauge(gauge, OUTPUT.get(), OUTPUT_FORMAT.get())
        sign = ", without the boundary sign" if facts["boundary_sign"] else ""
        report.print_rows(comm, {"written": f"{OUTPUT.get()} ({OUTPUT_FORMAT.get()}{sign})"})
    report.publish(comm, report.new_report(comm, "gauge", field.settings, facts))


COMMAND = Command(
    "gauge", (*FIELD_OPTIONS, OUTPUT, OUTPUT_FORMAT, report.REPORT_FILE), lambda comm: None, _run
)
