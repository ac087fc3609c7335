"""petsc-overlap bench"""

from petsc_overlap.cli import field, report
from petsc_overlap.cli.command import Command
from petsc_overlap.cli.problem import KERNEL_OPTIONS, load_operator, rehearse_sign
from petsc_overlap.kernel.packed import simd_paths
from petsc_overlap.kernel.stencil import FLOPS_PER_SITE
from petsc_overlap.overlap.operator import wilson_of, wilson_sign
from petsc_overlap.runtime.options import SWITCH, Option, count, defaults, number
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.timing import kernel as benchmark

SECONDS = Option(
    "bench_seconds", number(0, 3600), "time spent on the stencil and the yardstick", 2.0
)
COLUMNS = Option("bench_columns", count(1, 48), "right-hand sides in each pass over the links", 1)
SIGN = Option(
    "bench_sign", SWITCH, "time a sign application too", default_text="on up to 8^4 sites"
)
# The stencil's speed does not depend on the links, so a briefly heated 8^4 field will do.
GENERATED = {field.DIMS.name: "8,8,8,8"}
BRIEF_HEAT_BATH = {field.SWEEPS.name: "6"}
LARGEST_YARDSTICK, LARGEST_SIGN = 16**4, 8**4  # sites
SIGN_TOLERANCE = 1e-9


def _run(comm: Comm) -> None:
    report.require_outputs(comm)
    unstated = GENERATED | (BRIEF_HEAT_BATH if field.TYPE.get() == "heatbath" else {})
    with defaults({} if field.FILE.given() else unstated):
        operator = load_operator(comm, spinors=60)
    sign = wilson_sign(operator.sign())
    q, volume, columns = wilson_of(sign), operator.lattice.volume, COLUMNS.get()
    tasks = {
        name: benchmark.stencil_task(q, name == "single", columns) for name in ("double", "single")
    }
    if comm.size == 1 and volume <= LARGEST_YARDSTICK:
        matrix, vector = benchmark.sparse_q(q), q.random("bench")[0]
        tasks["csr"] = lambda: matrix @ vector
    seconds = benchmark.median_seconds(comm, tasks, SECONDS.get())
    simd = simd_paths()[0] if q.simd == "auto" else q.simd
    results: report.Report = {
        "wilson_simd": simd,
        COLUMNS.name: columns,
        "csr_seconds": seconds.get("csr"),
    }
    rows = {
        "gauge field": str(operator.field),
        "stencil": f"{simd}, {comm.size} rank(s), {columns} column(s)",
    }
    if "csr" in seconds:
        rows["SciPy CSR"] = f"{1e3 * seconds['csr']:.3f} ms"
    for name in "double", "single":
        each = seconds[name] / columns
        results[f"wilson_gflops_{name}"] = gflops = FLOPS_PER_SITE * volume / each / 1e9
        rows[name] = f"{1e3 * each:.3f} ms, {gflops:.1f} GFlop/s"
        if "csr" in seconds:
            results[f"csr_ratio_{name}"] = seconds["csr"] / each
            rows[name] += f", {seconds['csr'] / each:.1f} x CSR"
    report.print_rows(comm, rows)
    if SIGN.get(otherwise=volume <= LARGEST_SIGN):
        whole, share, steps = benchmark.time_sign(sign, sign.tol or SIGN_TOLERANCE)
        results |= sign.settings(SIGN_TOLERANCE)
        results |= {
            "sign_seconds": whole,
            "sign_share_outside_stencil": share,
            "sign_wilson_applications": steps,
        }
        text = f"{1e3 * whole:.1f} ms for {steps} of Q, {share:.0%} of it outside the stencil"
        report.print_rows(comm, {"sign function": text})
    report.publish(comm, report.new_report(comm, "bench", operator.settings(), results))


COMMAND = Command(
    "bench", (*KERNEL_OPTIONS, SECONDS, COLUMNS, SIGN, report.REPORT_FILE), rehearse_sign, _run
)
