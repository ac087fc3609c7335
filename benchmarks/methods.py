"""What each piece contributes to one solve, set-up included, beside plain SUMR.

    python benchmarks/methods.py [--ends] OPTIONS...

The options describe the problem, as for `petsc-overlap solve`. --ends runs SUMR and the default.
"""

import sys

from measure import header, row, run

SUMR = ["-options_file", "sumr.opts"]
LADDER = {
    "SUMR, no projection": [*SUMR, "-sign_deflate", 0],
    "SUMR": SUMR,
    "SUMR, relaxed": [*SUMR, "-overlap_relax"],
    "SUMR, relaxed, mixed precision": [*SUMR, "-overlap_relax", "-overlap_mixed_precision"],
    "CG, chiral projection, relaxed": ["-options_file", "cg_chiral.opts", "-overlap_relax"],
    "FGMRES, WilsonPC": ["-options_file", "wilson_pc.opts"],
    "default, without mixed precision outside": ["-overlap_mixed_precision", "false"],
    "default, without the polynomial's relaxation": ["-pc_nested_relax", "false"],
    "default": [],
}

if __name__ == "__main__":
    problem = [word for word in sys.argv[1:] if word != "--ends"]
    names = ("SUMR", "default") if "--ends" in sys.argv else LADDER
    reports = {name: run("solve", *problem, *LADDER[name]) for name in names}
    seconds = {name: r["setup_seconds"] + r["solve_seconds"] for name, r in reports.items()}
    header("method", "modes", "iterations", "applications of Q", "seconds", "x SUMR")
    for name, report in reports.items():
        counts = (report[key] for key in ("sign_deflate", "iterations", "wilson_applications"))
        row(name, *counts, seconds[name], seconds["SUMR"] / seconds[name])
